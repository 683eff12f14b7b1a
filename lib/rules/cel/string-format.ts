// The `format` method of CEL's string extension, as in `'%.1f °C'.format([t])`.

import type { CostMeter } from '../../payload/cost-meter.js';
import { timeText } from './time.js';
import {
  bufferOf,
  CelMap,
  compare,
  fail,
  isList,
  keyOf,
  kindOf,
  lengthOf,
  type List,
  numberOf,
  Time,
  Type,
  type Value,
} from './values.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { value: 40, digit: 10, time: 250 };
const DEFAULT_PRECISION = 6;
const MAX_PRECISION = 99;
/** A clause such as `%.2f`: an optional precision, and then the letter that is called its verb. */
const CLAUSE = /%(?:\.(\d+))?(.?)/gs;
const RADIX: Partial<Record<string, number>> = { b: 2, o: 8, x: 16, X: 16 };

/** Formats a value for `%s`. */
function formatAsString(value: Value, work: CostMeter): string | undefined {
  const inner = (item: Value): string => formatClause('s', item, 0, work);
  if (isList(value)) return `[${value.map(inner).join(', ')}]`;
  if (value instanceof CelMap) {
    const keys = value.keys.toSorted((left, right) => compare(inner(left), right, work));
    return `{${keys.map((key) => `${inner(key)}: ${inner(value.get(key, work) ?? null)}`).join(', ')}}`;
  }
  if (value instanceof Uint8Array) return bufferOf(value).toString();
  if (!(value instanceof Time)) return value instanceof Type ? value.name : keyOf(value);
  work.spend(STEPS.time);
  return timeText(value);
}

/** Formats a number for `%f`. */
function formatFixed(number: number | bigint, precision: number): string {
  if (typeof number === 'bigint' || Math.abs(number) >= 1e21)
    return `${BigInt(number)}${(0).toFixed(precision).slice(1)}`;
  const rounded = number.toFixed(precision);
  // JavaScript rounds an exact half away from zero, but CEL rounds it to the even digit.
  const isHalf = Math.abs(number * 2 ** (precision + 1)) % 2 === 1;
  return isHalf && /[13579]$/.test(rounded) ? number.toFixed(precision + 1).replace(/\.?5$/, '') : rounded;
}

function formatNumber(verb: string, number: number | bigint, precision: number): string | undefined {
  const radix = RADIX[verb];
  if (radix)
    return typeof number === 'bigint' || Number.isInteger(number) ? number.toString(radix) : undefined;
  if (verb === 'd' || !Number.isFinite(Number(number))) return String(number);
  if (verb === 'f') return formatFixed(number, precision);
  return Number(number)
    .toExponential(precision)
    .replace(/(?<=e[-+])\d$/, '0$&');
}

/** Returns undefined if the verb does not accept the value. */
function formatValue(verb: string, value: Value, precision: number, work: CostMeter): string | undefined {
  if (verb === 's') return formatAsString(value, work);
  const number = verb === 'b' && typeof value === 'boolean' ? Number(value) : numberOf(value);
  if (number !== undefined) return formatNumber(verb, number, precision);
  const isHex = RADIX[verb] === 16 && (typeof value === 'string' || value instanceof Uint8Array);
  return isHex ? Buffer.from(value).toString('hex') : undefined;
}

/** Formats one value, and charges for it. */
function formatClause(verb: string, value: Value, precision: number, work: CostMeter): string {
  work.spend(STEPS.value + lengthOf(value) + precision * STEPS.digit);
  const text =
    formatValue(verb, value, precision, work) ?? fail(`%${verb} does not take this ${kindOf(value)}`);
  work.spend(text.length);
  return verb === 'X' ? text.toUpperCase() : text;
}

export function format(template: string, values: List, work: CostMeter): string {
  let used = 0;
  return template.replace(CLAUSE, (match, digits: string | undefined, verb: string) => {
    work.spend(STEPS.value);
    if (match === '%%') return '%';
    const precision = Number(digits ?? DEFAULT_PRECISION);
    if (!/[sdfexXob]/.test(verb) || precision > MAX_PRECISION)
      fail(`format has no ${match}; it has %s, %d, %f, %.2f, %e, %x, %X, %o, %b and %%`);
    if (used === values.length) fail('format has more clauses than values');
    return formatClause(verb, values[used++] ?? null, precision, work);
  });
}
