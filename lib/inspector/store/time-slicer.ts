import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

/** In milliseconds. */
const SLICE = { least: 2, most: 25 };

/** The end of the rest that all paced work takes after one long task. */
let restUntil = 0;

/** For a task that cannot be cut. A ping and its answer need two turns, and must not wait for one such task in each. */
export function runThenPause<Result>(task: () => Result): Result {
  const start = performance.now();
  const result = task();
  const end = performance.now();
  if (end - start > SLICE.least) restUntil = end + (end - start);
  return result;
}

/** Cuts long work into slices, between which the proxy relays. */
export class TimeSlicer {
  private sliceEnd = performance.now() + SLICE.least;

  get shouldYield(): boolean {
    const now = performance.now();
    return now >= this.sliceEnd || now < restUntil;
  }

  async yieldToRelay(): Promise<void> {
    const start = performance.now();
    await nextTurn();
    const turn = performance.now() - start;
    for (let left; (left = restUntil - performance.now()) > 0;) await sleep(left);
    // On an overloaded proxy each turn is long, and the shortest slices would crawl.
    this.sliceEnd = performance.now() + Math.min(Math.max(turn / 4, SLICE.least), SLICE.most);
  }
}
