import { Queue, type Waiter } from '../../queue/queue.js';

/**
 * Timers fire late in a busy process, so the limiter catches up on at most this many milliseconds. This also limits the
 * burst after an idle period.
 */
const MAX_CATCH_UP = 20;

/**
 * Enforces `maxConnectRate` by spacing CONNECTs to the brokers evenly. The queue has one slot, which each client holds
 * until the next client is due.
 */
export class ConnectRate {
  private readonly queue = new Queue('connect-rate', () => 1);
  private nextAt = -Infinity;

  constructor(
    private readonly perSecond: number,
    private readonly maxWait: number,
  ) {}

  /** Whether a client that comes now has to wait. */
  get isBusy(): boolean {
    return this.nextAt > performance.now();
  }

  /** Resolves when the client may connect. Rejects with TurnedAway if the queue drops it, as after `maxWait` ms. */
  async acquire(client: Waiter): Promise<void> {
    await this.queue.take(client, this.maxWait);
    const now = performance.now();
    this.nextAt = Math.max(this.nextAt, now - MAX_CATCH_UP) + 1000 / this.perSecond;
    if (this.nextAt <= now) this.queue.free();
    else setTimeout(this.queue.free.bind(this.queue), this.nextAt - now).unref();
  }
}
