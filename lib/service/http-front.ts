import type { Handler, ListenerOptions } from '../api.js';
import type { Settings } from '../config/settings.js';
import { explicitDenies, firstAcl } from '../handlers/acl/acl-handler.js';
import { withExplicitGrant } from '../http/explicit-grant.js';
import { httpFront } from '../http/front.js';
import type { Budget } from '../memory/budget.js';
import type { Logger } from '../support/logger.js';
import { type Chain, handlersOf } from './chain.js';

/** `watchers` are the handlers that log and count. Prefixes and the broker's credentials are for MQTT alone. */
export function frontFor(
  target: string,
  settings: Settings,
  chain: Chain,
  watchers: Handler[],
  logger: Logger,
  budget: () => Budget,
): ListenerOptions['onRequest'] {
  const { custom } = chain;
  const hasOwnLogin = custom.some((handler) => 'authConnect' in handler);
  const hasOtherLogin = hasOwnLogin || (settings.CLIENT_TLS && settings.CA_CERTS);
  // With a built-in login or ACL, the grant is the ACL's to give, unless that only audits.
  const hasAclGrant = !chain.audit && (chain.login ?? chain.acl) !== undefined;
  const needsHandlersGrant = hasOtherLogin && !hasAclGrant;
  const denyingChecks = [
    chain.acl && explicitDenies(chain.acl),
    chain.rules?.internals.forPublicPaths,
  ].filter((check) => check !== undefined);
  return httpFront({
    target,
    handlers: [
      ...watchers,
      ...handlersOf({
        ...chain,
        // A request needs a grant whenever there is a login.
        acl: chain.acl ?? (chain.login && firstAcl([])),
        custom: needsHandlersGrant ? withExplicitGrant(custom) : custom,
        rewrites: [],
      }),
    ],
    atTarget: chain.throttle?.atHttpTarget,
    publicPaths: settings.HTTP_PUBLIC_PATHS ?? [],
    publicHandlers: [...watchers, ...denyingChecks.map((check) => chain.audit?.(check) ?? check)],
    enforcesLogin: hasOwnLogin || hasAclGrant,
    maxBodySize: settings.HTTP_MAX_BODY_SIZE,
    budget,
    targetTimeout: settings.HTTP_TIMEOUT,
    hookTimeout: settings.HOOK_TIMEOUT,
    logger,
  });
}
