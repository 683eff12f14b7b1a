// What the rules have worked out about one payload, so that its deliveries need not each do it again.

import { LRUCache } from 'lru-cache';
import { MAX_STEPS, type Work } from '../../payload/work.js';

/** Below this, it costs less to work something out again than to keep it. */
const STEPS_WORTH_KEEPING = 4000;

export interface Outcome {
  readonly steps: number;
  /** Absent if it was too costly. */
  readonly result: { readonly value: unknown } | { readonly error: unknown } | undefined;
  /** Set if it holds for this topic alone. */
  readonly topic?: string | undefined;
}

/** By the bytes, since each subscriber's copy comes on its own connection. A step stands for about a byte of memory. */
const byPayload = new LRUCache<string, WeakMap<object, Outcome>>({ max: 256, maxSize: 2 * MAX_STEPS });

export class Outcomes {
  private byTask: WeakMap<object, Outcome> | undefined;

  constructor(private readonly payload: Buffer) {
    this.byTask = byPayload.size > 0 ? byPayload.get(payload.toString('latin1')) : undefined;
  }

  find(task: object): Outcome | undefined {
    return this.byTask?.get(task);
  }

  keep(task: object, outcome: Outcome): void {
    if (!this.byTask && outcome.steps >= STEPS_WORTH_KEEPING) {
      this.byTask = new WeakMap();
      byPayload.set(this.payload.toString('latin1'), this.byTask, {
        size: 4 * this.payload.length + Math.min(outcome.steps, MAX_STEPS),
      });
    }
    this.byTask?.set(task, outcome);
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
