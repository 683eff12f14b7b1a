// CEL's timestamps and durations, which are exact to the nanosecond. overloads.ts explains the signatures.

import { LRUCache } from 'lru-cache';
import type { CostMeter } from '../../payload/cost-meter.js';
import type { Functions } from './overloads.js';
import { fail, Time } from './values.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { date: 80, text: 250, zone: 20_000 };
const MILLISECOND = 1_000_000n;
const SECOND = 1_000_000_000n;
const UNITS = {
  h: 3600n * SECOND,
  m: 60n * SECOND,
  s: SECOND,
  ms: MILLISECOND,
  us: 1000n,
  µs: 1000n,
  ns: 1n,
};
const YEAR_1 = -62_135_596_800n * SECOND;
const YEAR_10000 = 253_402_300_800n * SECOND;
const MAX_DURATION = YEAR_10000 - YEAR_1;
const DAY_MS = 86_400_000;
const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:[.,](\d+))?(Z|[-+][01]\d(?::?[0-5]\d)?)$/i;
/**
 * Which other formats are passed to `Date`: those with a year and a time, that do not start like 01.02.2024. `Date`
 * finds a date in almost any text, and would read that one as 2 January.
 */
const OTHER_DATE = /^(?!\d\d?[-.] ?\d)(?=.*\d{4})(?=.*\d:\d\d).{20,30}$/;
const DURATION_PART = /(\d{0,30})(?:\.(\d*))?(ns|us|µs|ms|s|m|h)/y;
const OFFSET = /^(?:GMT|UTC|Z|(?:GMT)?([-+]?)(\d\d)(?::?(\d\d))?(?::(\d\d))?)$/i;

const zoneFormats = new LRUCache<string, Intl.DateTimeFormat>({
  max: 64,
  memoMethod: (timeZone): Intl.DateTimeFormat =>
    new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' }),
});

function timestamp(nanos: bigint): Time {
  if (nanos < YEAR_1 || nanos >= YEAR_10000)
    fail('the timestamp is outside the years 1 to 9999; a number must count seconds, not milliseconds');
  return new Time('timestamp', nanos);
}

function duration(nanos: bigint): Time {
  return nanos > MAX_DURATION || nanos < -MAX_DURATION
    ? fail('the duration is too long')
    : new Time('duration', nanos);
}

export function timestampAt(milliseconds: number): Time {
  return timestamp(BigInt(milliseconds) * MILLISECOND);
}

/** The number of whole units since 1970. It is counted from year 1, so that it also rounds down before 1970. */
function unitsSinceEpoch({ nanos }: Time, unit: bigint): bigint {
  return (nanos - YEAR_1) / unit + YEAR_1 / unit;
}

/** Converts the digits after a decimal point, as a fraction of `unit`, to nanoseconds. */
function fractionOf(digits: string, unit: bigint): bigint {
  return (BigInt(digits.slice(0, 13).padEnd(13, '0')) * unit) / 10n ** 13n;
}

