import type { Handler } from '../api.js';
import type { AclHandler } from '../handlers/acl/acl-handler.js';
import type { LoginHandler } from '../handlers/login/method.js';
import type { LoginThrottle } from '../handlers/login/throttle/throttle.js';
import type { RulesHandler } from '../rules/rules.js';
import { boundHooks } from '../hooks/handler-check.js';
import type { Reloadable } from '../support/reloading.js';

/** The handlers that the settings ask for, by their place. */
export interface Chain {
  readonly connectionLimit?: Handler | undefined;
  readonly throttle?: LoginThrottle | undefined;
  /** Address lists and revocation lists. */
  readonly screens: readonly (Handler & Partial<Reloadable>)[];
  readonly login?: LoginHandler | undefined;
  readonly acl?: AclHandler | undefined;
  /** Makes a built-in check one that only logs. Set in audit-only mode. */
  readonly audit?: ((check: Handler) => Handler) | undefined;
  readonly rules?: RulesHandler | undefined;
  /** Those of MPROXY_HANDLERS. */
  readonly custom: readonly Handler[];
  /** Prefixes, and the broker's credentials. */
  readonly rewrites: readonly Handler[];
}

export function checksOf({ screens, login, acl, rules }: Chain): (Handler & Partial<Reloadable>)[] {
  return [...screens, login, acl, rules].filter((check) => check !== undefined);
}

/** The one order in which they run: for MQTT clients, for HTTP requests and for `mproxy check`. */
export function handlersOf(chain: Chain): Handler[] {
  const { connectionLimit, throttle, login, audit, custom, rewrites } = chain;
  const audited = (check: Handler | undefined): Handler | undefined => check && (audit?.(check) ?? check);
  // Only these judge credentials. What a list, a rule or a prefix refuses says nothing about a password.
  const asJudge = (judge: string, handler: Handler): [turn: Handler | undefined, judging: Handler] =>
    throttle && handler.authConnect
      ? throttle.around(judge, { ...handler, ...boundHooks(handler) })
      : [undefined, handler];
  return [
    connectionLimit,
    audited(throttle?.bans),
    ...checksOf(chain).flatMap((check) => {
      const [turn, judging] = check === login ? asJudge('login', check) : [undefined, check];
      return [turn, audited(judging)];
    }),
    ...custom.flatMap((handler, index) => asJudge(`handler ${index}`, handler)),
    ...rewrites,
    throttle?.broker,
  ].filter((handler) => handler !== undefined);
}
