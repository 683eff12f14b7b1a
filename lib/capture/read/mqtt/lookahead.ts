import { Fifo } from './fifo.js';

const MAX_WEIGHT = 16 * 1024 * 1024;
const STEP_OVERHEAD = 400;

/** Returns false to wait for more of the capture, which it may not if `isLastCall`. */
export type Step = (isLastCall: boolean) => boolean;

/** Lets one stream look ahead before it is read. All others wait behind it, so that packets keep their order. */
export class Lookahead {
  private readonly waiting = new Fifo<{ step: Step; weight: number }>();
  private weight = 0;

  get isEmpty(): boolean {
    return this.waiting.size === 0;
  }

  /** Returns whether the step was done at once. `size` is what it holds while it waits. */
  add(step: Step, size = 0): boolean {
    if (this.isEmpty && step(false)) return true;
    this.waiting.push({ step, weight: size + STEP_OVERHEAD });
    this.weight += size + STEP_OVERHEAD;
    return false;
  }

  /** For what never waits by itself. */
  inTurn(action: () => void): void {
    this.add(() => {
      action();
      return true;
    });
  }

  advance(isLastCall = false): void {
    for (let first; (first = this.waiting.first)?.step(isLastCall || this.weight > MAX_WEIGHT);) {
      this.weight -= first.weight;
      this.waiting.shift();
    }
  }
}
