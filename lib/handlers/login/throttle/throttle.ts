// The limit on password guessing (LOGIN_FAILURE_LIMIT). It wraps each verifier, which is anything that can tell
// whether credentials are right: the login handler, a custom handler, the broker or the HTTP target. Before a
// verifier, the login waits for a permit. After it, the result is recorded, and too many failures lead to a ban.

import type { Client, CloseReason, ConnectRequest, Gate, Handler, Verdict } from '../../../api.js';
import { isHttp } from '../../../packets/clients.js';
import { CREDENTIAL_REFUSALS } from '../../../packets/names.js';
import { type LoginResult, policyOf } from '../../../policy/client-state.js';
import { Attempt, type CheckResult, tryLater } from './attempt.js';
import { credentialsOf } from './credentials.js';
import { FailureStore } from './failure-store.js';
import { AttemptLimiter } from './attempt-limiter.js';

const NAME = 'login-throttle';

export interface ThrottleOptions {
  /** How many different wrong credentials in a minute ban a user name at an address. */
  readonly limit: number;
  readonly banTime: number;
  /** How long a login may wait for a permit, and how long a gate may keep one. Keep it under the hook timeout. */
  readonly timeout: number;
  /** In audit mode, no login waits for a permit. */
  readonly isAudited?: boolean;
}

export interface LoginThrottle {
  /** Refuses banned logins. It runs before all other checks. */
  readonly bans: Handler;
  /**
   * Wraps a handler that verifies logins. Returns two handlers, so that each has a hook timeout of its own: one that
   * waits for the permit, and a copy of the given one whose results are recorded.
   */
  around(verifier: string, handler: Handler): [wait: Handler, counted: Handler];
  /**
   * Records the broker's answer. It runs after all other gates, when it is known which broker gets which credentials.
   */
  readonly broker: Handler;
  /**
   * Runs `forward` under a permit, and records the status that it returns. Resolves to a denial if no permit was
   * given.
   */
  readonly atHttpTarget: (client: Client, forward: () => Promise<number | undefined>) => Promise<Verdict>;
}

function resultOfGate(verdict: Verdict): CheckResult {
  if (verdict === undefined || verdict === true) return 'no objection';
  return verdict !== false && verdict.later ? 'not checked' : 'wrong';
}

/** Undefined if the client disconnected before the broker answered. */
function resultOfBroker(
  { code, by, reasonCode = 0 }: CloseReason,
  { target }: Client,
): LoginResult | undefined {
  if (code === 'broker-refused') return CREDENTIAL_REFUSALS.includes(reasonCode) ? 'wrong' : 'not checked';
  return by === 'client' && target !== undefined ? undefined : 'not checked';
}

/** The status is undefined if the client disconnected before the response, which counts as a failure. */
function resultOfHttpTarget(status: number | undefined): LoginResult {
  if (status === undefined || status === 401) return 'wrong';
  return status < 400 ? 'passed' : 'not checked';
}

/**
 * Names the broker as a verifier. Unless a gate chose a broker, the transport stands for the listener's own. Enhanced
 * authentication goes at the client's pace, so it gets separate permits and cannot hold up password logins.
 */
function brokerOf({ transport }: Client, { target }: ConnectRequest, isEnhancedAuth: boolean): string {
  const url = typeof target === 'object' ? target.url : target;
  return `${isEnhancedAuth ? 'exchange' : 'broker'} ${url?.split('?')[0] ?? transport}`;
}

export function loginThrottle({ limit, banTime, timeout, isAudited }: ThrottleOptions): LoginThrottle {
  const store = new FailureStore(banTime);
  const limiter = isAudited ? undefined : new AttemptLimiter(store, timeout);
  const attempts = new WeakMap<Client, Attempt>();
  const atBroker = new WeakSet<Client>();

  async function counted(attempt: Attempt, client: Client, gate: () => Gate): Promise<Verdict> {
    let result: CheckResult = 'not checked';
    try {
      const verdict = await attempt.withPermitTimeout(timeout, gate);
      result = resultOfGate(verdict);
      return verdict;
    } finally {
      const policy = policyOf(client);
      const { loginResult } = policy;
      policy.loginResult = undefined;
      attempt.finishCheck(loginResult ?? result);
    }
  }

  function finish(client: Client, result: LoginResult | undefined): void {
    const attempt = attempts.get(client);
    attempt?.end();
    if (!atBroker.delete(client) || !attempt?.isBeingChecked) return;
    if (result) attempt.finishCheck(result);
    else attempt.abandon();
  }

  return {
    bans: {
      name: NAME,
      authConnect(client, request): Verdict {
        const credentials = credentialsOf(client, request, limit);
        const ban = credentials && store.banReason(credentials);
        if (ban !== undefined) return tryLater(ban);
        if (credentials) attempts.set(client, new Attempt(client, credentials, store, limiter));
        return undefined;
      },
    },
    around: (verifier, handler) => [
      { name: NAME, authConnect: (client) => attempts.get(client)?.waitForPermit(verifier) },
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
        if (isHttp(client) || !attempt?.isUndecided || !attempt.credentials.areIn(request)) return undefined;
        atBroker.add(client);
        return attempt.waitForPermit(brokerOf(client, request, attempt.credentials.isEnhancedAuth));
      },
      connect(client): void {
        finish(client, 'passed');
        attempts.delete(client);
      },
      disconnect(client, reason): void {
        finish(client, resultOfBroker(reason, client));
      },
    },
    async atHttpTarget(client, forward): Promise<Verdict> {
      const attempt = attempts.get(client);
      if (!attempt?.isUndecided) return forward().then(() => undefined);
      const denial = await attempt.waitForPermit('HTTP target');
      if (denial) return denial;
      let result: LoginResult = 'not checked';
      try {
        result = resultOfHttpTarget(await attempt.withPermitTimeout(timeout, forward));
        return undefined;
      } finally {
        attempt.finishCheck(result);
      }
    },
  };
}
