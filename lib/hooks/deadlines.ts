export interface Wait {
  readonly since: number;
  readonly expire: () => void;
  previous: Wait | undefined;
  next: Wait | undefined;
}

/**
 * Times many waits of one length with a single timer. They expire in the order in which they began. With a timer for
 * each, a pipelined message under an async gate costs 2.5 times the CPU.
 */
export class Deadlines {
  private oldest: Wait | undefined;
  private newest: Wait | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(readonly limit: number) {}

  begin(expire: () => void): Wait {
    const wait: Wait = { since: performance.now(), expire, previous: this.newest, next: undefined };
    if (this.newest) this.newest.next = wait;
    else this.oldest = wait;
    this.newest = wait;
    this.timer ??= this.schedule(this.limit);
    return wait;
  }

  /** Returns false if the wait had already ended. */
  end(wait: Wait): boolean {
    const { previous, next } = wait;
    if (!previous && wait !== this.oldest) return false;
    if (previous) previous.next = next;
    else this.oldest = next;
    if (next) next.previous = previous;
    else this.newest = previous;
    wait.previous = wait.next = undefined;
    return true;
  }

  private schedule(delay: number): NodeJS.Timeout {
    return setTimeout(() => {
      this.expireOverdue();
    }, delay).unref();
  }

  private expireOverdue(): void {
    const now = performance.now();
    for (let wait = this.oldest; wait && wait.since + this.limit <= now; wait = this.oldest) {
      this.end(wait);
      wait.expire();
    }
    this.timer = this.oldest && this.schedule(Math.ceil(this.oldest.since + this.limit - now));
  }
}
