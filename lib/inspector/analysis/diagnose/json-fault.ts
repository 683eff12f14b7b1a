// Finds where a payload that sets out as JSON stops being it. It runs on every such message, and allocates nothing for
// a sound one.

import { isUtf8 } from 'node:buffer';

export interface JsonFault {
  readonly code: 'json-cut-short' | 'json-ends-in-nul' | 'json-invalid';
  /** The first byte that does not fit, from the payload's start. */
  readonly offset: number;
}

/** Binary data does not look like JSON for this long by chance. */
const MIN_BYTES = 7;
const MAX_BYTES = 64 * 1024;
/** Each level is a bit of one number. */
const MAX_DEPTH = 30;

const byteOf = (character: string): number => character.charCodeAt(0);
const [QUOTE, BACKSLASH, COMMA, COLON, SPACE] = ['"', '\\', ',', ':', ' '].map(byteOf) as [
  number,
  number,
  number,
  number,
  number,
];
/** A square bracket differs from its brace by this bit alone. */
const BRACE_BIT = 0x20;
const OPENING_BRACE = byteOf('{');
const CLOSING_BRACE = byteOf('}');

function tableOf(characters: string): Uint8Array {
  const table = new Uint8Array(256);
  for (const byte of Buffer.from(characters)) table[byte] = 1;
  return table;
}

const BLANK = tableOf(' \t\r\n');
const DIGIT = tableOf('0123456789');
const HEX = tableOf('0123456789abcdefABCDEF');
const ESCAPED = tableOf('"\\/bfnrt');
const [MINUS, PLUS, ZERO, POINT, LETTER_E, LETTER_U] = ['-', '+', '0', '.', 'e', 'u'].map(byteOf);
const WORDS = ['true', 'false', 'null'];

// Each of these returns where its token ends or, as a negative, the first byte that does not fit it.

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
  if (at < 0 || ((bytes[at] ?? 0) | BRACE_BIT) !== LETTER_E) return at;
  return afterDigits(bytes, bytes[at + 1] === MINUS || bytes[at + 1] === PLUS ? at + 2 : at + 1);
}

function afterScalar(bytes: Buffer, start: number): number {
  if (bytes[start] === QUOTE) return afterString(bytes, start);
  for (const word of WORDS) {
    if (bytes[start] !== word.charCodeAt(0)) continue;
    for (let index = 1; index < word.length; index++)
      // A word that is only cut short fails at its end, and another word at its start.
      if (bytes[start + index] !== word.charCodeAt(index))
        return bytes[start + index] ? -start : -(start + index);
    return start + word.length;
  }
  return afterNumber(bytes, start);
}

function afterBlanks(bytes: Buffer, start: number): number {
  let at = start;
  while (BLANK[bytes[at] ?? 0]) at++;
  return at;
}

function afterKey(bytes: Buffer, start: number): number {
  const end = bytes[start] === QUOTE ? afterString(bytes, start) : -start;
  if (end < 0) return end;
  const colon = afterBlanks(bytes, end);
  return bytes[colon] === COLON ? afterBlanks(bytes, colon + 1) : -colon;
}

/** For an object or an array. One that is too deep to follow counts as sound. */
function afterContainer(bytes: Buffer, start: number): number {
  // Under a leading 1, a bit for each open container: set for an object.
  let open = 1;
  for (let at = start; ;) {
    const first = bytes[at] ?? 0;
    const isOpening = (first | BRACE_BIT) === OPENING_BRACE;
    if (isOpening && open >> MAX_DEPTH) return bytes.length;
    if (isOpening) open = (open << 1) | Number(first === OPENING_BRACE);
    at = isOpening ? at + 1 : afterScalar(bytes, at);
    if (at < 0) return at;

    let needsComma = !isOpening;
    while (bytes[(at = afterBlanks(bytes, at))] === (open & 1 ? CLOSING_BRACE : CLOSING_BRACE - BRACE_BIT)) {
      at++;
      if ((open >>= 1) === 1) return at;
      needsComma = true;
    }
    if (needsComma && bytes[at] !== COMMA) return -at;
    if (needsComma) at = afterBlanks(bytes, at + 1);
    if (open & 1) at = afterKey(bytes, at);
    if (at < 0) return at;
  }
}

/** Whether text that fails at `offset` was meant as JSON, and is not a log line or a format of its own. */
function wasMeant(payload: Buffer, offset: number): boolean {
  const text = payload.toString('latin1').trimEnd();
  const hasShape = /":|,/.test(text.slice(0, offset)) || /^\{\s*'[^']*'\s*:/.test(text);
  // eslint-disable-next-line no-control-regex -- binary data has them
  return hasShape && /[\]}]$/.test(text) && !/[\0-\x08\x0e-\x1f]/.test(text);
}

/** Undefined for sound JSON, and for all that was not meant as an object or an array. The payload begins at `start`. */
export function jsonFault(bytes: Buffer, start = 0): JsonFault | undefined {
  const size = bytes.length - start;
  if (size < MIN_BYTES || size > MAX_BYTES || ((bytes[start] ?? 0) | BRACE_BIT) !== OPENING_BRACE)
    return undefined;
  const stop = afterContainer(bytes, start);
  if (stop > 0 && bytes[bytes.length - 1] !== 0) return undefined;

  const whole = bytes.subarray(start);
  const payload = whole.subarray(0, whole.findLastIndex((byte) => byte !== 0) + 1);
  const offset = (stop > 0 ? afterBlanks(bytes, stop) : -stop) - start;
  if (payload.length < MIN_BYTES) return undefined;
  if (offset < payload.length)
    return stop < 0 && isUtf8(payload) && wasMeant(payload, offset)
      ? { code: 'json-invalid', offset }
      : undefined;
  if (stop > 0) return isUtf8(payload) ? { code: 'json-ends-in-nul', offset } : undefined;
  // The cut may fall inside a character.
  const text = payload.toString().replace(/\ufffd$/, '');
  return /":|,/.test(text) && !text.includes('\ufffd') ? { code: 'json-cut-short', offset } : undefined;
}
