// The capture reader as a target of fuzz.js, with all that reads what it finds.

import assert from 'node:assert/strict';
import { Encoder } from '../../lib/capture/write/encoder.ts';
import { detail } from '../../lib/inspector/record/describe.ts';
import { Reopened } from '../../lib/inspector/reopen.ts';
import { PayloadDecoder } from '../../lib/payload/decoder.ts';
import { Replay } from '../../lib/replay/replay.ts';
import { aclText } from '../../lib/suggest/acl-text.ts';
import { Usage } from '../../lib/suggest/usage.ts';
import { pcap, publish, Tcp } from '../capture/support.js';
import { hex } from '../support/bytes.js';

const MESSAGE = publish('a/b', 'x', { qos: 1, messageId: 1, properties: { topicAlias: 1 } }, 5);
const SUBSCRIBE = hex("82 07 00 01 00 00 01 'a' 01");

function ours() {
  const encoder = new Encoder('run');
  const identity = { connection: 1, id: 'd', protocolVersion: 5, address: '::1', port: 1, transport: 'tcp' };
  const party = {
    version: 5,
    identity: () => identity,
    standing: () => ({ asked: [{ topic: 'a', qos: 0 }], granted: [] }),
  };
  const record = { time: 1, direction: 'uplink', outcome: 'rewritten', reason: 'r' };
  encoder.packet(party, { ...record, type: 'publish', bytes: MESSAGE, bytesAfter: MESSAGE });
  encoder.packet(party, { ...record, type: 'subscribe', bytes: SUBSCRIBE, bytesAfter: SUBSCRIBE });
  encoder.close(party, 2, { code: 'denied', by: 'proxy', message: 'm' });
  return encoder.take();
}

function theirs(isFromStart) {
  const tcp = new Tcp();
  const opening = tcp.connect({ protocolVersion: 5, username: 'u', password: 'p' });
  return pcap([
    ...(isFromStart ? opening : []),
    tcp.up(MESSAGE, SUBSCRIBE),
    tcp.down(hex('40 02 00 01  90 04 00 01 00 01'), MESSAGE),
    tcp.up(hex('e0 00')),
  ]);
}

export const CAPTURE_READER = {
  cost: 20,
  samples: [ours(), theirs(true), theirs(false)],
  async check(bytes) {
    const [decoder, usage, replay] = [new PayloadDecoder(), new Usage(), new Replay({})];
    const capture = new Reopened({ bufferSize: 1 << 16, decoder, query: new URLSearchParams() });
    async function* open() {
      yield bytes;
    }
    await capture.read([{ name: 'f', open }], {
      standing: (client, standing) => [
        usage.standing(client, standing),
        replay.resubscribe(client, standing),
      ],
      packet(client, event, entry) {
        assert.ok(detail(entry, decoder).size >= 2);
        usage.packet(client, event);
        replay.packet(client, event, entry.time);
      },
    });
    assert.match(aclText(usage, capture.summary()), /^(?:(?:#|user|topic|pattern) .*\n|\n)+$/);
  },
  isRefusal: (error) => /^cannot read f: it (is no capture|has format)/.test(error.message),
};
