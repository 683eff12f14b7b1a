import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Decoded, type Encoded, MAX_DECODED_SIZE, type PayloadDecoder } from '../../payload/decoder.js';
import { sparkplugTopic } from '../../payload/sparkplug-wire.js';
import { MAX_STEPS, CostMeter } from '../../payload/cost-meter.js';
import { runThenPause } from './time-slicer.js';

export function digestOf(context: readonly unknown[], payload: Buffer): string {
  return createHash('sha256').update(JSON.stringify(context)).update(payload).digest('base64');
}

/**
 * Caches decoded payloads by content, so that a message is decoded once for all its deliveries and all API
 * requests.
 */
export class DecodeCache {
  /** An entry's size is the number of steps that its decoding took. One step produces about one byte. */
  private readonly cache = new LRUCache<string, { decoded: Decoded | undefined }>({
    max: 1024,
    maxSize: 2 * MAX_STEPS,
  });

  constructor(private readonly decoder: PayloadDecoder) {}

  /** `entryId` places the message in the history, which selects the Sparkplug birth that gives its metrics' names. */
  decode(message: Encoded, entryId: number, maxSize = MAX_DECODED_SIZE): Decoded | undefined {
    const { topic, payload, contentType, isShortened } = message;
    if (isShortened) return this.decoder.decode(message, entryId, maxSize);
    const sparkplug = sparkplugTopic(topic);
    const birthId = sparkplug && this.decoder.births.find(sparkplug, entryId)?.at;
    const key = digestOf([topic, contentType, birthId, maxSize], payload);
    const cached = this.cache.get(key);
    if (cached) return cached.decoded;
    const meter = new CostMeter();
    const decoded = runThenPause(() => this.decoder.decode(message, entryId, maxSize, meter));
    this.cache.set(key, { decoded }, { size: decoded && 'value' in decoded ? meter.steps + 1 : 1 });
    return decoded;
  }

  isText(message: Encoded): boolean {
    return this.decoder.isText(message);
  }
}
