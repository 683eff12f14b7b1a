export type JsonFault = 'json-cut-short' | 'json-ends-in-nul';

/** Binary data does not look like JSON for this long by chance. */
const MIN_BYTES = 7;
const MAX_BYTES = 64 * 1024;

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
// A square bracket differs from its brace by this bit alone.
const BRACE_BIT = 0x20;
const OPENING_BRACE = 0x7b;
const CLOSING_BRACE = 0x7d;

/** The quick look, which spares healthy JSON a parse. */
function closesAllBrackets(bytes: Buffer, start: number): boolean {
  let depth = 0;
  let isInString = false;
  for (let at = start; at < bytes.length; at++) {
    const byte = bytes[at] ?? 0;
    if (byte === QUOTE) isInString = !isInString;
    else if (isInString) at += byte === BACKSLASH ? 1 : 0;
    else if ((byte | BRACE_BIT) === OPENING_BRACE) depth++;
    else if ((byte | BRACE_BIT) === CLOSING_BRACE) depth--;
  }
  return depth <= 0;
}

/** Whether the bytes from `start` on are worth `jsonFault`'s time. */
export function isSuspect(bytes: Buffer, start: number): boolean {
  const size = bytes.length - start;
  if (size < MIN_BYTES || size > MAX_BYTES || ((bytes[start] ?? 0) | BRACE_BIT) !== OPENING_BRACE)
    return false;
  return bytes[bytes.length - 1] === 0 || !closesAllBrackets(bytes, start);
}

/** Undefined for whole JSON, and for all that is not JSON up to its last byte. */
export function jsonFault(payload: Buffer): JsonFault | undefined {
  const end = payload.findLastIndex((byte) => byte !== 0) + 1;
  if (end < MIN_BYTES) return undefined;
  let text = '';
  try {
    // As a stream, since the cut may fall inside a character.
    text = new TextDecoder('utf-8', { fatal: true }).decode(payload.subarray(0, end), { stream: true });
    JSON.parse(text);
    return end < payload.length ? 'json-ends-in-nul' : undefined;
  } catch (error) {
    if (!(error instanceof SyntaxError) || !/":|,/.test(text)) return undefined;
    const position = /in JSON at position (\d+)(?: \(.*\))?$/.exec(error.message)?.[1];
    const failsAtEnd = error.message === 'Unexpected end of JSON input' || Number(position) >= text.length;
    return failsAtEnd ? 'json-cut-short' : undefined;
  }
}
