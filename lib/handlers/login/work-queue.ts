/** Runs a few tasks at a time. It refuses those that find the queue full, or whose turn comes too late to matter. */
export class WorkQueue {
  private running = 0;
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly limits: { concurrency: number; length: number; wait: number }) {}

  async run<Result>(task: () => Promise<Result>): Promise<Result> {
    const { concurrency, length, wait } = this.limits;
    const queuedAt = performance.now();
    if (this.waiting.length >= length) throw new Error(`${length} logins are waiting already`);
    if (this.running < concurrency) this.running++;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      if (performance.now() - queuedAt > wait) throw new Error('too many logins are waiting');
      return await task();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.running--;
    }
  }
}
