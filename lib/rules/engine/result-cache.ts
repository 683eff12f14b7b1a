// What the rules have worked out about one payload, so that its deliveries need not each do it again.

import { crc32 } from 'node:zlib';
import { LRUCache } from 'lru-cache';
import { MAX_STEPS, type Work } from '../../payload/work.js';

/** Keeping costs time too. So little work is never kept, and middling work only when its payload comes a second time. */
const WORTH_KEEPING = { whenRepeated: 5000, atOnce: 500_000 };

export interface Outcome {
  readonly steps: number;
  /** Absent if it was too costly. */
  readonly result: { readonly value: unknown } | { readonly error: unknown } | undefined;
  /** Set if it holds for this topic alone. */
  readonly topic?: string | undefined;
}

interface Kept {
  readonly payload: Buffer;
  readonly byTask: WeakMap<object, Outcome>;
}

/** By the payload's checksum, since each subscriber's copy comes on its own connection. A step stands for about a byte. */
const kept = new LRUCache<number, Kept>({ max: 256, maxSize: 2 * MAX_STEPS });
const seenChecksums = new Uint32Array(1024);
let smallestKept = Infinity;

export class Outcomes {
  private byTask: Kept['byTask'] | undefined;
  private checksum: number | undefined;
  private isRepeated: boolean | undefined;

  constructor(private readonly payload: Buffer) {
    const known = payload.length < smallestKept ? undefined : kept.get((this.checksum = crc32(payload)));
    this.byTask = known?.payload.equals(payload) ? known.byTask : undefined;
  }

  find(task: object): Outcome | undefined {
    return this.byTask?.get(task);
  }

  keep(task: object, outcome: Outcome): void {
    if (!this.byTask && outcome.steps >= WORTH_KEEPING.whenRepeated) this.admit(outcome.steps);
    this.byTask?.set(task, outcome);
  }

  private admit(steps: number): void {
    const { payload, checksum = crc32(payload) } = this;
    const slot = checksum % seenChecksums.length;
    this.isRepeated ??= seenChecksums[slot] === checksum;
    this.checksum = seenChecksums[slot] = checksum;
    if (!this.isRepeated && steps < WORTH_KEEPING.atOnce) return;
    this.byTask = new WeakMap();
    smallestKept = Math.min(smallestKept, payload.length);
    const size = 4 * payload.length + Math.min(steps, MAX_STEPS);
    kept.set(checksum, { payload: Buffer.from(payload), byTask: this.byTask }, { size });
  }
}

/** Charges what it took, so that each delivery gets the first one's verdict. Undefined if it must be worked out again. */
export function replay({ steps, result }: Outcome, work: Work): { readonly value: unknown } | undefined {
  // With more steps left than last time, it may now come to an end.
  if (!result && work.steps + steps <= MAX_STEPS) return undefined;
  work.spend(steps);
  if (result && 'error' in result) throw result.error;
  return result;
}