/** Parses an offset such as `+02:00` to milliseconds. Returns undefined for a zone name such as `Europe/Paris`. */
function offsetOf(zone: string): number | undefined {
  const [whole, sign, hours = 0, minutes = 0, seconds = 0] = OFFSET.exec(zone) ?? [];
  if (whole === undefined) return undefined;
  return (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

function parseTimestamp(text: string, work: CostMeter): Time {
  work.spend(STEPS.text);
  const [, date, time = '', fraction = '', zone = ''] = RFC_3339.exec(text) ?? [];
  // Other formats that have a year and a time are accepted too, such as HTTP's.
  const otherFormat = date === undefined && OTHER_DATE.test(text.slice(0, 31)) ? text : '';
  const [isoDate, day] = /^\d{4}-\d\d-(\d\d)/.exec(text) ?? [];
  const parsed = new Date(date === undefined ? otherFormat : `${date}T${time}Z`);
  // `Date` would turn 30 February into a day in March, so the day is compared too.
  if (Number.isNaN(parsed.getTime()) || (isoDate && new Date(isoDate).getUTCDate() !== Number(day)))
    fail('a timestamp needs a date, a time and a zone, as in 2024-01-01T10:00:00Z');
  return timestamp(
    BigInt(parsed.getTime() - (offsetOf(zone) ?? 0)) * MILLISECOND + fractionOf(fraction, SECOND),
  );
}

/** Rounds to microseconds, which is all the precision that a double has for a present-day time in seconds. */
function fromSeconds(seconds: number): Time {
  if (!Number.isFinite(seconds)) fail(`${seconds} is not a valid time`);
  const whole = Math.floor(seconds);
  return timestamp(BigInt(whole) * SECOND + BigInt(Math.round((seconds - whole) * 1e6)) * 1000n);
}

function parseDuration(text: string, work: CostMeter): Time {
  let nanos = 0n;
  DURATION_PART.lastIndex = /^[-+]/.test(text) ? 1 : 0;
  while (text !== '0') {
    work.spend(STEPS.text);
    const [, whole = '', fraction = '', name] = DURATION_PART.exec(text) ?? [];
    if (whole + fraction === '') fail('a duration needs numbers with units from ns to h, as in 1h30m');
    const unit = UNITS[name as keyof typeof UNITS];
    nanos += BigInt(whole) * unit + fractionOf(fraction, unit);
    if (DURATION_PART.lastIndex === text.length) break;
  }
  return duration(text.startsWith('-') ? -nanos : nanos);
}

/** Formats a time as CEL does: `2024-01-01T10:00:00.5Z` or `90s`. The fraction has at least `minDigits` digits. */
export function timeText(time: Time, minDigits = 0): string {
  const { kind, nanos } = time;
  const size = kind === 'timestamp' ? nanos - YEAR_1 : nanos < 0n ? -nanos : nanos;
  const digits = String(size % SECOND)
    .padStart(9, '0')
    .replace(/0+$/, '')
    .padEnd(minDigits, '0');
  const fraction = digits && `.${digits}`;
  if (kind === 'duration') return `${nanos < 0n ? '-' : ''}${size / SECOND}${fraction}s`;
  return `${new Date(Number(unitsSinceEpoch(time, MILLISECOND))).toISOString().slice(0, 19)}${fraction}Z`;
}

/** Returns a `Date` whose UTC fields show the local time in `zone`. */
function localTimeIn(time: Time, zone: string, work: CostMeter): Date {
  const milliseconds = Number(unitsSinceEpoch(time, MILLISECOND));
  const fixed = offsetOf(zone);
  work.spend(fixed === undefined ? STEPS.zone : STEPS.date);
  const offset = fixed ?? offsetOf(zoneFormats.memo(zone).format(milliseconds).replace(/.* /, ''));
  return new Date(milliseconds + (offset ?? NaN));
}

const FIELDS: Record<string, (clock: Date) => number> = {
  getFullYear: (clock) => clock.getUTCFullYear(),
  getMonth: (clock) => clock.getUTCMonth(),
  getDate: (clock) => clock.getUTCDate(),
  getDayOfMonth: (clock) => clock.getUTCDate() - 1,
  getDayOfWeek: (clock) => clock.getUTCDay(),
  getDayOfYear: (clock) => (clock.getTime() - new Date(clock).setUTCMonth(0, 1)) / DAY_MS,
  getHours: (clock) => clock.getUTCHours(),
  getMinutes: (clock) => clock.getUTCMinutes(),
  getSeconds: (clock) => clock.getUTCSeconds(),
  getMilliseconds: (clock) => clock.getUTCMilliseconds(),
};

function timeToString(time: Time, work: CostMeter): string {
  work.spend(STEPS.text);
  return timeText(time);
}

export const TIME: Functions = {
  'timestamp(timestamp): timestamp': (time: Time) => time,
  'timestamp(string): timestamp': parseTimestamp,
  'timestamp(int): timestamp': (seconds: bigint) => timestamp(seconds * SECOND),
  'timestamp(double): timestamp': fromSeconds,
  'duration(duration): duration': (time: Time) => time,
  'duration(string): duration': parseDuration,
  'int(timestamp): int': (time: Time) => unitsSinceEpoch(time, SECOND),
  'string(timestamp): string': timeToString,
  'string(duration): string': timeToString,
  '+(timestamp, duration): timestamp': (left: Time, right: Time) => timestamp(left.nanos + right.nanos),
  '+(duration, timestamp): timestamp': (left: Time, right: Time) => timestamp(left.nanos + right.nanos),
  '+(duration, duration): duration': (left: Time, right: Time) => duration(left.nanos + right.nanos),
  '-(timestamp, duration): timestamp': (left: Time, right: Time) => timestamp(left.nanos - right.nanos),
  '-(timestamp, timestamp): duration': (left: Time, right: Time) => duration(left.nanos - right.nanos),
  '-(duration, duration): duration': (left: Time, right: Time) => duration(left.nanos - right.nanos),
  'duration.getHours(): int': ({ nanos }: Time) => nanos / UNITS.h,
  'duration.getMinutes(): int': ({ nanos }: Time) => nanos / UNITS.m,
  'duration.getSeconds(): int': ({ nanos }: Time) => nanos / SECOND,
  'duration.getMilliseconds(): int': ({ nanos }: Time) => nanos / MILLISECOND,
};
for (const [name, read] of Object.entries(FIELDS)) {
  const inZone = (time: Time, zone: string, work: CostMeter): bigint =>
    BigInt(read(localTimeIn(time, zone, work)));
  TIME[`timestamp.${name}(): int`] = (time: Time, work: CostMeter): bigint => inZone(time, 'UTC', work);
  TIME[`timestamp.${name}(string): int`] = inZone;
}
