// Finds the first syntax error in a payload that starts like JSON. This runs for every such message, so it
// scans the bytes itself and allocates nothing if they are valid.

import { isUtf8 } from 'node:buffer';

export interface JsonFault {
  readonly code: 'json-cut-short' | 'json-ends-in-nul' | 'json-invalid';
  /** The offset of the first invalid byte, from the start of the payload. */
  readonly offset: number;
}

/** Shorter payloads are ignored, because a few bytes of binary data can look like JSON by chance. */
const MIN_BYTES = 7;
const MAX_BYTES = 64 * 1024;
/** The open containers are tracked as the bits of one 32-bit integer, which limits the depth. */
const MAX_DEPTH = 30;

const byteOf = (character: string): number => character.charCodeAt(0);
const QUOTE = byteOf('"');
const BACKSLASH = byteOf('\\');
const COMMA = byteOf(',');
const COLON = byteOf(':');
const SPACE = byteOf(' ');
/** Setting this ASCII bit turns `[` into `{`, `]` into `}`, and `E` into `e`. */
const CASE_BIT = 0x20;
const OPENING_BRACE = byteOf('{');
const CLOSING_BRACE = byteOf('}');

function tableOf(characters: string): Uint8Array {
  const table = new Uint8Array(256);
  for (const byte of Buffer.from(characters)) table[byte] = 1;
  return table;
}

const WHITESPACE = tableOf(' \t\r\n');
const DIGIT = tableOf('0123456789');
const HEX = tableOf('0123456789abcdefABCDEF');
const ESCAPED = tableOf('"\\/bfnrt');
const MINUS = byteOf('-');
const PLUS = byteOf('+');
const ZERO = byteOf('0');
const POINT = byteOf('.');
const LETTER_E = byteOf('e');
const LETTER_U = byteOf('u');
const LITERALS = ['true', 'false', 'null'];

// Each `after…` function returns the offset just past its token. On an error, it returns the negated offset
// of the first invalid byte.

function afterString(bytes: Buffer, start: number): number {
  for (let at = start + 1; ; at++) {
    const byte = bytes[at] ?? 0;
    if (byte === QUOTE) return at + 1;
    if (byte < SPACE) return -at;
    if (byte !== BACKSLASH) continue;
    if (bytes[++at] === LETTER_U) {
      for (const last = at + 4; at < last;) if (!HEX[bytes[++at] ?? 0]) return -at;
    } else if (!ESCAPED[bytes[at] ?? 0]) return -at;
  }
}

function afterDigits(bytes: Buffer, start: number): number {
  let at = start;
  while (DIGIT[bytes[at] ?? 0]) at++;
  return at === start ? -at : at;
}

function afterNumber(bytes: Buffer, start: number): number {
  let at = bytes[start] === MINUS ? start + 1 : start;
  at = bytes[at] === ZERO ? at + 1 : afterDigits(bytes, at);
  if (at > 0 && bytes[at] === POINT) at = afterDigits(bytes, at + 1);
  if (at < 0 || ((bytes[at] ?? 0) | CASE_BIT) !== LETTER_E) return at;
  return afterDigits(bytes, bytes[at + 1] === MINUS || bytes[at + 1] === PLUS ? at + 2 : at + 1);
}

function afterScalar(bytes: Buffer, start: number): number {
  if (bytes[start] === QUOTE) return afterString(bytes, start);
  for (const word of LITERALS) {
    if (bytes[start] !== word.charCodeAt(0)) continue;
    for (let index = 1; index < word.length; index++)
      // A truncated literal is reported where it ends. A different word, such as `nan`, is reported where it
      // starts.
      if (bytes[start + index] !== word.charCodeAt(index))
        return bytes[start + index] ? -start : -(start + index);
    return start + word.length;
  }
  return afterNumber(bytes, start);
}

function afterWhitespace(bytes: Buffer, start: number): number {
  let at = start;
  while (WHITESPACE[bytes[at] ?? 0]) at++;
  return at;
}

function afterKey(bytes: Buffer, start: number): number {
  const end = bytes[start] === QUOTE ? afterString(bytes, start) : -start;
  if (end < 0) return end;
  const colon = afterWhitespace(bytes, end);
  return bytes[colon] === COLON ? afterWhitespace(bytes, colon + 1) : -colon;
}

/** Scans an object or an array without recursion. One that is nested too deeply is treated as valid. */
function afterContainer(bytes: Buffer, start: number): number {
  // A stack of bits below a leading 1, with one bit for each open container: 1 for an object, 0 for an array.
  let open = 1;
  for (let at = start; ;) {
    const first = bytes[at] ?? 0;
    const isOpening = (first | CASE_BIT) === OPENING_BRACE;
    if (isOpening && open >> MAX_DEPTH) return bytes.length;
    if (isOpening) open = (open << 1) | Number(first === OPENING_BRACE);
    at = isOpening ? at + 1 : afterScalar(bytes, at);
    if (at < 0) return at;

    let needsComma = !isOpening;
    while (
      bytes[(at = afterWhitespace(bytes, at))] === (open & 1 ? CLOSING_BRACE : CLOSING_BRACE - CASE_BIT)
    ) {
      at++;
      if ((open >>= 1) === 1) return at;
      needsComma = true;
    }
    if (needsComma && bytes[at] !== COMMA) return -at;
    if (needsComma) at = afterWhitespace(bytes, at + 1);
    if (open & 1) at = afterKey(bytes, at);
    if (at < 0) return at;
  }
}

/** Whether text with an error at `offset` was meant to be JSON, rather than a log line or a custom format. */
function looksLikeJson(payload: Buffer, offset: number): boolean {
  const text = payload.toString('latin1').trimEnd();
  const hasShape = /":|,/.test(text.slice(0, offset)) || /^\{\s*'[^']*'\s*:/.test(text);
  // eslint-disable-next-line no-control-regex -- control characters indicate binary data
  return hasShape && /[\]}]$/.test(text) && !/[\0-\x08\x0e-\x1f]/.test(text);
}

/**
 * Checks the payload that begins at `start`. Returns undefined for valid JSON, and for anything that was not
 * meant to be a JSON object or array.
 */
export function jsonFault(bytes: Buffer, start = 0): JsonFault | undefined {
  const size = bytes.length - start;
  if (size < MIN_BYTES || size > MAX_BYTES || ((bytes[start] ?? 0) | CASE_BIT) !== OPENING_BRACE)
    return undefined;
  const stop = afterContainer(bytes, start);
  if (stop > 0 && bytes[bytes.length - 1] !== 0) return undefined;

  // The JSON is invalid or ends in a NUL byte. Strip any trailing NULs, then classify the error.
  const whole = bytes.subarray(start);
  const payload = whole.subarray(0, whole.findLastIndex((byte) => byte !== 0) + 1);
  const offset = (stop > 0 ? afterWhitespace(bytes, stop) : -stop) - start;
  if (payload.length < MIN_BYTES) return undefined;
  if (offset < payload.length)
    return stop < 0 && isUtf8(payload) && looksLikeJson(payload, offset)
      ? { code: 'json-invalid', offset }
      : undefined;
  if (stop > 0) return isUtf8(payload) ? { code: 'json-ends-in-nul', offset } : undefined;
  // The payload is truncated, possibly in the middle of a UTF-8 character.
  const text = payload.toString().replace(/\ufffd$/, '');
  return /":|,/.test(text) && !text.includes('\ufffd') ? { code: 'json-cut-short', offset } : undefined;
}
