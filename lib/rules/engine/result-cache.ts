// Caches what the rules have computed from a payload. The broker sends each subscriber its own copy of a message, and
// without this each copy would be parsed and checked again.

import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { MAX_STEPS, type CostMeter } from '../../payload/cost-meter.js';

/**
 * Caching has a cost of its own, so a payload is added only if a result took enough steps: `atOnce` the first time that
 * the payload is seen, or `whenRepeated` after that.
 */
const MIN_STEPS_TO_CACHE = { whenRepeated: 5000, atOnce: 500_000 };

export interface MeasuredResult {
  readonly steps: number;
  /** Undefined if the computation was stopped at the step limit. */
  readonly result: { readonly value: unknown } | { readonly error: unknown } | undefined;
  /** Set if the result is valid only for this topic. */
  readonly topic?: string | undefined;
}

interface CacheEntry {
  readonly payload: Buffer;
  readonly byTask: WeakMap<object, MeasuredResult>;
}

/**
 * Keyed by the payload's CRC-32, because each subscriber's copy is a different buffer. Memory use is estimated at about
 * one byte for each step.
 */
const entries = new LRUCache<number, CacheEntry>({ max: 256, maxSize: 2 * MAX_STEPS });
/** A small hash table of recent checksums, to notice a payload that comes a second time. */
const seenChecksums = new Uint32Array(1024);
/** A payload shorter than this cannot be in the cache, so its checksum need not be computed. */
let shortestCachedPayload = Infinity;

/** The cached results for one payload. */
export class ResultCache {
  private byTask: CacheEntry['byTask'] | undefined;
  private checksum: number | undefined;
  private isRepeated: boolean | undefined;

  constructor(private readonly payload: Buffer) {
    const entry =
      payload.length < shortestCachedPayload ? undefined : entries.get((this.checksum = crc32(payload)));
    this.byTask = entry?.payload.equals(payload) ? entry.byTask : undefined;
  }

  get(task: object): MeasuredResult | undefined {
    return this.byTask?.get(task);
  }

  set(task: object, measured: MeasuredResult): void {
    if (!this.byTask && measured.steps >= MIN_STEPS_TO_CACHE.whenRepeated) this.admit(measured.steps);
    this.byTask?.set(task, measured);
  }

  private admit(steps: number): void {
    const { payload, checksum = crc32(payload) } = this;
    const slot = checksum % seenChecksums.length;
    this.isRepeated ??= seenChecksums[slot] === checksum;
    this.checksum = seenChecksums[slot] = checksum;
    if (!this.isRepeated && steps < MIN_STEPS_TO_CACHE.atOnce) return;
    this.byTask = new WeakMap();
    shortestCachedPayload = Math.min(shortestCachedPayload, payload.length);
    const size = 4 * payload.length + Math.min(steps, MAX_STEPS);
    entries.set(checksum, { payload: Buffer.from(payload), byTask: this.byTask }, { size });
  }
}

/**
 * Returns a cached value, or throws a cached error. It charges the steps that the computation took, so that a delivery
 * gets the same verdict with or without the cache. Returns undefined if the result must be computed again.
 */
export function replay(
  { steps, result }: MeasuredResult,
  work: CostMeter,
): { readonly value: unknown } | undefined {
  // The computation was stopped at the limit, but more steps are left this time, so it may finish.
  if (!result && work.steps + steps <= MAX_STEPS) return undefined;
  work.spend(steps);
  if (result && 'error' in result) throw result.error;
  return result;
}
