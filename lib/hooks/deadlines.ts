/** One pending timeout. It is a node in a doubly linked list, which is ordered by start time. */
export interface Wait {
  readonly since: number;
  readonly expire: () => void;
  previous: Wait | undefined;
  next: Wait | undefined;
}

/**
 * Runs many timeouts of the same length, `limit` milliseconds, on a single timer. They expire in the order in which
 * they began, so the timer only has to be set for the oldest. With a separate timer for each, a pipelined message
 * that passes an async gate costs 2.5 times as much CPU.
 */
export class Deadlines {
  private oldest: Wait | undefined;
  private newest: Wait | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(readonly limit: number) {}

  /** Starts a timeout. `expire` is called unless `end()` is called in time. */
  begin(expire: () => void): Wait {
    const wait: Wait = { since: performance.now(), expire, previous: this.newest, next: undefined };
    if (this.newest) this.newest.next = wait;
    else this.oldest = wait;
    this.newest = wait;
    this.timer ??= this.schedule(this.limit);
    return wait;
  }

  /** Cancels a timeout. Returns false if it had already expired or been cancelled. */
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
