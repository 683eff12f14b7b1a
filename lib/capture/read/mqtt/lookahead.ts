import { Fifo } from './fifo.js';

const MAX_QUEUED_BYTES = 16 * 1024 * 1024;
const STEP_OVERHEAD = 400;

/** A unit of work. It returns false to wait for more of the capture, which it must not do if `mustDecide` is true. */
export type Step = (mustDecide: boolean) => boolean;

/**
 * A queue of work for all the streams of a capture. When one stream needs to see later segments before it can be
 * read, the work of all other streams queues behind it, so that packets are reported in capture order.
 */
export class Lookahead {
  private readonly waiting = new Fifo<{ step: Step; weight: number }>();
  private weight = 0;

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  /**
   * Runs the step now if possible, and returns whether it did. Otherwise queues it. `size` is the memory that it
   * holds meanwhile.
   */
  add(step: Step, size = 0): boolean {
    if (this.isEmpty && step(false)) return true;
    this.waiting.push({ step, weight: size + STEP_OVERHEAD });
    this.weight += size + STEP_OVERHEAD;
    return false;
  }

  /** Runs an action that never waits, after the steps that are already queued. */
  runInOrder(action: () => void): void {
    this.add(() => {
      action();
      return true;
    });
  }

  /**
   * Runs queued steps until one has to wait. If the queue holds too much memory, the steps must decide without
   * waiting.
   */
  advance(mustDecide = false): void {
    for (let first; (first = this.waiting.first)?.step(mustDecide || this.weight > MAX_QUEUED_BYTES);) {
      this.weight -= first.weight;
      this.waiting.shift();
    }
  }
}
