// Keeps the inspector's long computations from delaying the relay, which runs on the same event loop.

import { setImmediate as nextLoopIteration, setTimeout as sleep } from 'node:timers/promises';

const SLICE_MS = { min: 2, max: 25 };

/** All time-sliced work is paused until this time. See `runThenPause`. */
let pauseUntil = 0;

/**
 * Runs a task that cannot be sliced. If it outlasts a slice, all time-sliced work then pauses for as long as it
 * took. A ping and its response need two iterations of the event loop, and must not wait for such a task in both.
 */
export function runThenPause<Result>(task: () => Result): Result {
  const start = performance.now();
  const result = task();
  const end = performance.now();
  if (end - start > SLICE_MS.min) pauseUntil = end + (end - start);
  return result;
}

/** Splits a long loop into time slices. The loop checks `shouldYield`, and awaits `yieldToRelay` when it is true. */
export class TimeSlicer {
  private sliceEnd = performance.now() + SLICE_MS.min;

  get shouldYield(): boolean {
    const now = performance.now();
    return now >= this.sliceEnd || now < pauseUntil;
  }

  async yieldToRelay(): Promise<void> {
    const start = performance.now();
    await nextLoopIteration();
    const loopLag = performance.now() - start;
    for (let remaining; (remaining = pauseUntil - performance.now()) > 0;) await sleep(remaining);
    // On an overloaded proxy each iteration of the event loop is long. Slices grow with it, or the work would
    // barely advance.
    this.sliceEnd = performance.now() + Math.min(Math.max(loopLag / 4, SLICE_MS.min), SLICE_MS.max);
  }
}
