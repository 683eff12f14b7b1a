// Parses the `from` and `until` filters: a date and time, a time of day, or an age such as `2h`. The inspector's page
// imports this file too, so that a time is interpreted in the time zone of the user who typed it.

const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };
const DURATION_PART = /(\d{1,9}(?:\.\d+)?) ?(d|h|min|m|s) ?/g;
const DURATION = new RegExp(`^(?:now|(?:${DURATION_PART.source})+(?:ago)?)$`);
const TIME_OF_DAY = /^([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?:(Z)|([+-])(\d\d):?(\d\d))?$/;
const DATE = /^\d{4}-\d\d-\d\d$/;
const DATE_AND_TIME = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d/;
/** A time of day that comes within this long after a span's end may mean that upcoming time, even across midnight. */
const SOON = 3 * UNITS.h;

/** In Unix milliseconds. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export interface Range<Bound> {
  readonly from?: Bound | undefined;
  readonly until?: Bound | undefined;
}

type BoundName = keyof Range<string>;

function isDuration(text: string | undefined): boolean {
  return text !== undefined && DURATION.test(text);
}

/** Whether the text is an age or a time of day, whose meaning depends on the current time or the capture's. */
export function isRelative(text: string | undefined): boolean {
  return isDuration(text) || TIME_OF_DAY.test(text ?? '');
}

/**
 * The last occurrence of a time of day at or before `limit`, and the first after it. It tries the surrounding calendar
 * days instead of adding 24 hours, because a local day may have 23 or 25.
 */
function occurrencesAround(timeOfDay: string, limit: number): [last: number, next: number] {
  const [, hours, minutes, seconds = '0', utc, sign, zoneHours = '0', zoneMinutes = '0'] =
    TIME_OF_DAY.exec(timeOfDay) ?? [];
  const offset = (sign === '-' ? -1 : 1) * (Number(zoneHours) * 60 + Number(zoneMinutes));
  const milliseconds = Math.round(Number(seconds) * 1000);
  const occurrences = [-3, -2, -1, 0, 1, 2, 3].map((days) => {
    const day = new Date(limit);
    if (utc ?? sign)
      return day.setUTCHours(24 * days + Number(hours), Number(minutes) - offset, 0, milliseconds);
    return day.setHours(24 * days + Number(hours), Number(minutes), 0, 0) + milliseconds;
  });
  const index = occurrences.findLastIndex((time) => time <= limit);
  return [occurrences[index] ?? NaN, occurrences[index + 1] ?? NaN];
}

/**
 * Chooses the date for a time of day: its last occurrence within the span. If there is none, it is the occurrence
 * before the span, unless the one after is nearer and falls on the span's last day or within `SOON` of its end.
 */
function resolveTimeOfDay(timeOfDay: string, { start, end }: Span): number {
  const [last, next] = occurrencesAround(timeOfDay, end);
  const isNextPlausible = next - end < SOON || new Date(next).toDateString() === new Date(end).toDateString();
  return isNextPlausible && next - end < start - last ? next : last;
}

/**
 * Parses an age, a date, or a date and time. A date alone means the start of that day for `from`, and its end for
 * `until`.
 */
function parseTime(name: BoundName, text: string, now: number): number {
  if (isDuration(text))
    return [...text.matchAll(DURATION_PART)].reduce(
      (time, [, count, unit = '']) => time - Number(count) * UNITS[unit.charAt(0) as keyof typeof UNITS],
      now,
    );
  const dateAndTime = DATE.test(text) ? `${text}T${name === 'from' ? '00:00' : '23:59:59.999'}` : text;
  const day = dateAndTime.slice(0, 10);
  // Date.parse would accept 30 February, as a day in March.
  const isValidDay = (new Date(day).toJSON() as string | null)?.startsWith(day);
  const time =
    isValidDay && DATE_AND_TIME.test(dateAndTime) ? Date.parse(dateAndTime.replace(' ', 'T')) : NaN;
  if (!Number.isNaN(time)) return time;
  throw new RangeError(
    `${name} must be a date and a time such as 2026-03-01T02:30, a time of day such as 05:00, or an age such as 2h`,
  );
}

/**
 * Converts both bounds to Unix milliseconds. Ages count back from `now`, which for a capture is its end. A time of day
 * gets the date that puts it next to the other bound, so 23:00 until 01:00 crosses midnight. Throws a RangeError if a
 * text is not a valid time.
 */
export function rangeOf(texts: Range<string>, now: number, capture?: Span): Range<number> {
  const parseUnlessTimeOfDay = (name: BoundName, text = texts[name]): number | undefined =>
    text === undefined || TIME_OF_DAY.test(text) ? undefined : Math.max(parseTime(name, text, now), 0);
  let from = parseUnlessTimeOfDay('from');
  let until = parseUnlessTimeOfDay('until');
  if (from === undefined && texts.from !== undefined)
    from =
      capture && until === undefined
        ? resolveTimeOfDay(texts.from, capture)
        : occurrencesAround(texts.from, until ?? now)[0];
  if (until === undefined && texts.until !== undefined)
    until =
      from === undefined
        ? resolveTimeOfDay(texts.until, capture ?? { start: now, end: now })
        : occurrencesAround(texts.until, from - 1)[1];
  return { from, until };
}

/**
 * Converts the bounds to UTC text, for an inspector that may be in another time zone. Ages are left unchanged, because
 * the inspector's clock may differ from ours too.
 */
export function withoutZone(texts: Range<string>, now: number, capture?: Span): Range<string> {
  const range = rangeOf(texts, now, capture);
  const bound = (name: BoundName, time = range[name]): string | undefined =>
    time === undefined || isDuration(texts[name]) ? texts[name] : new Date(time).toISOString();
  return { from: bound('from'), until: bound('until') };
}
