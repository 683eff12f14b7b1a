import assert from 'node:assert/strict';
import { test } from 'node:test';
import { rangeOf, withoutZone } from '../../dist/lib/support/time-range.js';

// In this time zone, clocks go forward on 29 March 2026, and back on 25 October.
process.env.TZ = 'Europe/Berlin';

const at = (text) =>
  text && Date.parse(text.endsWith('Z') ? `2026-${text}` : `2026-${text}`.replace(' ', 'T'));

function check(rows, rangeFor) {
  for (const [context, from, until, expected] of rows) {
    const range = rangeFor({ from, until }, context);
    assert.deepEqual(
      [range.from, range.until],
      [at(expected[0]), at(expected[1])],
      `${from} to ${until}, ${context}`,
    );
  }
}

test('live, an age counts back from now, and a time of day means its most recent occurrence', () => {
  const _ = undefined;
  check(
    [
      ['06-10 09:00', '2h', 'now', ['06-10 07:00', '06-10 09:00']],
      ['06-10 09:00', '1h30m', '90s', ['06-10 07:30', '06-10 08:58:30']],
      ['06-10 09:00', '1.5d', '5 min ago', ['06-08 21:00', '06-10 08:55']],
      ['06-10 09:00', '5:00', _, ['06-10 05:00']],
      ['06-10 09:00', '18:00:30.5', _, ['06-09 18:00:30.500']],
      ['06-10 00:30', '23:00', '00:10', ['06-09 23:00', '06-10 00:10']],
      ['06-10 09:00', '08:00', '10:00', ['06-10 08:00', '06-10 10:00']],
      ['06-10 09:00', _, '10:00', [_, '06-10 10:00']],
      ['06-10 22:00', _, '05:00', [_, '06-10 05:00']],
      ['06-10 00:30', _, '23:00', [_, '06-09 23:00']],
      ['06-10 23:50', _, '00:10', [_, '06-11 00:10']],
      ['06-10 09:00', '05:00Z', '01:00-05:00', ['06-10T05:00Z', '06-10T06:00Z']],
      ['06-10 09:00', '2026-06-01', '2026-06-02', ['06-01 00:00', '06-02 23:59:59.999']],
      ['06-10 09:00', '2026-06-01 23:00', '01:00', ['06-01 23:00', '06-02 01:00']],
      ['06-10 09:00', '23:00', '2026-06-02T01:00', ['06-01 23:00', '06-02 01:00']],
      ['03-29 09:00', '23:00', '05:00', ['03-28T22:00Z', '03-29T03:00Z']],
      ['10-25 09:00', '23:00', '05:00', ['10-24T21:00Z', '10-25T04:00Z']],
    ],
    (texts, now) => rangeOf(texts, at(now)),
  );
});

test('in a capture, times count from when it was made', () => {
  const _ = undefined;
  const night = ['01-10 22:00', '01-11 06:00'];
  const morning = ['01-10 10:00', '01-10 11:00'];
  check(
    [
      [night, '2h', _, ['01-11 04:00']],
      [night, '05:00', _, ['01-11 05:00']],
      [night, '23:00', '01:00', ['01-10 23:00', '01-11 01:00']],
      [night, '21:00', '07:00', ['01-10 21:00', '01-11 07:00']],
      [night, _, '23:00', [_, '01-10 23:00']],
      [morning, '05:00', _, ['01-10 05:00']],
      [morning, '15:00', _, ['01-10 15:00']],
      [morning, _, '15:00', [_, '01-10 15:00']],
      [['01-10 00:30', '01-10 06:00'], '23:00', _, ['01-09 23:00']],
      [['01-08 00:00', '01-10 06:00'], '05:00', '05:30', ['01-10 05:00', '01-10 05:30']],
    ],
    (texts, [start, end]) => rangeOf(texts, at(end), { start: at(start), end: at(end) }),
  );
});

test('text that is not a time is refused', () => {
  for (const from of [
    '5',
    '24:00',
    '05:60',
    '-2h',
    '2w',
    'noon',
    '2026-02-30',
    '2026-03-01T25:00',
    '1'.repeat(9999),
  ])
    assert.throws(() => rangeOf({ from }, 0), /from must be a date and a time/, from);
});

test('a remote inspector is sent times in UTC, and ages unchanged', () => {
  assert.deepEqual(withoutZone({ from: '05:00', until: '1h' }, at('06-10 09:00')), {
    from: '2026-06-10T03:00:00.000Z',
    until: '1h',
  });
});
