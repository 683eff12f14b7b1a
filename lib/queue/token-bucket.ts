/** Allows `perSecond` events a second, with a burst of one second's worth. */
export class TokenBucket {
  private tokens: number;
  private refilledAt = performance.now();

  constructor(private readonly perSecond: number) {
    this.tokens = perSecond;
  }

  /**
   * Reserves a token, and returns how many milliseconds to wait before using it. The balance can go below zero, so
   * those who share a bucket are served in the order in which they asked.
   */
  take(): number {
    this.refill();
    this.tokens--;
    return this.timeUntil(0);
  }

  /** In milliseconds. After this time, every token that has been reserved so far may be used. */
  get timeUntilServed(): number {
    this.refill();
    return this.timeUntil(0);
  }

  /** In milliseconds. After this time the bucket is the same as a new one. */
  get timeUntilFull(): number {
    this.refill();
    return this.timeUntil(this.perSecond);
  }

  private timeUntil(tokens: number): number {
    return Math.max(0, ((tokens - this.tokens) * 1000) / this.perSecond);
  }

  private refill(): void {
    const now = performance.now();
    this.tokens = Math.min(this.perSecond, this.tokens + ((now - this.refilledAt) * this.perSecond) / 1000);
    this.refilledAt = now;
  }
}
