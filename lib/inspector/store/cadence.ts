/** Messages sent within this time of the start of a report belong to that report. */
const BURST_MS = 500;
const MIN_SILENCE_MS = 5000;
const MIN_GAPS = 4;
const MISSED_REPORTS = 3;
/** A report is late if its gap is this many times longer than the longest so far. */
const LATE_FACTOR = 2.5;
/** A run of this many intervals is established, however uneven it is. */
const LONG_RUN = 10;

/**
 * Measures how regularly a device publishes, across its connections, to detect that it has stopped. A "report" is a
 * message or a burst of messages. The interval is the longest gap, so extra messages between reports do not shorten it.
 */
export class Cadence {
  /** When the device last published. */
  last = -Infinity;
  lastReportAt = -Infinity;
  /** The longest gap between reports in the current run, in milliseconds. Late reports do not count. */
  interval = 0;
  /** The number of gaps in the current run, and their sum. */
  gaps = 0;
  span = 0;
  /** The sum of the gaps before the late reports of the current run. */
  lateSpan = 0;
  /** The number of reconnects in the current run. */
  reconnects = 0;

  /** `knownSince` is when the device connected. */
  constructor(public knownSince: number) {}

  /** Whether the device makes a new connection for most reports, so that it is expected to report while away. */
  get connectsToReport(): boolean {
    return this.gaps >= MIN_GAPS && this.reconnects > this.gaps / 2;
  }

  add(time: number): void {
    this.last = time;
    const gap = time - this.lastReportAt;
    if (gap < BURST_MS) return;
    this.lastReportAt = time;
    if (gap === Infinity) return;
    if (gap <= LATE_FACTOR * this.interval) {
      this.gaps++;
      this.span += gap;
      this.interval = Math.max(this.interval, gap);
    } else if (this.gaps >= MIN_GAPS && this.tolerates(gap)) {
      this.lateSpan += gap;
    } else {
      Object.assign(this, { interval: gap, gaps: 1, span: gap, lateSpan: 0, reconnects: 0 });
    }
  }

  /** Carries on the run of the device's previous connection, unless a long absence has ended that run. */
  continueFrom(earlier: Cadence): void {
    const { last, knownSince } = this;
    if (earlier.gaps >= MIN_GAPS && !earlier.tolerates(knownSince - earlier.last)) return;
    Object.assign(this, earlier).reconnects++;
    // A client may publish before its CONNACK.
    if (last > this.last) this.add(last);
  }

  /** Whether the device reported regularly, and has now missed several reports. `since` is when it last connected. */
  hasStopped(now: number, since: number): boolean {
    const { interval, gaps, span } = this;
    if (gaps < MIN_GAPS || now - since < interval) return false;
    if (now - this.last < Math.max(MISSED_REPORTS * interval, MIN_SILENCE_MS)) return false;
    const isSteady = span / gaps >= interval / MISSED_REPORTS || span >= LONG_RUN * interval;
    // A dimmer that is turned for a few seconds also publishes evenly. To exclude it, the run must cover half of the
    // time for which the device has been watched, or a minute.
    const watched = this.lastReportAt - this.knownSince - this.lateSpan;
    return isSteady && span >= Math.min(watched / 2, 60_000);
  }

  private tolerates(lateGap: number): boolean {
    return this.lateSpan + lateGap <= Math.max(LONG_RUN * this.interval, this.span);
  }
}
