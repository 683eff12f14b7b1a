import { setImmediate as nextTurn } from 'node:timers/promises';

/** In milliseconds. */
const SLICE = { least: 2, most: 25 };

/** Cuts a reader's long work into slices, between which the proxy relays. */
export class Pace {
  private sliceEnd = performance.now() + SLICE.least;

  get isDue(): boolean {
    return performance.now() >= this.sliceEnd;
  }

  async giveWay(): Promise<void> {
    const start = performance.now();
    await nextTurn();
    const now = performance.now();
    // On an overloaded proxy each turn is long, and the shortest slices would crawl.
    this.sliceEnd = now + Math.min(Math.max((now - start) / 4, SLICE.least), SLICE.most);
  }
}
