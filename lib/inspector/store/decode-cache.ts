import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Decoded, type Encoded, MAX_DECODED_SIZE, type PayloadDecoder } from '../../payload/decoder.js';
import { sparkplugTopic } from '../../payload/sparkplug-wire.js';
import { MAX_STEPS, CostMeter } from '../../payload/cost-meter.js';
import { runThenPause } from './time-slicer.js';

export function digestOf(context: readonly unknown[], payload: Buffer): string {
  return createHash('sha256').update(JSON.stringify(context)).update(payload).digest('base64');
}

/** Decodes a message once for all its deliveries and all readers. */
export class DecodeCache {
  /** A step stands for about a byte of memory. */
  private readonly recent = new LRUCache<string, { decoded: Decoded | undefined }>({
    max: 1024,
    maxSize: 2 * MAX_STEPS,
  });

  constructor(private readonly decoder: PayloadDecoder) {}

  /** `at` is the id of the message's entry. */
  decode(message: Encoded, at: number, maxSize = MAX_DECODED_SIZE): Decoded | undefined {
    const { topic, payload, contentType, isShortened } = message;
    if (isShortened) return this.decoder.decode(message, at, maxSize);
    const place = sparkplugTopic(topic);
    const bornAt = place && this.decoder.births.find(place, at)?.at;
    const key = digestOf([topic, contentType, bornAt, maxSize], payload);
    const known = this.recent.get(key);
    if (known) return known.decoded;
    const work = new CostMeter();
    const decoded = runThenPause(() => this.decoder.decode(message, at, maxSize, work));
    this.recent.set(key, { decoded }, { size: decoded && 'value' in decoded ? work.steps + 1 : 1 });
    return decoded;
  }

  isText(message: Encoded): boolean {
    return this.decoder.isText(message);
  }
}
