/** Messages sent within this time of the start of a report belong to that report. */
const BURST_MS = 500;
const MIN_SILENCE_MS = 5000;
const MIN_GAPS = 4;
const MISSED_REPORTS = 3;
/** A gap this many times longer than the longest so far restarts the measurement. */
const RESET_FACTOR = 2.5;

/**
 * Measures how regularly a client publishes, to detect a device that has stopped reporting. A "report" is a message
 * or a burst of messages. The interval is the longest gap, so extra messages between reports do not shorten it.
 */
export class Cadence {
  /** When the client last published. */
  last = -Infinity;
  /** The longest gap between reports in the current run, in milliseconds. */
  interval = 0;
  private lastReportAt = -Infinity;
  /** When the current run of reports began. */
  private runStartAt = 0;
  /** The number of gaps between reports in the current run. */
  private gaps = 0;

  add(time: number): void {
    this.last = time;
    const gap = time - this.lastReportAt;
    if (gap < BURST_MS) return;
    if (gap > RESET_FACTOR * this.interval) {
      const isFirst = gap === Infinity;
      this.runStartAt = isFirst ? time : this.lastReportAt;
      this.gaps = isFirst ? 0 : 1;
      this.interval = isFirst ? 0 : gap;
    } else {
      this.gaps++;
      this.interval = Math.max(this.interval, gap);
    }
    this.lastReportAt = time;
  }

  /** Whether the client reported regularly and has now missed several reports. `since` is when it connected. */
  hasStopped(now: number, since: number): boolean {
    const { interval, gaps } = this;
    if (gaps < MIN_GAPS || now - this.last < Math.max(MISSED_REPORTS * interval, MIN_SILENCE_MS))
      return false;
    const span = this.lastReportAt - this.runStartAt;
    const isEven = span >= (gaps * interval) / 1.5;
    // A dimmer that is turned for a few seconds also publishes evenly. To exclude it, the run must cover half of
    // the connection up to the last report, or a minute.
    const isEstablished = span >= (this.lastReportAt - since) / 2 || span >= 60_000;
    return isEstablished && (isEven || span >= 10 * interval);
  }
}
