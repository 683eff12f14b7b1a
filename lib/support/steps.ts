// Long-running work is written as a generator, so that the same code can run synchronously or in time slices.

import { setImmediate as nextTurn } from 'node:timers/promises';

const SLICE_MILLISECONDS = 5;

/** Work that may be paused at each `yield`. A step should take no more than a few milliseconds. */
export type Steps<Result> = Generator<undefined, Result, undefined>;

export function runAtOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

/** Lets the event loop run between slices of the work. Resolves to undefined if the work was cancelled. */
export async function runInSlices<Result>(
  steps: Steps<Result>,
  isCancelled: () => boolean,
): Promise<Result | undefined> {
  while (!isCancelled()) {
    const deadline = performance.now() + SLICE_MILLISECONDS;
    do {
      const step = steps.next();
      if (step.done) return step.value;
    } while (performance.now() < deadline);
    await nextTurn();
  }
  return undefined;
}
