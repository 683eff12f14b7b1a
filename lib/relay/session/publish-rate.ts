import { Hold } from '../link/holds.js';
import type { Link } from '../link/link.js';

/** Slows a link to `perSecond` messages by pausing it, after a burst of one second's worth. Drops nothing. */
export class PublishRate {
  private tokens: number;
  private refilledAt = performance.now();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly link: Link,
    private readonly perSecond: number,
  ) {
    this.tokens = perSecond;
  }

  spend(): void {
    const now = performance.now();
    this.tokens =
      Math.min(this.perSecond, this.tokens + ((now - this.refilledAt) * this.perSecond) / 1000) - 1;
    this.refilledAt = now;
    if (this.tokens >= 1) return;
    this.link.holds.add(Hold.rate);
    this.timer = setTimeout(this.lift.bind(this), ((1 - this.tokens) * 1000) / this.perSecond);
  }

  lift(): void {
    clearTimeout(this.timer);
    this.link.holds.remove(Hold.rate);
  }
}
