// Puts the ledger and its places around each that judges a login: the built-in one, your handlers and the broker.

import type { Client, CloseReason, ConnectRequest, Gate, Handler, Verdict } from '../../../api.js';
import { isHttp } from '../../../packets/clients.js';
import { CREDENTIAL_REFUSALS } from '../../../packets/names.js';
import { type LoginResult, policyOf } from '../../../policy/client-state.js';
import { Attempt, type Finding, tryLater } from './attempt.js';
import { guessOf } from './guess.js';
import { Ledger } from './ledger.js';
import { Places } from './places.js';

const NAME = 'login-throttle';

export interface ThrottleOptions {
  /** Distinct wrong credentials in a minute, for one address and user name. */
  readonly limit: number;
  readonly banTime: number;
  /** How long a login waits for its turn, and a gate may hold a place. Keep it under the hook timeout. */
  readonly patience: number;
  /** Then no login waits for a place. */
  readonly isAudited?: boolean;
}

export interface LoginThrottle {
  /** The check, ahead of all others. */
  readonly bans: Handler;
  /** What waits for a plain handler's turn, and its copy whose results count. Each has a hook timeout of its own. */
  around(judge: string, handler: Handler): [turn: Handler, counted: Handler];
  /** Behind all gates, where it is known which broker gets which credentials. */
  readonly broker: Handler;
  /** Runs `forward` in the request's turn, and counts the status that it gives. Resolves to a denial if no turn came. */
  readonly atHttpTarget: (client: Client, forward: () => Promise<number | undefined>) => Promise<Verdict>;
}

function gatesFinding(verdict: Verdict): Finding {
  if (verdict === undefined || verdict === true) return 'no objection';
  return verdict !== false && verdict.later ? 'not judged' : 'wrong';
}

/** Undefined if the client broke off before the answer. */
function brokersFinding(
  { code, by, reasonCode = 0 }: CloseReason,
  { target }: Client,
): LoginResult | undefined {
  if (code === 'broker-refused') return CREDENTIAL_REFUSALS.includes(reasonCode) ? 'wrong' : 'not judged';
  return by === 'client' && target !== undefined ? undefined : 'not judged';
}

/** There is no status if the client broke off. */
function httpTargetsFinding(status: number | undefined): LoginResult {
  if (status === undefined || status === 401) return 'wrong';
  return status < 400 ? 'passed' : 'not judged';
}

/** A listener's own broker is known by the transport. An exchange goes at the client's pace, so it has places apart. */
function brokerOf({ transport }: Client, { target }: ConnectRequest, isExchange: boolean): string {
  const url = typeof target === 'object' ? target.url : target;
  return `${isExchange ? 'exchange' : 'broker'} ${url?.split('?')[0] ?? transport}`;
}

export function loginThrottle({ limit, banTime, patience, isAudited }: ThrottleOptions): LoginThrottle {
  const ledger = new Ledger(banTime);
  const places = isAudited ? undefined : new Places(ledger, patience);
  const attempts = new WeakMap<Client, Attempt>();
  const atBroker = new WeakSet<Client>();

  async function counted(attempt: Attempt, client: Client, gate: () => Gate): Promise<Verdict> {
    let finding: Finding = 'not judged';
    try {
      const verdict = await attempt.within(patience, gate);
      finding = gatesFinding(verdict);
      return verdict;
    } finally {
      const policy = policyOf(client);
      const result = policy.loginResult ?? finding;
      policy.loginResult = undefined;
      attempt.conclude(result);
    }
  }

  function finish(client: Client, brokers: LoginResult | undefined): void {
    const attempt = attempts.get(client);
    attempt?.end();
    if (!atBroker.delete(client) || !attempt?.isBeingJudged) return;
    if (brokers) attempt.conclude(brokers);
    else attempt.abandon();
  }

  return {
    bans: {
      name: NAME,
      authConnect(client, request): Verdict {
        const guess = guessOf(client, request, limit);
        const ban = guess && ledger.banOf(guess);
        if (ban !== undefined) return tryLater(ban);
        if (guess) attempts.set(client, new Attempt(client, guess, ledger, places));
        return undefined;
      },
    },
    around: (judge, handler) => [
      { name: NAME, authConnect: (client) => attempts.get(client)?.approach(judge) },
      {
        ...handler,
        authConnect(client, request): Gate {
          const attempt = attempts.get(client);
          const gate = (): Gate => handler.authConnect?.(client, request);
          return attempt ? counted(attempt, client, gate) : gate();
        },
      },
    ],
    broker: {
      name: NAME,
      authConnect(client, request): Gate {
        const attempt = attempts.get(client);
        if (isHttp(client) || !attempt?.isOpen || !attempt.guess.isIn(request)) return undefined;
        atBroker.add(client);
        return attempt.approach(brokerOf(client, request, attempt.guess.isExchange));
      },
      connect(client): void {
        finish(client, 'passed');
        attempts.delete(client);
      },
      disconnect(client, reason): void {
        finish(client, brokersFinding(reason, client));
      },
    },
    async atHttpTarget(client, forward): Promise<Verdict> {
      const attempt = attempts.get(client);
      if (!attempt?.isOpen) return forward().then(() => undefined);
      const denial = await attempt.approach('HTTP target');
      if (denial) return denial;
      let result: LoginResult = 'not judged';
      try {
        result = httpTargetsFinding(await attempt.within(patience, forward));
        return undefined;
      } finally {
        attempt.conclude(result);
      }
    },
  };
}
