import type { Handler } from '../api.js';
import type { AclHandler } from '../handlers/acl/source.js';
import type { LoginHandler } from '../handlers/login/method.js';
import type { RulesHandler } from '../handlers/rules/rules.js';
import type { Reloadable } from '../support/reloading.js';

/** The handlers that the settings ask for, by their place. */
export interface Chain {
  readonly connectionLimit?: Handler | undefined;
  readonly throttle?: { readonly before: Handler; readonly after: Handler } | undefined;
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
  const { connectionLimit, throttle, audit, custom, rewrites } = chain;
  const checks = [throttle?.before, ...checksOf(chain)].map((check) => (check && audit?.(check)) ?? check);
  return [connectionLimit, ...checks, ...custom, ...rewrites, throttle?.after].filter(
    (handler) => handler !== undefined,
  );
}
