/** A rate limiter for log lines. It allows `limit` events in each `window` of milliseconds, and counts the rest. */
export class Quota {
  private windowStart = -Infinity;
  private passed = 0;
  private suppressed = 0;

  constructor(
    private readonly limit: number,
    private readonly window: number,
  ) {}

  allows(): boolean {
    const now = performance.now();
    if (now - this.windowStart >= this.window) {
      this.windowStart = now;
      this.passed = 0;
    }
    if (this.passed++ < this.limit) return true;
    this.suppressed++;
    return false;
  }

  /** The number of events suppressed since the last call. Undefined for none, so that a log line omits the field. */
  takeSuppressed(): number | undefined {
    const { suppressed } = this;
    this.suppressed = 0;
    return suppressed === 0 ? undefined : suppressed;
  }
}
