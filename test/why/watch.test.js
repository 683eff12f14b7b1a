import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { jsonFault } from '../../dist/lib/inspector/analysis/diagnose/json-fault.js';
import { mayNearlyMatch, nearMiss, outlineOf } from '../../dist/lib/inspector/analysis/diagnose/near-miss.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { clientNumbered, tell } from '../inspector/feed-recorder.js';

const SEEDED = { seed: 1883, numRuns: 3000 };

test('with 9,000 idle subscriptions, the last is looked at within a minute of looks', () => {
  let now = 0;
  const recorder = new Recorder(1 << 20, { warn() {} }, { clock: () => now });
  for (let number = 1; number <= 9000; number++) {
    const client = clientNumbered(number);
    recorder.subscribe(client, [
      { topic: `fleet/device-${number}/${number < 9000 ? 'command' : 'Config'}`, qos: 0 },
    ]);
    now++;
    const topic = `fleet/device-${number}/${number < 9000 ? 'state' : 'config'}`;
    tell(recorder, client, { cmd: 'publish', topic, payload: '1' });
  }
  now += 1000;
  for (let looks = 0; looks < 50; looks++) recorder.checkForAbsences();
  assert.deepEqual(
    recorder.diagnoses.all().map(({ code, clientId }) => [code, clientId]),
    [['filter-near-miss', 'device-9000']],
  );
});

test('the quick look passes over no near miss', () => {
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
      return mayNearlyMatch(outlineOf(filter), outlineOf(topic));
    }),
    { ...SEEDED, numRuns: 20_000 },
  );
  assert.ok(found > 200, `only ${found}`);
});

test('JSON that does not parse is found, with where', () => {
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
      // What follows a whole value is left alone, as in one JSON document a line.
      const isFaulty = error !== undefined && !/non-whitespace character after JSON/.test(error.message);
      assert.equal(jsonFault(Buffer.from(text)) !== undefined, isFaulty, text);
    }),
    SEEDED,
  );
});

test('the sessions of clients that have left, and the stays of one that keeps coming, are bounded', () => {
  const recorder = new Recorder(1 << 20, { warn() {} });
  const visit = (number, clientId) => {
    const client = clientNumbered(number, clientId);
    tell(recorder, client, { cmd: 'connect', protocolVersion: 4, clientId, clean: false });
    recorder.connect(client);
    recorder.disconnect(client, { code: 'client-disconnected', by: 'client', message: '' });
  };
  for (let number = 1; number <= 12_000; number++) visit(number, `device-${number}`);
  for (let number = 20_000; number < 20_100; number++) visit(number, 'again');
  const absent = recorder.model.sessions.absent();
  assert.ok(absent.length > 5000 && absent.length < 8192, `${absent.length}`);
  let stays = 0;
  for (let stay = absent[0]; stay; stay = stay.earlier) stays++;
  assert.deepEqual([absent[0].origin.clientId, stays], ['again', 4]);
});
