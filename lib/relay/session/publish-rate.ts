import { userRateOf } from '../../hooks/built-in-access.js';
import type { Client } from '../../hooks/handler.js';
import { TokenBucket } from '../../queue/token-bucket.js';
import type { RelayContext } from '../context.js';

/** Makes a client's messages wait for its own rate limit, and for the one that its user's connections share. */
export class PublishRate {
  private timer: NodeJS.Timeout | undefined;
  private resolveWait: (() => void) | undefined;

  private constructor(
    private readonly client: Client,
    private readonly context: RelayContext,
    private readonly own: TokenBucket | undefined,
    private readonly shared: TokenBucket | undefined,
  ) {}

  /** Undefined if the client has no limit. */
  static of(client: Client, context: RelayContext): PublishRate | undefined {
    const own = context.maxPublishRate === undefined ? undefined : new TokenBucket(context.maxPublishRate);
    const shared = userRateOf(client);
    return (own ?? shared) && new PublishRate(client, context, own, shared);
  }

  /** Undefined if the next message may go at once. Otherwise, resolves when it may. */
  admit(): Promise<void> | undefined {
    const ownWait = this.own?.take() ?? 0;
    const wait = Math.max(ownWait, this.shared?.take() ?? 0);
    if (wait === 0) return undefined;
    const limit = wait === ownWait ? 'publish-rate' : 'publish-rate-per-user';
    this.context.hooks.rateLimitWait.notify(this.client, limit);
    return new Promise((resolve) => {
      this.resolveWait = resolve;
      this.timer = setTimeout(resolve, wait);
    });
  }

  /** Lets a waiting message go now. */
  release(): void {
    clearTimeout(this.timer);
    this.resolveWait?.();
  }
}
