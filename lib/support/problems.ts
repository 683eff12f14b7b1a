import { describeError } from './errors.js';

/** Gathers what is broken, so that one run reports all of it. */
export class Problems {
  private readonly lines = new Set<string>();

  add(error: unknown): void {
    for (const line of describeError(error).split('\n')) this.lines.add(line);
  }

  /** What `make` returns, or undefined if it throws. */
  attempt<Made>(make: () => Made): Made | undefined {
    try {
      return make();
    } catch (error) {
      this.add(error);
      return undefined;
    }
  }

  /** One Error, with a line for each problem. */
  throwIfAny(): void {
    if (this.lines.size > 0) throw new Error([...this.lines].join('\n'));
  }
}
