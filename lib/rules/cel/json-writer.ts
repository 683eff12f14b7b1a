// Serializes an expression's result, for use as a payload or a user property.

import type { CostMeter } from '../../payload/cost-meter.js';
import type { OriginalEscapes } from './json-reader.js';
import { timeText } from './time.js';
import {
  bufferOf,
  CelMap,
  fail,
  hashable,
  isList,
  keyOf,
  kindOf,
  VerbatimNumber,
  Time,
  type Value,
} from './values.js';

const MAX_DEPTH = 512;
const CHUNK_LENGTH = 8192;
/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { value: 12, fraction: 25, container: 20, key: 12, date: 250 };
/** Timestamps in a result always have at least three fractional digits, as with `Date.toISOString`. */
const MILLISECOND_DIGITS = 3;

function resultTime(time: Time, work: CostMeter): string {
  work.spend(STEPS.date);
  return timeText(time, time.kind === 'timestamp' ? MILLISECOND_DIGITS : 0);
}

function scalarJson(value: Value, work: CostMeter): string {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) fail(`JSON cannot represent ${value}`);
    if (!Number.isInteger(value)) work.spend(STEPS.fraction);
    return String(value);
  }
  if (value instanceof VerbatimNumber) return value.text;
  if (value instanceof Time) return `"${resultTime(value, work)}"`;
  if (value instanceof Uint8Array) return `"${bufferOf(value).toString('base64')}"`;
  return keyOf(value) ?? fail(`the result has a value that JSON cannot hold: ${kindOf(value)}`);
}

/** A result can contain the same large value many times, so steps are charged for each character as it is written. */
function jsonOf(result: Value, work: CostMeter, originalEscapes?: OriginalEscapes): string {
  const quoted = (text: string): string => originalEscapes?.get(hashable(text)) ?? JSON.stringify(text);
  const chunks: Buffer[] = [];
  let json = '';
  const add = (text: string, steps: number): void => {
    work.spend(steps + text.length);
    json += text;
    if (json.length < CHUNK_LENGTH) return;
    // V8 keeps every piece of a concatenated string alive, which slows garbage collection. A buffer frees the pieces.
    chunks.push(Buffer.from(json));
    json = '';
  };
  const write = (prefix: string, value: Value, depth: number): void => {
    if (depth > MAX_DEPTH) fail(`the result is nested over ${MAX_DEPTH} deep`);
    if (isList(value)) {
      add(`${prefix}[`, STEPS.container);
      for (let index = 0; index < value.length; index++)
        write(index === 0 ? '' : ',', value[index] ?? null, depth + 1);
      json += ']';
    } else if (value instanceof CelMap) {
      add(`${prefix}{`, STEPS.container + value.keys.length * STEPS.key);
      value.keys.forEach((key, index) => {
        write(`${index === 0 ? '' : ','}${quoted(key)}:`, value.values[index] ?? null, depth + 1);
      });
      json += '}';
    } else add(prefix + (typeof value === 'string' ? quoted(value) : scalarJson(value, work)), STEPS.value);
  };
  write('', result, 0);
  return chunks.length === 0 ? json : Buffer.concat(chunks).toString() + json;
}

/** A string is returned as it is, a time as its text without quotes, and anything else as JSON. */
export function textOf(value: Value, work: CostMeter, originalEscapes?: OriginalEscapes): string {
  if (value instanceof Time) return resultTime(value, work);
  if (typeof value !== 'string') return jsonOf(value, work, originalEscapes);
  work.spend(value.length);
  return value;
}

export function bytesOf(value: Value, work: CostMeter, originalEscapes?: OriginalEscapes): Buffer {
  if (!(value instanceof Uint8Array)) return Buffer.from(textOf(value, work, originalEscapes));
  work.spend(value.length);
  return Buffer.from(value);
}
