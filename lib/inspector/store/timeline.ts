const SECONDS = 120;
/** One more, for the second that is still being counted. */
const SLOTS = SECONDS + 1;

/** Counts events for each of the last seconds. */
export class Timeline {
  private readonly counts = new Float64Array(SLOTS);
  /** Which second each slot counts. */
  private readonly seconds = new Float64Array(SLOTS);

  add(time: number): void {
    const second = Math.floor(time / 1000);
    const slot = second % SLOTS;
    this.counts[slot] = this.countIn(second) + 1;
    this.seconds[slot] = second;
  }

  /** The whole seconds before `time`, oldest first. */
  before(time: number): number[] {
    const first = Math.floor(time / 1000) - SECONDS;
    return Array.from({ length: SECONDS }, (_, index) => this.countIn(first + index));
  }

  private countIn(second: number): number {
    const slot = second % SLOTS;
    return this.seconds[slot] === second ? (this.counts[slot] ?? 0) : 0;
  }
}
