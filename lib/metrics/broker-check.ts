import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';

const TIMEOUT = 2000;

/** How long an answer stands. A broker logs each check that reaches it, so a yes is kept longer than a no. */
const LIFETIME = { reachable: 5000, unreachable: 1000 };

export interface Broker {
  /** Names it in the log. */
  readonly name: string;
  /** Resolves if a connection can be opened within `timeout` ms. */
  reach(timeout: number): Promise<void>;
}

/** Whether a broker can be reached. It dials only when asked, once for all who ask, and logs only changes. */
export class BrokerCheck {
  private answer = Promise.resolve(false);
  private expiresAt = -Infinity;
  private wasReachable = true;

  constructor(
    private readonly broker: Broker,
    private readonly logger: Logger,
  ) {}

  isReachable(): Promise<boolean> {
    if (performance.now() >= this.expiresAt) {
      this.expiresAt = Infinity;
      this.answer = this.dial();
    }
    return this.answer;
  }

  private async dial(): Promise<boolean> {
    const target = this.broker.name;
    try {
      await this.broker.reach(TIMEOUT);
      if (!this.wasReachable) this.logger.info({ target }, 'broker reachable');
      this.wasReachable = true;
    } catch (error) {
      if (this.wasReachable) this.logger.warn({ target, cause: describeError(error) }, 'broker unreachable');
      this.wasReachable = false;
    }
    this.expiresAt = performance.now() + (this.wasReachable ? LIFETIME.reachable : LIFETIME.unreachable);
    return this.wasReachable;
  }
}
