import { hasWildcard, readTopicName } from './topic-name.js';

const SLOT_BITS = 13;
const WORDS_PER_SLOT = 32;
/**
 * A slot's first 32-bit word is the topic's length, and the rest are its bytes. The last word may overlap the
 * previous one.
 */
const MAX_CACHED_LENGTH = 4 * (WORDS_PER_SLOT - 1);
/** Only every 16th miss is cached. A repeated topic soon gets in, but a stream of unique topics evicts little. */
const MISSES_PER_ADMISSION = 16;

/**
 * A direct-mapped cache in front of `readTopicName`. Each slot holds one topic, with its bytes as 32-bit words so
 * that four are compared at a time. Without it, a pipelined message costs 1.5 times the CPU with a hook, and twice
 * the CPU with an ACL.
 */
export class TopicCache {
  private readonly topics = new Array<string>(2 ** SLOT_BITS).fill('');
  private readonly topicWords = new Int32Array(2 ** SLOT_BITS * WORDS_PER_SLOT);
  /** Scratch space for the words of the topic being looked up. */
  private readonly words = new Int32Array(WORDS_PER_SLOT);
  private viewedBuffer: Buffer | undefined;
  private view: DataView = new DataView(new ArrayBuffer(0));
  private missesToAdmission = 0;

  read(buffer: Buffer, start: number, end: number, isFromClient = true): string {
    const length = end - start;
    if (length < 4 || length > MAX_CACHED_LENGTH) return readTopicName(buffer, start, end, isFromClient);
    if (buffer !== this.viewedBuffer) {
      this.viewedBuffer = buffer;
      this.view = new DataView(buffer.buffer, buffer.byteOffset, buffer.length);
    }
    const { view, words, topicWords } = this;

    let hash = (words[0] = length);
    let count = 1;
    for (let at = start; at < end; at += 4) {
      const word = (words[count++] = view.getInt32(Math.min(at, end - 4), true));
      hash = Math.imul(hash ^ (hash >>> 15) ^ word, 0x9e3779b1);
    }
    const slot = hash >>> (32 - SLOT_BITS);
    const base = slot * WORDS_PER_SLOT;
    let matching = 0;
    while (matching < count && topicWords[base + matching] === words[matching]) matching++;
    if (matching === count) return this.topics[slot] ?? '';

    const topic = readTopicName(buffer, start, end, isFromClient);
    // A topic with a wildcard is never cached, because it is valid only from the broker.
    if (--this.missesToAdmission > 0 || hasWildcard(topic)) return topic;
    this.missesToAdmission = MISSES_PER_ADMISSION;
    this.topics[slot] = topic;
    for (let index = 0; index < count; index++) topicWords[base + index] = words[index] ?? 0;
    return topic;
  }
}
