const SECONDS = 120;
/** The extra slot is for the current second, which is incomplete. */
const SLOTS = SECONDS + 1;

/** Counts events per second for the last two minutes, in a ring buffer. */
export class Timeline {
  private readonly counts = new Float64Array(SLOTS);
  /** The Unix second that each slot belongs to, so that a stale slot reads as zero. */
  private readonly seconds = new Float64Array(SLOTS);

  add(time: number): void {
    const second = Math.floor(time / 1000);
    const slot = second % SLOTS;
    this.counts[slot] = this.countIn(second) + 1;
    this.seconds[slot] = second;
  }

  /** The counts of the complete seconds before `time`, oldest first. */
  before(time: number): number[] {
    const first = Math.floor(time / 1000) - SECONDS;
    return Array.from({ length: SECONDS }, (_, index) => this.countIn(first + index));
  }

  private countIn(second: number): number {
    const slot = second % SLOTS;
    return this.seconds[slot] === second ? (this.counts[slot] ?? 0) : 0;
  }
}
