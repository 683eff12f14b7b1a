// The limit on how much computation one payload can cause. docs/payloads.md documents it.

/** A step is roughly the cost of reading one byte. Each operation's cost in steps is defined next to its code. */
export const MAX_STEPS = 10_000_000;

/** Counts the steps that one message costs. It uses no clock, so the same message always passes or always fails. */
export class CostMeter {
  steps = 0;

  constructor(private readonly Failure: new (message: string) => Error = Error) {}

  get isOver(): boolean {
    return this.steps > MAX_STEPS;
  }

  /**
   * Throws once the limit is exceeded, and on every later call. If an operation's size is known, call this before
   * it runs.
   */
  spend(steps: number): void {
    if ((this.steps += steps) > MAX_STEPS)
      throw new this.Failure(`the message is too costly: it takes over ${MAX_STEPS} steps`);
  }
}
