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

const CACHE_SLOTS = 8192;
const MAX_CACHED_LENGTH = 192;
const recent = new Array<string>(CACHE_SLOTS).fill('');

/** Checks and decodes a topic. Devices repeat their topics, and finding one costs less than making a string. */
export function readTopicName(buffer: Buffer, start: number, end: number): string {
  let hash = 0;
  for (let index = start; index < end; index++) hash = (Math.imul(hash, 31) + (buffer[index] ?? 0)) | 0;
  const slot = hash & (CACHE_SLOTS - 1);
  const known = recent[slot] ?? '';
  if (spells(known, buffer, start, end)) return known;

  if (!checkTopicName(buffer, start, end)) return buffer.toString('utf8', start, end);
  const topic = buffer.toString('latin1', start, end);
  if (topic.length <= MAX_CACHED_LENGTH) recent[slot] = topic;
  return topic;
}

function spells(ascii: string, buffer: Buffer, start: number, end: number): boolean {
  if (ascii.length !== end - start) return false;
  for (let index = 0; index < ascii.length; index++) {
    if (ascii.charCodeAt(index) !== buffer[start + index]) return false;
  }
  return true;
}
