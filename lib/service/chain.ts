// Defines the order in which the built-in handlers and the user's handlers run.

import type { Handler } from '../api.js';
import type { AclHandler } from '../handlers/acl/acl-handler.js';
import type { LoginHandler } from '../handlers/login/method.js';
import type { LoginThrottle } from '../handlers/login/throttle/throttle.js';
import type { RulesHandler } from '../rules/rules.js';
import { boundHooks } from '../hooks/handler-check.js';
import type { Reloadable } from '../support/reloading.js';

/** The handlers that the settings turn on, by role. */
export interface Chain {
  readonly connectionLimit?: Handler | undefined;
  readonly throttle?: LoginThrottle | undefined;
  /** Address lists and revocation lists. */
  readonly accessLists: readonly (Handler & Partial<Reloadable>)[];
  readonly login?: LoginHandler | undefined;
  readonly acl?: AclHandler | undefined;
  /** Wraps a built-in check so that it logs its denials instead of enforcing them. Set only in audit-only mode. */
  readonly audit?: ((check: Handler) => Handler) | undefined;
  readonly rules?: RulesHandler | undefined;
  /** The user's handlers, from MPROXY_HANDLERS. */
  readonly custom: readonly Handler[];
  readonly userLimits?: Handler | undefined;
  /** The handlers that add topic and client id prefixes, and that substitute the broker's credentials. */
  readonly rewrites: readonly Handler[];
}

/** The built-in checks, in the order in which they run. */
export function checksOf({ accessLists, login, acl, rules }: Chain): (Handler & Partial<Reloadable>)[] {
  return [...accessLists, login, acl, rules].filter((check) => check !== undefined);
}

/** All handlers in running order. MQTT clients, HTTP requests and `mproxy check` all use this order. */
export function handlersOf(chain: Chain): Handler[] {
  const { connectionLimit, throttle, login, audit, custom, userLimits, rewrites } = chain;
  const audited = (check: Handler | undefined): Handler | undefined => check && (audit?.(check) ?? check);
  // The login throttle wraps only the handlers that check credentials: the login and the user's handlers. A denial by
  // an address list, a rule or a prefix is not a failed password guess.
  const throttled = (name: string, handler: Handler): [limiter: Handler | undefined, wrapped: Handler] =>
    throttle && handler.authConnect
      ? throttle.around(name, { ...handler, ...boundHooks(handler) })
      : [undefined, handler];
  return [
    connectionLimit,
    audited(throttle?.bans),
    ...checksOf(chain).flatMap((check) => {
      const [limiter, wrapped] = check === login ? throttled('login', check) : [undefined, check];
      return [limiter, audited(wrapped)];
    }),
    ...custom.flatMap((handler, index) => throttled(`handler ${index}`, handler)),
    userLimits,
    ...rewrites,
    throttle?.broker,
  ].filter((handler) => handler !== undefined);
}
