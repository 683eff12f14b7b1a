import { WireError } from './frame.js';
import { checkText } from './reader.js';
import { checkedText } from './writer.js';

const PLUS = 0x2b;
const HASH = 0x23;

/** 1 for each byte that calls for a closer look: NUL, a wildcard, or part of a multi-byte character. */
const SUSPECT = Uint8Array.from({ length: 256 }, (_, byte) =>
  byte === 0 || byte === PLUS || byte === HASH || byte >= 0x80 ? 1 : 0,
);

/** Throws unless the bytes are a topic that may be published to. Returns whether they are all ASCII. */
export function checkTopicName(buffer: Buffer, start: number, end: number, what = 'topic'): boolean {
  let suspect = 0;
  for (let index = start; index < end; index++) suspect |= SUSPECT[buffer[index] ?? 0] ?? 0;
  if (suspect === 0) return true;

  const bytes = buffer.subarray(start, end);
  checkText(bytes, what);
  if (bytes.includes(PLUS) || bytes.includes(HASH)) throw new WireError(`its ${what} contains a wildcard`);
  return false;
}

/** The same rules, for a topic that a hook has set. */
export function checkedTopicName(value: unknown, what = 'topic'): string {
  const topic = checkedText(value, what);
  if (topic === '') throw new WireError(`its ${what} is empty`);
  if (topic.includes('+') || topic.includes('#')) throw new WireError(`its ${what} contains a wildcard`);
  return topic;
}

/** Checks and decodes a topic. */
export function readTopicName(buffer: Buffer, start: number, end: number): string {
  return buffer.toString(checkTopicName(buffer, start, end) ? 'latin1' : 'utf8', start, end);
}
