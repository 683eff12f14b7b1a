const WINDOW = 10_000;
const MIN_SPAN = 1000;
const MIN_SILENCE = 5000;

/**
 * Counts events, and tells their rate over the last one or two windows. Both ends of the measured span are events,
 * so that a sensor that reports once a minute shows a steady rate too.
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
    if (time - this.windowStart < WINDOW) return;
    this.spanStart = this.windowStart;
    this.countAtSpanStart = this.countAtWindowStart;
    this.windowStart = time;
    this.countAtWindowStart = this.count;
  }

  /** Zero once three events in a row have failed to come. */
  perSecond(now: number): number {
    const events = this.count - this.countAtSpanStart;
    if (events <= 0) return 0;
    const interval = Math.max(this.last - this.spanStart, MIN_SPAN) / events;
    return now - this.last > Math.max(3 * interval, MIN_SILENCE) ? 0 : 1000 / interval;
  }
}
