import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Client, Gate, Handler, Verdict } from '../../api.js';
import { networkOf } from '../../support/address-set.js';
import { isHttp } from '../../support/is-http.js';
import { hasCredentials } from './method.js';

const NAME = 'login-throttle';
const WINDOW = 60_000;
const ADDRESS_FACTOR = 10;
/** For all records together, counting each remembered failure as one and each record as ten. */
const MAX_WEIGHT = 1_000_000;
const CONNECTION_RATE_EXCEEDED = 0x9f;
const BROKERS_REFUSALS = [0x86, 0x87];

export interface ThrottleOptions {
  /** Failed logins in a minute, for one address and user name. */
  readonly limit: number;
  readonly banTime: number;
  /** How long a login waits for its turn. Keep it under the hook timeout. */
  readonly patience: number;
  /** The handlers whose denials say nothing about a password. */
  readonly ignoring: readonly string[];
}

/** An address, or a user name at one. */
interface Suspect {
  readonly key: string;
  readonly limit: number;
  readonly description: string;
}

interface History {
  readonly failures: readonly number[];
  readonly bannedUntil: number;
}

/** Logins that are being checked count as failed until they pass, or a thousand guesses at once would all be tried. */
class Attempts {
  private readonly records = new LRUCache<string, History>({
    maxSize: MAX_WEIGHT,
    sizeCalculation: ({ failures }): number => 10 + failures.length,
  });
  private readonly underWay = new Map<string, { count: number; waiting: Set<() => void> }>();

  constructor(private readonly banTime: number) {}

  isBanned({ key }: Suspect): boolean {
    return (this.records.get(key)?.bannedUntil ?? 0) > Date.now();
  }

  isBusy({ key, limit }: Suspect): boolean {
    return (this.underWay.get(key)?.count ?? 0) + this.failuresOf(key).length >= limit;
  }

  /** Returns what takes `retry` off the list. */
  whenFree({ key }: Suspect, retry: () => void): () => void {
    const waiting = this.underWay.get(key)?.waiting.add(retry);
    return () => waiting?.delete(retry);
  }

  begin({ key }: Suspect): void {
    const entry = this.underWay.get(key) ?? { count: 0, waiting: new Set() };
    entry.count++;
    this.underWay.set(key, entry);
  }

  end({ key, limit }: Suspect, hasFailed: boolean): void {
    const entry = this.underWay.get(key);
    if (entry) entry.count--;
    if (!hasFailed) return;
    const failures = [...this.failuresOf(key), Date.now()];
    const isOver = failures.length >= limit;
    const bannedUntil = isOver ? Date.now() + this.banTime : (this.records.get(key)?.bannedUntil ?? 0);
    this.records.set(key, { failures: isOver ? [] : failures, bannedUntil });
  }

  wake(suspect: Suspect): void {
    const entry = this.underWay.get(suspect.key);
    for (const retry of entry?.waiting ?? []) {
      if (this.isBusy(suspect) && !this.isBanned(suspect)) break;
      entry?.waiting.delete(retry);
      retry();
    }
    if (entry?.count === 0) this.underWay.delete(suspect.key);
  }

  private failuresOf(key: string): readonly number[] {
    return this.records.get(key)?.failures.filter((time) => Date.now() - time < WINDOW) ?? [];
  }
}

/** `before` goes ahead of all that judge a login, and `after` behind them. */
export function loginThrottle({ limit, banTime, patience, ignoring }: ThrottleOptions): {
  before: Handler;
  after: Handler;
} {
  const attempts = new Attempts(banTime);
  /** For each login that waits or is being checked, what ends that. */
  const open = new WeakMap<object, (hasFailed: boolean) => void>();
  const settle = (client: object, hasFailed = false): void => {
    const end = open.get(client);
    open.delete(client);
    end?.(hasFailed);
  };
  const later = (deny: string): Verdict => ({ deny, code: CONNECTION_RATE_EXCEEDED, later: true });

  /** The verdict, or the suspect whose other logins must end first. */
  function tryToBegin(client: Client, suspects: readonly Suspect[]): { verdict: Verdict } | Suspect {
    const banned = suspects.find((suspect) => attempts.isBanned(suspect));
    if (banned) return { verdict: later(`too many failed logins ${banned.description}`) };
    const busy = suspects.find((suspect) => attempts.isBusy(suspect));
    if (busy) return busy;
    for (const suspect of suspects) attempts.begin(suspect);
    open.set(client, (hasFailed) => {
      for (const suspect of suspects) attempts.end(suspect, hasFailed);
      for (const suspect of suspects) attempts.wake(suspect);
    });
    return { verdict: undefined };
  }

  function waitForTurn(client: Client, suspects: readonly Suspect[], first: Suspect): Gate {
    return new Promise((resolve) => {
      const finish = (verdict: Verdict): void => {
        clearTimeout(timer);
        leave();
        resolve(verdict);
      };
      const giveUp = (): void => {
        finish(later('too many logins from this address are being checked'));
      };
      const retry = (): void => {
        const result = tryToBegin(client, suspects);
        if ('verdict' in result) finish(result.verdict);
        else leave = attempts.whenFree(result, retry);
      };
      const timer = setTimeout(giveUp, patience);
      let leave = attempts.whenFree(first, retry);
      open.set(client, giveUp);
    });
  }

  const before: Handler = {
    name: NAME,
    authConnect(client, request): Gate {
      if (client.address === '' || !hasCredentials(request)) return undefined;
      const network = networkOf(client.address);
      const suspects = [
        {
          key: `${network} ${hash('sha256', request.username ?? '', 'base64')}`,
          limit,
          description: `as this user from ${network}`,
        },
        { key: network, limit: limit * ADDRESS_FACTOR, description: `from ${network}` },
      ];
      const result = tryToBegin(client, suspects);
      return 'verdict' in result ? result.verdict : waitForTurn(client, suspects, result);
    },
    denial(client, { action, handler }): void {
      if (action === 'connect') settle(client, !ignoring.includes(handler));
    },
    disconnect(client, { code, reasonCode = 0 }): void {
      settle(client, code === 'broker-refused' && BROKERS_REFUSALS.includes(reasonCode));
    },
    connect(client): void {
      settle(client);
    },
    hookFailure(source, { hook }): void {
      if (hook === 'authConnect') settle(source);
    },
  };
  const after: Handler = {
    name: NAME,
    // No broker judges an HTTP request, and nothing else tells that its login has passed.
    authConnect(client): void {
      if (isHttp(client)) settle(client);
    },
  };
  return { before, after };
}
