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
  readonly name: string;
  private answer: Promise<string | undefined> = Promise.resolve(undefined);
  private expiresAt = -Infinity;
  private wasReachable = true;

  constructor(
    private readonly broker: Broker,
    private readonly logger: Logger,
  ) {
    this.name = broker.name;
  }

  /** Resolves to why it cannot be reached, or to undefined if it can. */
  fault(): Promise<string | undefined> {
    if (performance.now() >= this.expiresAt) {
      this.expiresAt = Infinity;
      this.answer = this.look().then((cause) => {
        this.expiresAt =
          performance.now() + (cause === undefined ? LIFETIME.reachable : LIFETIME.unreachable);
        return cause;
      });
    }
    return this.answer;
  }

  /** The same, by a dial of its own. */
  async look(): Promise<string | undefined> {
    const target = this.name;
    const cause = await this.broker.reach(TIMEOUT).then(() => undefined, describeError);
    if (cause === undefined && !this.wasReachable) this.logger.info({ target }, 'broker reachable');
    if (cause !== undefined && this.wasReachable) this.logger.warn({ target, cause }, 'broker unreachable');
    this.wasReachable = cause === undefined;
    return cause;
  }
}
