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

function decodeTopicName(buffer: Buffer, start: number, end: number): string {
  return buffer.toString(checkTopicName(buffer, start, end) ? 'latin1' : 'utf8', start, end);
}

// Devices repeat their topics, and finding one again costs a fraction of checking it and making a string.
// The cache holds one topic for each hash, with its bytes as words, so that four are compared at a time.

const SLOT_BITS = 13;
const WORDS_PER_SLOT = 32;
/** A slot's first word is the length, and its last may overlap the one before. */
const MAX_CACHED_LENGTH = 4 * (WORDS_PER_SLOT - 1);
/** A topic that repeats gets in soon, and a stream of new ones does not churn the cache. */
const ADMISSION_CHANCE = 1 / 16;

const cachedTopics = new Array<string>(2 ** SLOT_BITS).fill('');
const cachedWords = new Int32Array(2 ** SLOT_BITS * WORDS_PER_SLOT);
const words = new Int32Array(WORDS_PER_SLOT);
let viewed: Buffer | undefined;
let view: DataView = new DataView(new ArrayBuffer(0));

/** Checks and decodes a topic. */
export function readTopicName(buffer: Buffer, start: number, end: number): string {
  const length = end - start;
  if (length < 4 || length > MAX_CACHED_LENGTH) return decodeTopicName(buffer, start, end);
  if (buffer !== viewed) view = new DataView((viewed = buffer).buffer, buffer.byteOffset, buffer.length);

  let hash = (words[0] = length);
  let count = 1;
  for (let at = start; at < end; at += 4) {
    const word = (words[count++] = view.getInt32(Math.min(at, end - 4), true));
    hash = Math.imul(hash ^ (hash >>> 15) ^ word, 0x9e3779b1);
  }
  const slot = hash >>> (32 - SLOT_BITS);
  const base = slot * WORDS_PER_SLOT;
  let same = 0;
  while (same < count && cachedWords[base + same] === words[same]) same++;
  if (same === count) return cachedTopics[slot] ?? '';

  const topic = decodeTopicName(buffer, start, end);
  if (Math.random() >= ADMISSION_CHANCE) return topic;
  cachedTopics[slot] = topic;
  for (let index = 0; index < count; index++) cachedWords[base + index] = words[index] ?? 0;
  return topic;
}
