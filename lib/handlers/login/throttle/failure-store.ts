import { LRUCache } from 'lru-cache';
import type { Credentials, Scope } from './credentials.js';

const FAILURE_WINDOW = 60_000;
/** The size of each cache, in which a fingerprint counts as 1 and the record that holds it as 10. */
const MAX_WEIGHT = { failures: 1_000_000, passes: 200_000 };

interface History {
  readonly seen: readonly { readonly fingerprint: number; readonly time: number }[];
  readonly bannedUntil?: number;
}

function histories(maxSize: number): LRUCache<string, History> {
  return new LRUCache({ maxSize, sizeCalculation: ({ seen }): number => 10 + seen.length });
}

function recent(history: History | undefined, except?: Credentials): History['seen'] {
  const since = Date.now() - FAILURE_WINDOW;
  return (
    history?.seen.filter((entry) => entry.time > since && entry.fingerprint !== except?.fingerprint) ?? []
  );
}

function withCredentials(history: History | undefined, credentials: Credentials): History['seen'] {
  return [...recent(history, credentials), { fingerprint: credentials.fingerprint, time: Date.now() }];
}

/**
 * Remembers the distinct credentials that failed or passed in the last minute, and the bans that the failures caused.
 */
export class FailureStore {
  private readonly failures = histories(MAX_WEIGHT.failures);
  /** Kept for each verifier, because credentials that an open broker accepts may still be wrong for a strict one. */
  private readonly passes = histories(MAX_WEIGHT.passes);

  constructor(private readonly banTime: number) {}

  /**
   * Undefined unless the login is banned. A ban covers correct credentials too, or it would reveal which ones are
   * correct.
   */
  banReason({ scopes }: Credentials): string | undefined {
    const banned = scopes.find((scope) => this.isBanned(scope));
    return banned && `too many failed logins ${banned.description}`;
  }

  recordFailure(credentials: Credentials): void {
    for (const scope of credentials.scopes) {
      if (this.isBanned(scope)) continue;
      const seen = withCredentials(this.failures.get(scope.key), credentials);
      const isBanned = seen.length >= scope.limit;
      this.failures.set(
        scope.key,
        isBanned ? { seen: [], bannedUntil: Date.now() + this.banTime } : { seen },
      );
    }
  }

  recordPass(verifier: string, credentials: Credentials): void {
    const [user, address] = credentials.scopes;
    const key = `${user.key} ${verifier}`;
    this.passes.set(key, { seen: withCredentials(this.passes.get(key), credentials).slice(-address.limit) });
  }

  /** Whether these credentials have passed or failed in the last minute. Trying them again is not a new guess. */
  hasSeen(verifier: string, { scopes: [user], fingerprint }: Credentials): boolean {
    const seen = [...this.passesOf(verifier, user), ...recent(this.failures.get(user.key))];
    return seen.some((entry) => entry.fingerprint === fingerprint);
  }

  /**
   * How many new credentials may be checked at once: as many as could still fail before a ban. A user name under which
   * many different tokens have passed gets more, so that a fleet that shares the name is not slowed down.
   */
  allowedAtOnce(verifier: string, scope: Scope): number {
    const left = scope.limit - recent(this.failures.get(scope.key)).length;
    return left + Math.max(this.passesOf(verifier, scope).length - 1, 0);
  }

  private passesOf(verifier: string, { key }: Scope): History['seen'] {
    return recent(this.passes.get(`${key} ${verifier}`));
  }

  private isBanned({ key }: Scope): boolean {
    return (this.failures.get(key)?.bannedUntil ?? 0) > Date.now();
  }
}
