// The one limit on what a payload can make the proxy compute. docs/payloads.md states it.

/** A step is about what it takes to read one byte. Each task's price in steps stands beside its code. */
export const MAX_STEPS = 10_000_000;

/** Counts the steps that one message costs. It reads no clock, so a message always gets the same verdict. */
export class Work {
  steps = 0;

  constructor(private readonly Failure: new (message: string) => Error = Error) {}

  get isOver(): boolean {
    return this.steps > MAX_STEPS;
  }

  /** Throws once the limit is passed, and on each call after that. Call it before the task wherever its size is known. */
  spend(steps: number): void {
    if ((this.steps += steps) > MAX_STEPS)
      throw new this.Failure(`the message is too costly: it takes over ${MAX_STEPS} steps`);
  }
}
