const WINDOW_MS = 10_000;
const MIN_SPAN_MS = 1000;
const MIN_SILENCE_MS = 5000;

/**
 * Counts events, and gives their rate over a span that covers the previous window and the current one. A window
 * ends at the first event after `WINDOW_MS`. The span thus starts and ends on an event, so a sensor that reports
 * once a minute shows a steady rate too.
 */
export class Rate {
  count = 0;
  first = 0;
  private last = 0;
  private spanStart = 0;
  private countAtSpanStart = 1;
  private windowStart = 0;
  private countAtWindowStart = 1;

  add(time: number): void {
    if (++this.count === 1) this.first = this.spanStart = this.windowStart = time;
    this.last = time;
    if (time - this.windowStart < WINDOW_MS) return;
    this.spanStart = this.windowStart;
    this.countAtSpanStart = this.countAtWindowStart;
    this.windowStart = time;
    this.countAtWindowStart = this.count;
  }

  /** Returns zero after a silence of three average intervals, or of `MIN_SILENCE_MS` if that is longer. */
  perSecond(now: number): number {
    const events = this.count - this.countAtSpanStart;
    if (events <= 0) return 0;
    const interval = Math.max(this.last - this.spanStart, MIN_SPAN_MS) / events;
    return now - this.last > Math.max(3 * interval, MIN_SILENCE_MS) ? 0 : 1000 / interval;
  }
}
