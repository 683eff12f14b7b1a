import type { Handler, ListenerOptions } from '../api.js';
import type { Settings } from '../config/settings.js';
import { explicitDenies, firstAcl } from '../handlers/acl/acl-handler.js';
import { withExplicitGrant } from '../http/explicit-grant.js';
import { httpFront } from '../http/front.js';
import type { Budget } from '../memory/budget.js';
import type { Logger } from '../support/logger.js';
import { type Chain, handlersOf } from './chain.js';

/**
 * Builds the HTTP front's request listener from the same handlers that MQTT clients go through. `observers` are the
 * handlers that log and count. Prefixes and the broker's credentials apply only to MQTT, and are left out.
 */
export function frontFor(
  target: string,
  settings: Settings,
  chain: Chain,
  observers: Handler[],
  logger: Logger,
  budget: () => Budget,
): ListenerOptions['onRequest'] {
  const { custom } = chain;
  const hasCustomLogin = custom.some((handler) => 'authConnect' in handler);
  const hasCustomOrTlsLogin = hasCustomLogin || (settings.CLIENT_TLS && settings.CA_CERTS);
  // If there is any kind of login, something must explicitly allow each request. With a built-in login or ACL that is
  // enforced, this is the ACL. Otherwise it is one of the user's handlers.
  const hasAclGrant = !chain.audit && (chain.login ?? chain.acl) !== undefined;
  const needsCustomGrant = hasCustomOrTlsLogin && !hasAclGrant;
  const denyingChecks = [
    chain.acl && explicitDenies(chain.acl),
    chain.rules?.internals.forPublicPaths,
  ].filter((check) => check !== undefined);
  return httpFront({
    target,
    handlers: [
      ...observers,
      ...handlersOf({
        ...chain,
        // With a login and no ACL, an empty ACL stands in, so that a request still needs a grant.
        acl: chain.acl ?? (chain.login && firstAcl([])),
        custom: needsCustomGrant ? withExplicitGrant(custom) : custom,
        rewrites: [],
      }),
    ],
    throttleTarget: chain.throttle?.atHttpTarget,
    publicPaths: settings.HTTP_PUBLIC_PATHS ?? [],
    publicHandlers: [...observers, ...denyingChecks.map((check) => chain.audit?.(check) ?? check)],
    enforcesLogin: hasCustomLogin || hasAclGrant,
    maxBodySize: settings.HTTP_MAX_BODY_SIZE,
    budget,
    targetTimeout: settings.HTTP_TIMEOUT,
    hookTimeout: settings.HOOK_TIMEOUT,
    logger,
  });
}
