import type { JSONWebKeySet, JWTVerifyGetKey } from 'jose';
import { describeError } from '../../support/errors.js';
import type { Logger } from '../../support/logger.js';
import type { KeySource } from './jwt-key-sources.js';
import type { Jose } from './jwt-refusals.js';

const MAX_AGE = 600_000;
const COOL_DOWN = 30_000;

/** The current key set is not available, so the token can be neither accepted nor refused. */
export class KeySetError extends Error {}

/** The result of one successful fetch. */
export interface Keys {
  readonly getKey: JWTVerifyGetKey;
  /** The `iss` of the tokens that these keys may verify, if their source names one. */
  readonly issuer: string | undefined;
  readonly hasKeyIds: boolean;
  readonly fetchedAt: number;
  /** Which fetch this was, counting those that failed. */
  readonly attempt: number;
}

/**
 * An issuer's JSON Web Key Set. It is fetched at most once every 30 seconds, and the last good keys stay in use while
 * the issuer is down.
 */
export class KeySet {
  private keys: Keys | undefined;
  private nextFetch = -Infinity;
  private fetching: Promise<void> | undefined;
  private failure: KeySetError | undefined;
  /** Counts the fetches that have started. */
  private attempts = 0;

  constructor(
    private readonly source: KeySource,
    private readonly timeout: number,
    private readonly logger: Logger | undefined,
  ) {}

  /** Runs `verifyWith` on the keys. If no key matches the token, it runs again after the keys have been fetched anew. */
  async verify<Result>({ errors }: Jose, verifyWith: (keys: Keys) => Promise<Result>): Promise<Result> {
    const attemptsBefore = this.attempts;
    for (let keys = await this.current(); ;) {
      try {
        return await verifyWith(keys);
      } catch (error) {
        const isBadSignature = error instanceof errors.JWSSignatureVerificationFailed;
        // Only a fetch that started after the token arrived is sure to have seen the token's key.
        if (!(isBadSignature || error instanceof errors.JWKSNoMatchingKey) || keys.attempt > attemptsBefore)
          throw error;
        await this.refresh();
        if (this.keys && this.keys !== keys) {
          keys = this.keys;
          continue;
        }
        // With key ids, a new key shows as an unknown id, and a bad signature is a forgery. Without them it may be either.
        if (isBadSignature && keys.hasKeyIds) throw error;
        const wait = `which is fetched again at most every ${COOL_DOWN / 1000} s`;
        throw this.failure ?? new KeySetError(`the token's key is not in the JWT key set, ${wait}`);
      }
    }
  }

  /** Fetches the keys if they are missing or old. Throws only if no fetch has ever succeeded. */
  async current(): Promise<Keys> {
    if (!this.keys || performance.now() - this.keys.fetchedAt >= MAX_AGE) {
      // If the last fetch failed, the login goes on with the old keys and does not wait for the new attempt.
      if (this.keys && this.failure) void this.refresh();
      else await this.refresh();
    }
    if (this.keys) return this.keys;
    throw this.failure ?? new KeySetError('the JWT key set has not been fetched');
  }

  private refresh(): Promise<void> | undefined {
    if (performance.now() >= this.nextFetch) this.fetching ??= this.fetch();
    return this.fetching;
  }

  private async fetch(): Promise<void> {
    const attempt = ++this.attempts;
    let pause = COOL_DOWN;
    try {
      const { createLocalJWKSet } = await import('jose');
      const { jwks, issuer } = await this.source(AbortSignal.timeout(this.timeout));
      const getKey = createLocalJWKSet(jwks as JSONWebKeySet);
      const hasKeyIds = getKey.jwks().keys.every(({ kid }) => kid !== undefined);
      this.keys = { getKey, issuer, hasKeyIds, attempt, fetchedAt: performance.now() };
      this.failure = undefined;
    } catch (error) {
      this.failure = new KeySetError(`the JWT key set cannot be fetched: ${describeError(error)}`);
      if (this.keys)
        this.logger?.error({}, `reload failed, so the last good version stays: ${this.failure.message}`);
      // Nobody can log in until the first fetch succeeds, so retries start quickly: after 0, 1, 3, 7 and 15 seconds.
      else pause = Math.min(1000 * (2 ** (attempt - 1) - 1), COOL_DOWN);
    }
    this.nextFetch = performance.now() + pause;
    this.fetching = undefined;
  }
}
