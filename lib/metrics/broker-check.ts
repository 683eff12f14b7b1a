import { type Failure, failureKindOf } from '../support/connection-errors.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';

const TIMEOUT = 2000;

/**
 * How long a result is cached, in milliseconds. Success is cached for longer, because the broker logs every connection.
 */
const CACHE_TIME = { reachable: 5000, unreachable: 1000 };

export interface Broker {
  /** The broker's name in the log. */
  readonly name: string;
  /** Resolves if a connection can be opened within `timeout` ms. */
  reach(timeout: number): Promise<void>;
}

/** Checks on demand whether a broker is reachable. Callers share one cached result, and only changes are logged. */
export class BrokerCheck {
  readonly name: string;
  private cachedResult: Promise<Failure | undefined> = Promise.resolve(undefined);
  private expiresAt = -Infinity;
  private wasReachable = true;

  constructor(
    private readonly broker: Broker,
    private readonly logger: Logger,
  ) {
    this.name = broker.name;
  }

  /** Resolves to the reason why the broker is unreachable, or to undefined if it is reachable. */
  fault(): Promise<Failure | undefined> {
    if (performance.now() >= this.expiresAt) {
      // Until this check finishes, other callers wait for it instead of starting another.
      this.expiresAt = Infinity;
      this.cachedResult = this.checkNow().then((failure) => {
        this.expiresAt = performance.now() + (failure ? CACHE_TIME.unreachable : CACHE_TIME.reachable);
        return failure;
      });
    }
    return this.cachedResult;
  }

  /** Like `fault`, but always opens a new connection and bypasses the cache. */
  async checkNow(): Promise<Failure | undefined> {
    const target = this.name;
    const failure = await this.broker.reach(TIMEOUT).then(
      () => undefined,
      (error: unknown): Failure => ({ kind: failureKindOf(error), message: describeError(error) }),
    );
    const cause = failure?.message;
    if (cause === undefined && !this.wasReachable) this.logger.info({ target }, 'broker reachable');
    if (cause !== undefined && this.wasReachable) this.logger.warn({ target, cause }, 'broker unreachable');
    this.wasReachable = cause === undefined;
    return failure;
  }
}
