// What the inspector decodes, when, and how often.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { detail, summarize } from '../../dist/lib/inspector/store/describe.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { PayloadDecoder } from '../../dist/lib/payload/decoder.js';
import { BIRTH, COSTLY_FOR_DECODERS, DATA, realBirth } from '../support/costly.js';
import { sparkplug } from '../support/protobuf.js';
import { clientNumbered, feedPacket } from './feed-recorder.js';

const KEPT = 32 * 1024;
const data = (seq, alias = 1) => sparkplug(seq, [[2, alias]]);

function recording(t) {
  const decoder = new PayloadDecoder();
  const [follow, decode] = ['followSparkplug', 'decode'].map((name) => t.mock.method(decoder, name).mock);
  const recorder = new Recorder(16 << 20, { warn() {}, error: assert.fail }, { decoder });
  const clients = new Map();
  const record = (connection, packet, options) => {
    if (!clients.has(connection)) clients.set(connection, clientNumbered(connection));
    feedPacket(recorder, clients.get(connection), packet, options);
    return recorder.history.get(recorder.history.nextId - 1);
  };
  record(1, { cmd: 'connect', clientId: 'device-1' });
  return {
    recorder,
    follow,
    decode,
    publish: (topic, payload, keptBytes) => record(1, { cmd: 'publish', topic, payload }, { keptBytes }),
    deliver: (connection, topic, payload) =>
      record(connection, { cmd: 'publish', topic, payload }, { direction: 'downlink' }),
    async diagnosed() {
      await recorder.backlog.caughtUp();
      return recorder.diagnoses.all().map(({ code }) => code);
    },
  };
}

test("a birth is decoded once for 20 subscribers, and nothing on the relay's path", async (t) => {
  const { recorder, follow, decode, publish, deliver, diagnosed } = recording(t);
  const birth = realBirth();
  const parse = t.mock.method(JSON, 'parse').mock;
  publish(BIRTH, birth);
  for (let connection = 2; connection < 22; connection++) deliver(connection, BIRTH, birth);
  publish('cut', '{"a":1,"b":');
  assert.deepEqual([follow.callCount(), decode.callCount(), parse.callCount()], [0, 0, 0]);
  assert.deepEqual([await diagnosed(), follow.callCount()], [['json-cut-short'], 1]);
  assert.match(summarize(publish(DATA, data(1)), recorder.decoder).payload.decoded.preview, /Motor 1\/Speed/);
});

test('a message is decoded once for all its deliveries, and its decoding error is shown', (t) => {
  const { recorder, decode, deliver } = recording(t);
  const [topic, make] = COSTLY_FOR_DECODERS['CBOR maps as keys'];
  const entries = Array.from({ length: 20 }, (_, index) => deliver(2 + index, topic, make()));
  for (const entry of entries) summarize(entry, recorder.decoder);
  assert.equal(decode.callCount(), 1);
  assert.match(detail(entries[0], recorder.decoder).decoded.error, /too costly/);
});

for (const [name, send] of Object.entries({
  'too costly': (publish) => publish(BIRTH, COSTLY_FOR_DECODERS['a birth of empty metrics'][1]()),
  'seen only in part': (publish) => publish(BIRTH, realBirth(), KEPT),
}))
  test(`a birth that is ${name} leads to no false diagnosis or name`, async (t) => {
    const { recorder, publish, diagnosed } = recording(t);
    publish(BIRTH, realBirth(2));
    publish(DATA, data(1));
    send(publish);
    const entry = publish(DATA, data(1));
    publish(DATA, data(2, 4000));
    assert.deepEqual(await diagnosed(), []);
    assert.doesNotMatch(summarize(entry, recorder.decoder).payload.decoded.preview, /name/);
    publish(DATA, data(9));
    assert.deepEqual(await diagnosed(), ['sparkplug-seq-gap']);
  });

test('the backlog skips what it has no room for, without reporting a sequence gap', async (t) => {
  const { follow, publish, diagnosed } = recording(t);
  publish(BIRTH, realBirth(2));
  for (let seq = 1; seq <= 40; seq++) publish(DATA, sparkplug(seq, [[15, 'x'.repeat(1_000_000)]]));
  publish(DATA, data(41));
  assert.deepEqual(await diagnosed(), []);
  assert.ok(follow.callCount() <= 18, `${follow.callCount()} were kept`);
});

test('a message that is seen only in part has its true size, and is not diagnosed as cut short', async (t) => {
  const { recorder, publish, diagnosed } = recording(t);
  const payload = JSON.stringify(Array(50_000).fill(1));
  const entry = publish('large', payload, KEPT);
  assert.deepEqual(await diagnosed(), []);
  const { payload: shown, content } = detail(entry, recorder.decoder);
  assert.deepEqual(
    [shown.size, recorder.model.topics.find('large').last.size, content.shortened],
    [payload.length, payload.length, true],
  );
});
