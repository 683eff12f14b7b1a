// Validates topic names. A client may not publish to a topic with a wildcard. Some brokers deliver such topics
// anyway, so in a topic from the broker `+` and `#` are ordinary characters.

import { WireError } from './frame.js';
import { quote } from './quote.js';
import { checkText } from './reader.js';
import { checkedText } from './writer.js';

const PLUS = 0x2b;
const HASH = 0x23;

/** 1 for each byte that needs the full check: NUL, a wildcard, or part of a multi-byte character. */
const NEEDS_FULL_CHECK = Uint8Array.from({ length: 256 }, (_, byte) =>
  byte === 0 || byte === PLUS || byte === HASH || byte >= 0x80 ? 1 : 0,
);

export function hasWildcard(topic: string): boolean {
  return topic.includes('+') || topic.includes('#');
}

/** Throws unless the bytes are a valid topic name. Returns true if they are all ASCII with no wildcard. */
export function checkTopicName(
  buffer: Buffer,
  start: number,
  end: number,
  isFromClient: boolean,
  what = 'topic',
): boolean {
  let needsFullCheck = 0;
  for (let index = start; index < end; index++) needsFullCheck |= NEEDS_FULL_CHECK[buffer[index] ?? 0] ?? 0;
  if (needsFullCheck === 0) return true;

  const bytes = buffer.subarray(start, end);
  checkText(bytes, what);
  if (isFromClient && (bytes.includes(PLUS) || bytes.includes(HASH)))
    throw new WireError(`its ${what} contains a wildcard: ${quote(bytes)}`);
  return false;
}

/** Validates a topic that a hook has set. It may have wildcards only if the `previous` topic had one. */
export function checkedTopicName(value: unknown, previous = '', what = 'topic'): string {
  const topic = checkedText(value, what);
  if (topic === '') throw new WireError(`its ${what} is empty`);
  if (hasWildcard(topic) && !hasWildcard(previous)) throw new WireError(`its ${what} contains a wildcard`);
  return topic;
}

/** Checks and decodes a topic. */
export function readTopicName(buffer: Buffer, start: number, end: number, isFromClient = true): string {
  return buffer.toString(checkTopicName(buffer, start, end, isFromClient) ? 'latin1' : 'utf8', start, end);
}
