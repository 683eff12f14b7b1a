// A target for fuzz.js: the capture reader, together with everything that consumes its output.

import assert from 'node:assert/strict';
import { Encoder } from '../../dist/lib/capture/write/encoder.js';
import { detail } from '../../dist/lib/inspector/store/describe.js';
import { OpenedCapture } from '../../dist/lib/inspector/opened-capture.js';
import { PayloadDecoder } from '../../dist/lib/payload/decoder.js';
import { Replay } from '../../dist/lib/tools/replay/replay.js';
import { aclText } from '../../dist/lib/tools/suggest-acl/acl-text.js';
import { Usage } from '../../dist/lib/tools/suggest-acl/usage.js';
import { pcap, publish, Tcp } from '../capture/support.js';
import { fragmented, LINKS, TUNNELS, UPGRADE, wsSender } from '../capture/wrappings.js';
import { hex } from '../support/bytes.js';

const MESSAGE = publish('a/b', 'x', { qos: 1, messageId: 1, properties: { topicAlias: 1 } }, 5);
const CONNECT = hex("10 0e 00 04 'MQTT' 05 02 00 00 00 00 01 'd'");
const SUBSCRIBE = hex("82 07 00 01 00 00 01 'a' 01");

function proxyCapture() {
  const encoder = new Encoder('run');
  const identity = { connection: 1, id: 'd', protocolVersion: 5, address: '::1', port: 1, transport: 'tcp' };
  const connection = {
    version: 5,
    identity: () => identity,
    priorState: () => ({ asked: [{ topic: 'a', qos: 0 }], granted: [] }),
  };
  const filterDecisions = [{ asked: 'a', sent: 'a', qos: 1, outcome: 'allowed' }];
  const record = { direction: 'uplink', outcome: 'rewritten', reason: 'r' };
  encoder.packet(connection, {
    time: 1,
    record: { ...record, type: 'publish' },
    bytes: MESSAGE,
    bytesAfter: MESSAGE,
  });
  for (const more of [{}, { filterDecisions }])
    encoder.packet(connection, {
      time: 1,
      record: { ...record, type: 'subscribe', ...more },
      bytes: SUBSCRIBE,
      bytesAfter: SUBSCRIBE,
    });
  encoder.close(connection, 2, { code: 'denied', by: 'proxy', message: 'm' });
  return encoder.take();
}

function tcpdumpCapture(isFromStart) {
  const tcp = new Tcp();
  const opening = tcp.connect({ protocolVersion: 5, username: 'u', password: 'p' });
  return pcap([
    ...(isFromStart ? opening : []),
    tcp.up(MESSAGE, SUBSCRIBE),
    tcp.down(hex('40 02 00 01  90 04 00 01 00 01'), MESSAGE),
    tcp.up(hex('e0 00')),
  ]);
}

function overWebSocket(options, missed) {
  const tcp = new Tcp({ port: 9001 });
  const [up, down] = [true, false].map((isClient) => wsSender({ isClient, ...options }));
  const frames = [
    ...tcp.handshake(),
    tcp.up(UPGRADE.request),
    tcp.down(UPGRADE.answer),
    tcp.up(up(CONNECT)),
    tcp.down(down(hex('20 03 00 00 00'))),
    tcp.up(up(Buffer.concat([MESSAGE, SUBSCRIBE])), up(MESSAGE)),
    tcp.down(down(MESSAGE)),
  ];
  return pcap(frames.slice(missed));
}

function tunnelled() {
  const tcp = new Tcp();
  const frames = Object.values(TUNNELS).map((wrap) => ({ time: 1, bytes: wrap(tcp.up(MESSAGE).bytes) }));
  const translated = [{}, { server: '172.17.0.2' }].flatMap((ends) => new Tcp(ends).connect());
  return [
    ...frames.flatMap((_, at) => (at % 5 === 0 ? [pcap(frames.slice(at, at + 5), { linkType: 1 })] : [])),
    ...Object.values(LINKS).map((format) => pcap(new Tcp().connect(), format)),
    pcap([4, 6].flatMap((version) => fragmented(tcp.up(MESSAGE), version))),
    pcap(translated),
  ];
}

export const CAPTURE_READER = {
  cost: 20,
  samples: [
    proxyCapture(),
    tcpdumpCapture(true),
    tcpdumpCapture(false),
    ...[{}, { fragment: 9 }, { deflate: 'shared', fragment: 9 }].flatMap((options) =>
      [0, 6].map((missed) => overWebSocket(options, missed)),
    ),
    ...tunnelled(),
  ],
  async check(bytes) {
    const [decoder, usage, replay] = [new PayloadDecoder(), new Usage(), new Replay({})];
    const capture = new OpenedCapture({ bufferSize: 1 << 16, decoder, query: new URLSearchParams() });
    async function* open() {
      yield bytes;
    }
    await capture.read([{ name: 'f', open }], {
      priorState: (client, priorState) => [
        usage.priorState(client, priorState),
        replay.resubscribe(client, priorState),
      ],
      packet(client, event, entry) {
        // A single byte that cannot start a packet is reported too, with its defect.
        assert.ok(detail(entry, decoder).size >= (event.defect ? 1 : 2));
        usage.packet(client, event);
        replay.packet(client, event, entry.time);
      },
    });
    for (const isWide of [false, true])
      assert.match(aclText(usage, capture.summary(), isWide), /^(?:(?:#|user|topic|pattern) .*\n|\n)+$/);
  },
  isRefusal: (error) => /^cannot read f: it (is not a capture|has format)/.test(error.message),
};
