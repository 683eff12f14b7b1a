// A payload as rules see it, and a rule's result as a payload.

import { isUtf8 } from 'node:buffer';
import { randomUUID } from 'node:crypto';
import { withLongNumbers } from '../../payload/json.js';
import { Unfit } from './pattern.js';

const MAX_SIZE = 1024 * 1024;
const MAX_DEPTH = 64;
const MAX_DIGITS = 100;
const [QUOTE, BACKSLASH] = [0x22, 0x5c];
/** Stands for a whole number that a double cannot hold. No device can know it. */
const LONG = randomUUID();

function isTooDeep(json: Buffer): boolean {
  let [depth, isInText] = [0, false];
  for (let at = 0; at < json.length; at++) {
    const byte = json[at] ?? 0;
    // Brackets and braces differ by one bit.
    const bracket = byte | 0x20;
    if (byte === QUOTE) isInText = !isInText;
    else if (isInText) at += byte === BACKSLASH ? 1 : 0;
    else if (bracket === 0x7d) depth--;
    else if (bracket === 0x7b && ++depth > MAX_DEPTH) return true;
  }
  return false;
}

function parsed(text: string): unknown {
  // A failing parse is slow, and most plain text shows itself at once.
  if (!/^\s*[[{"\dtfn-]/.test(text)) return text;
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** The parsed JSON, else the text, else the bytes. */
export function readPayload(bytes: Buffer): unknown {
  if (bytes.length > MAX_SIZE) throw new Unfit(`the payload is over ${MAX_SIZE} bytes`);
  if (bytes.length > MAX_DEPTH && isTooDeep(bytes) && isUtf8(bytes))
    throw new Unfit(`the payload is nested over ${MAX_DEPTH} deep`);
  const text = bytes.toString();
  if (text.includes('\uFFFD') && !isUtf8(bytes)) return bytes;
  return parsed(text.startsWith('\uFEFF') ? text.slice(1) : text);
}

/** `value` is what `readPayload` gave. Its whole numbers above 2^53, which that rounds, become exact. */
export function exactly(value: unknown, bytes: Buffer): unknown {
  if (typeof value === 'string' || value === bytes) return value;
  const text = bytes.toString().replace(/^\uFEFF/, '');
  const marked = withLongNumbers(text, (digits) => {
    if (digits.length > MAX_DIGITS) throw new Unfit('a number in the payload is too long');
    return `"${LONG}${digits}"`;
  });
  if (marked === text) return value;
  return JSON.parse(marked, (_name, inner: unknown) =>
    typeof inner === 'string' && inner.startsWith(LONG) ? BigInt(inner.slice(LONG.length)) : inner,
  );
}

function jsonOf(value: unknown): string {
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'number' && !Number.isFinite(value)) throw new Unfit(`JSON has no ${value}`);
  if (typeof value !== 'object' || value === null || value instanceof Date) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(jsonOf).join()}]`;
  if (value instanceof Uint8Array) return JSON.stringify(Buffer.from(value).toString('base64'));
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype !== Object.prototype && prototype !== null && !(value instanceof Map))
    throw new Unfit('the result has a value that JSON cannot hold');
  const entries: [unknown, unknown][] = value instanceof Map ? [...value] : Object.entries(value);
  return `{${entries.map(([name, inner]) => `${JSON.stringify(String(name))}:${jsonOf(inner)}`).join()}}`;
}

/** Text goes as it is, and anything else as JSON. */
export function textOf(value: unknown): string {
  if (value instanceof Date) return value.toISOString();
  return typeof value === 'string' ? value : jsonOf(value);
}

export function bytesOf(value: unknown): Buffer {
  return value instanceof Uint8Array ? Buffer.from(value) : Buffer.from(textOf(value));
}
