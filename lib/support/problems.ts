import { describeError } from './errors.js';

/** Collects configuration errors, so that one run reports all of them and not only the first. */
export class Problems {
  private readonly lines = new Set<string>();

  add(error: unknown): void {
    for (const line of describeError(error).split('\n')) this.lines.add(line);
  }

  /** Returns the result of `action`. If it throws, records the error and returns undefined. */
  attempt<Result>(action: () => Result): Result | undefined {
    try {
      return action();
    } catch (error) {
      this.add(error);
      return undefined;
    }
  }

  /** Throws one Error with a line for each problem, if there are any. */
  throwIfAny(): void {
    if (this.lines.size > 0) throw new Error([...this.lines].join('\n'));
  }
}
