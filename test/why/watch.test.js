import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { jsonFault } from '../../dist/lib/inspector/analysis/diagnose/json-fault.js';
import {
  mayNearlyMatch,
  nearMiss,
  normalizeName,
} from '../../dist/lib/inspector/analysis/diagnose/near-miss.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { clientNumbered, feedPacket } from '../inspector/feed-recorder.js';

const SEEDED = { seed: 1883, numRuns: 3000 };

test('with 9,000 idle subscriptions, the near-miss scan reaches the last one within a minute', () => {
  let now = 0;
  const recorder = new Recorder(1 << 20, { warn() {} }, { clock: () => now });
  for (let number = 1; number <= 9000; number++) {
    const client = clientNumbered(number);
    recorder.subscribe(client, [
      { topic: `fleet/device-${number}/${number < 9000 ? 'command' : 'Config'}`, qos: 0 },
    ]);
    now++;
    const topic = `fleet/device-${number}/${number < 9000 ? 'state' : 'config'}`;
    feedPacket(recorder, client, { cmd: 'publish', topic, payload: '1' });
  }
  now += 1000;
  for (let scans = 0; scans < 50; scans++) recorder.checkForAbsences();
  assert.deepEqual(
    recorder.diagnoses.all().map(({ code, clientId }) => [code, clientId]),
    [['filter-near-miss', 'device-9000']],
  );
});

test('mayNearlyMatch never rejects a near miss', () => {
  const level = fc.constantFrom('home', 'Home', 'hoem', 'door', 'dor', 'door ', 'dev1', 'dev2', '$home');
  const nameOf = (part, ends) =>
    fc
      .tuple(
        fc.constantFrom('', '', '', '/'),
        fc.array(part, { minLength: 1, maxLength: 3 }),
        fc.constantFrom(...ends),
      )
      .map(([start, levels, end]) => start + levels.join('/') + end);
  const filters = nameOf(fc.oneof(level, level, fc.constantFrom('+', '*')), ['', '', '/', '/#']);
  let found = 0;
  fc.assert(
    fc.property(filters, nameOf(level, ['', '', '/']), (filter, topic) => {
      const hasEmptyLevel = /[+*]/.test(filter) && /^\/|\/$/.test(topic);
      if (nearMiss(filter, topic) === undefined || hasEmptyLevel) return true;
      found++;
      return mayNearlyMatch(normalizeName(filter), normalizeName(topic));
    }),
    { ...SEEDED, numRuns: 20_000 },
  );
  assert.ok(found > 200, `only ${found}`);
});

test('invalid JSON is reported with the offset of the error', () => {
  const marked = [
    '{"t":|nan}',
    '{"t": -|inf, "h": 1}',
    "{|'t': 21.5}",
    '{"a":1,|}',
    '[1.0,|NaN]',
    '{"t":0|1}',
    '{"on":|True}',
  ];
  for (const text of marked)
    assert.deepEqual(
      jsonFault(Buffer.from(text.replace('|', ''))),
      { code: 'json-invalid', offset: text.indexOf('|') },
      text,
    );
});

test('the JSON check agrees with JSON.parse', () => {
  const damage = fc.option(fc.tuple(fc.nat(), fc.constantFrom('', ...'{}[]",:\\-.e0 x')));
  fc.assert(
    fc.property(fc.jsonValue({ maxDepth: 4 }), fc.constantFrom(0, 1), damage, (value, indent, edit) => {
      const inner = JSON.stringify(value, null, indent);
      const at = edit && edit[0] % inner.length;
      const text =
        `{"v":${edit ? inner.slice(0, at) + edit[1] + inner.slice(at + 1) : inner},"w":1}`.toWellFormed();
      let error;
      try {
        JSON.parse(text);
      } catch (thrown) {
        error = thrown;
      }
      // Text after a complete value is not an error, since a payload may have one JSON document on each line.
      const isFaulty = error !== undefined && !/non-whitespace character after JSON/.test(error.message);
      assert.equal(jsonFault(Buffer.from(text)) !== undefined, isFaulty, text);
    }),
    SEEDED,
  );
});

test('the model keeps a bounded number of offline sessions, and of connections for one client id', () => {
  const recorder = new Recorder(1 << 20, { warn() {} });
  const connectAndLeave = (number, clientId) => {
    const client = clientNumbered(number, clientId);
    feedPacket(recorder, client, { cmd: 'connect', protocolVersion: 4, clientId, clean: false });
    recorder.connect(client);
    recorder.disconnect(client, { code: 'client-disconnected', by: 'client', message: '' });
  };
  for (let number = 1; number <= 12_000; number++) connectAndLeave(number, `device-${number}`);
  for (let number = 20_000; number < 20_100; number++) connectAndLeave(number, 'again');
  const disconnected = recorder.model.sessions.disconnected();
  assert.ok(disconnected.length > 5000 && disconnected.length < 8192, `${disconnected.length}`);
  let connections = 0;
  for (let connection = disconnected[0]; connection; connection = connection.previous) connections++;
  assert.deepEqual([disconnected[0].origin.clientId, connections], ['again', 4]);
});
