// An expression's result as a payload, or as a property.

import type { Work } from '../../payload/work.js';
import type { Spellings } from './json-reader.js';
import { timeText } from './time.js';
import {
  bufferOf,
  CelMap,
  fail,
  hashable,
  isList,
  keyOf,
  kindOf,
  Spelt,
  Time,
  type Value,
} from './values.js';

const MAX_DEPTH = 512;
const CHUNK_LENGTH = 8192;
const STEPS = { value: 12, fraction: 25, container: 20, key: 12, date: 250 };
/** A result's timestamps always show their milliseconds, as JavaScript's do. */
const MILLISECOND_DIGITS = 3;

function resultTime(time: Time, work: Work): string {
  work.spend(STEPS.date);
  return timeText(time, time.kind === 'timestamp' ? MILLISECOND_DIGITS : 0);
}

function scalarJson(value: Value, work: Work): string {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) fail(`JSON has no ${value}`);
    if (!Number.isInteger(value)) work.spend(STEPS.fraction);
    return String(value);
  }
  if (value instanceof Spelt) return value.text;
  if (value instanceof Time) return `"${resultTime(value, work)}"`;
  if (value instanceof Uint8Array) return `"${bufferOf(value).toString('base64')}"`;
  return keyOf(value) ?? fail(`the result has a value that JSON cannot hold: ${kindOf(value)}`);
}

/** A result may hold the same large value many times, so each character is paid for as it is written. */
function jsonOf(result: Value, work: Work, spellings?: Spellings): string {
  const quoted = (text: string): string => spellings?.get(hashable(text)) ?? JSON.stringify(text);
  const done: Buffer[] = [];
  let json = '';
  const add = (text: string, steps: number): void => {
    work.spend(steps + text.length);
    json += text;
    if (json.length < CHUNK_LENGTH) return;
    // Text that is added to keeps all its pieces alive, which is slow to collect.
    done.push(Buffer.from(json));
    json = '';
  };
  const write = (before: string, value: Value, depth: number): void => {
    if (depth > MAX_DEPTH) fail(`the result is nested over ${MAX_DEPTH} deep`);
    if (isList(value)) {
      add(`${before}[`, STEPS.container);
      for (let at = 0; at < value.length; at++) write(at === 0 ? '' : ',', value[at] ?? null, depth + 1);
      json += ']';
    } else if (value instanceof CelMap) {
      add(`${before}{`, STEPS.container + value.keys.length * STEPS.key);
      value.keys.forEach((key, at) => {
        write(`${at === 0 ? '' : ','}${quoted(key)}:`, value.values[at] ?? null, depth + 1);
      });
      json += '}';
    } else add(before + (typeof value === 'string' ? quoted(value) : scalarJson(value, work)), STEPS.value);
  };
  write('', result, 0);
  return done.length === 0 ? json : Buffer.concat(done).toString() + json;
}

/** Text goes as it is, and anything else as JSON. */
export function textOf(value: Value, work: Work, spellings?: Spellings): string {
  if (value instanceof Time) return resultTime(value, work);
  if (typeof value !== 'string') return jsonOf(value, work, spellings);
  work.spend(value.length);
  return value;
}

export function bytesOf(value: Value, work: Work, spellings?: Spellings): Buffer {
  if (!(value instanceof Uint8Array)) return Buffer.from(textOf(value, work, spellings));
  work.spend(value.length);
  return Buffer.from(value);
}
