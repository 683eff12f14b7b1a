// A payload as rules see it, and a rule's result as a payload.

import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { measureJson, spendOnJson } from '../../payload/json-steps.js';
import { withLongNumbers } from '../../payload/json.js';
import type { Work } from '../../payload/work.js';
import { Unfit } from './pattern.js';
import { isMap, keysOf } from './value-steps.js';

export const MAX_PAYLOAD_SIZE = 1024 * 1024;
const MAX_DEPTH = 64;
const MAX_DIGITS = 100;
const MAX_RESULT_DEPTH = 512;
const CHUNK_LENGTH = 8192;
const STEPS = { visit: 3, value: 12, fraction: 25, container: 20, key: 12, date: 250 };
/** Stands for a whole number that a double cannot hold. No device can know it. */
const LONG = randomUUID();

function parsed(text: string, steps: number, work: Work): unknown {
  // A failing parse is slow, and most plain text shows itself at once.
  if (!/^\s*[[{"\dtfn-]/.test(text)) return text;
  work.spend(steps);
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** The parsed JSON, else the text, else the bytes. */
export function readPayload(bytes: Buffer, work: Work): unknown {
  if (bytes.length > MAX_PAYLOAD_SIZE) throw new Unfit(`the payload is over ${MAX_PAYLOAD_SIZE} bytes`);
  work.spend(bytes.length >> 1);
  const { steps, depth } = measureJson(bytes, MAX_DEPTH);
  if (depth > MAX_DEPTH && isUtf8(bytes)) throw new Unfit(`the payload is nested over ${MAX_DEPTH} deep`);
  const text = bytes.toString();
  if (text.includes('\uFFFD') && !isUtf8(bytes)) return bytes;
  return parsed(text.startsWith('\uFEFF') ? text.slice(1) : text, steps, work);
}

/** In place, since a reviver makes JSON.parse ten times as slow. */
function unmarked(value: unknown, work: Work): unknown {
  work.spend(STEPS.visit);
  if (typeof value === 'string') return value.startsWith(LONG) ? BigInt(value.slice(LONG.length)) : value;
  if (Array.isArray(value)) for (let at = 0; at < value.length; at++) value[at] = unmarked(value[at], work);
  else if (isMap(value)) for (const key of keysOf(value)) value[key] = unmarked(value[key], work);
  return value;
}

/** `value` is what `readPayload` gave. Its whole numbers above 2^53, which that rounds, become exact. */
export function exactly(bytes: Buffer, work: Work, value: unknown): unknown {
  if (typeof value === 'string' || value === bytes) return value;
  const text = bytes.toString().replace(/^\uFEFF/, '');
  const marked = withLongNumbers(text, work, (digits) => {
    if (digits.length > MAX_DIGITS) throw new Unfit('a number in the payload is too long');
    return `"${LONG}${digits}"`;
  });
  if (marked === text) return value;
  spendOnJson(bytes, work);
  return unmarked(JSON.parse(marked), work);
}

function scalarJson(value: unknown, work: Work): string {
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw new Unfit(`JSON has no ${value}`);
    if (!Number.isInteger(value)) work.spend(STEPS.fraction);
  } else if (value instanceof Date) work.spend(STEPS.date);
  if (typeof value === 'bigint' || typeof value === 'number') return String(value);
  if (value instanceof Uint8Array) return `"${Buffer.from(value).toString('base64')}"`;
  if (typeof value === 'object' && value !== null && !(value instanceof Date))
    throw new Unfit('the result has a value that JSON cannot hold');
  return JSON.stringify(value);
}

/** A result may hold the same large value many times, so each character is paid for as it is written. */
function jsonOf(result: unknown, work: Work): string {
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
  const write = (before: string, value: unknown, depth: number): void => {
    if (depth > MAX_RESULT_DEPTH) throw new Unfit(`the result is nested over ${MAX_RESULT_DEPTH} deep`);
    if (Array.isArray(value)) {
      add(`${before}[`, STEPS.container);
      for (let at = 0; at < value.length; at++) write(at === 0 ? '' : ',', value[at], depth + 1);
      json += ']';
    } else if (isMap(value)) {
      const keys = keysOf(value);
      add(`${before}{`, STEPS.container + keys.length * STEPS.key);
      keys.forEach((key, at) => {
        write(`${at === 0 ? '' : ','}${JSON.stringify(key)}:`, value[key], depth + 1);
      });
      json += '}';
    } else add(before + scalarJson(value, work), STEPS.value);
  };
  write('', result, 0);
  return done.length === 0 ? json : Buffer.concat(done).toString() + json;
}

/** Text goes as it is, and anything else as JSON. */
export function textOf(value: unknown, work: Work): string {
  if (value instanceof Date) return value.toISOString();
  if (typeof value !== 'string') return jsonOf(value, work);
  work.spend(value.length);
  return value;
}

export function bytesOf(value: unknown, work: Work): Buffer {
  if (!(value instanceof Uint8Array)) return Buffer.from(textOf(value, work));
  work.spend(value.length);
  return Buffer.from(value);
}
