import type { JWTVerifyGetKey } from 'jose';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';

const MAX_AGE = 600_000;
const COOL_DOWN = 30_000;

export type Jose = typeof import('jose');

/** The current key set is not available, so the token can be neither accepted nor refused. */
export class KeySetError extends Error {}

/**
 * An issuer's JSON Web Key Set. It is fetched at most once every 30 seconds, and the last good keys stay in use while
 * the issuer is down.
 */
export class KeySet {
  private readonly keys: ReturnType<Jose['createRemoteJWKSet']>;
  private fetchedAt: number | undefined;
  private nextFetch = -Infinity;
  private fetching: Promise<void> | undefined;
  private failure: KeySetError | undefined;
  private failuresInARow = 0;
  /** Counts the fetches that succeeded. */
  private fetches = 0;

  constructor(
    private readonly jose: Jose,
    url: string,
    timeoutDuration: number,
    private readonly logger: Logger | undefined,
  ) {
    // These options stop jose from fetching by itself, so that this class decides when.
    const never = { cacheMaxAge: Infinity, cooldownDuration: Infinity };
    this.keys = jose.createRemoteJWKSet(new URL(url), { timeoutDuration, ...never });
  }

  /** Runs `verifyWith` on the keys. If no key matches the token, it runs again after the keys have been fetched anew. */
  async verify<Result>(verifyWith: (keys: JWTVerifyGetKey) => Promise<Result>): Promise<Result> {
    const fetchesBefore = this.fetches;
    await this.ensureKeys();
    try {
      return await verifyWith(this.keys);
    } catch (error) {
      const { JWKSNoMatchingKey, JWSSignatureVerificationFailed } = this.jose.errors;
      if (!(error instanceof JWKSNoMatchingKey || error instanceof JWSSignatureVerificationFailed))
        throw error;
      await this.refresh();
      if (this.fetches > fetchesBefore) return verifyWith(this.keys);

      // With key ids, a new key shows as an unknown id, and a bad signature is a forgery. Without them it may be either.
      const hasKeyIds = this.keys.jwks()?.keys.every(({ kid }) => kid !== undefined);
      if (error instanceof JWSSignatureVerificationFailed && hasKeyIds) throw error;
      const wait = `which is fetched again at most every ${COOL_DOWN / 1000} s`;
      throw this.failure ?? new KeySetError(`the token's key is not in the JWT key set, ${wait}`);
    }
  }

  private async ensureKeys(): Promise<void> {
    if (this.fetchedAt === undefined) {
      await this.refresh();
      if (this.failure) throw this.failure;
    } else if (performance.now() - this.fetchedAt >= MAX_AGE) {
      // If the last fetch failed, the login goes on with the old keys and does not wait for the new attempt.
      if (this.failure) void this.refresh();
      else await this.refresh();
    }
  }

  private refresh(): Promise<void> | undefined {
    if (performance.now() >= this.nextFetch) this.fetching ??= this.fetch();
    return this.fetching;
  }

  private async fetch(): Promise<void> {
    let pause = COOL_DOWN;
    try {
      await this.keys.reload();
      this.fetchedAt = performance.now();
      this.fetches++;
      this.failure = undefined;
    } catch (error) {
      const cause = describeError((error as Error).cause ?? error);
      this.failure = new KeySetError(`the JWT key set cannot be fetched: ${cause}`);
      // Nobody can log in until the first fetch succeeds, so retries start quickly: after 0, 1, 3, 7 and 15 seconds.
      if (this.fetchedAt === undefined) pause = Math.min(1000 * (2 ** this.failuresInARow++ - 1), COOL_DOWN);
      else this.logger?.error({}, `reload failed, so the last good version stays: ${this.failure.message}`);
    }
    this.nextFetch = performance.now() + pause;
    this.fetching = undefined;
  }
}
