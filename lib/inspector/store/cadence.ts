/** Messages this close together are one report. In milliseconds, like the others. */
const BURST = 500;
const MIN_SILENCE = 5000;
const MIN_GAPS = 4;
const MISSED_REPORTS = 3;
/** A gap so much longer than all before it starts a new rhythm. */
const BREAK = 2.5;

/** The rhythm in which a client publishes. Extra messages between its reports do not disturb it. */
export class Cadence {
  /** When it last published. */
  last = -Infinity;
  /** The longest gap between its reports. */
  interval = 0;
  private report = -Infinity;
  private start = 0;
  private gaps = 0;

  add(time: number): void {
    this.last = time;
    const gap = time - this.report;
    if (gap < BURST) return;
    if (gap > BREAK * this.interval) {
      const isFirst = gap === Infinity;
      this.start = isFirst ? time : this.report;
      this.gaps = isFirst ? 0 : 1;
      this.interval = isFirst ? 0 : gap;
    } else {
      this.gaps++;
      this.interval = Math.max(this.interval, gap);
    }
    this.report = time;
  }

  /** Whether it was steady, and has now missed several reports. `since` is when its connection began. */
  hasStopped(now: number, since: number): boolean {
    const { interval, gaps } = this;
    if (gaps < MIN_GAPS || now - this.last < Math.max(MISSED_REPORTS * interval, MIN_SILENCE)) return false;
    const span = this.report - this.start;
    const isEven = span >= (gaps * interval) / 1.5;
    // A dimmer that is turned for some seconds is even too, but only for a small part of its connection.
    const isHabit = span >= (this.report - since) / 2 || span >= 60_000;
    return isHabit && (isEven || span >= 10 * interval);
  }
}
