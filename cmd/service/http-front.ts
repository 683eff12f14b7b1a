import type { Handler, ListenerOptions } from '../../lib/api.js';
import { hasLoginMethod } from '../../lib/config/consistency.js';
import type { Settings } from '../../lib/config/settings.js';
import { withExplicitGrant } from '../../lib/http/explicit-grant.js';
import { httpFront } from '../../lib/http/front.js';
import type { Logger } from '../../lib/support/logger.js';
import type { Plan } from './plan.js';

/** `watchers` are the handlers that log and count. Prefixes and the broker's credentials are for MQTT alone. */
export function frontFor(
  target: string,
  settings: Settings,
  plan: Plan,
  watchers: Handler[],
  logger: Logger,
): ListenerOptions['onRequest'] {
  const { builtIns, custom } = plan;
  const hasOwnLogin = custom.some((handler) => 'authConnect' in handler);
  const hasOtherLogin = hasOwnLogin || (settings.CLIENT_TLS && settings.CA_CERTS);
  // With a built-in login or ACL, the grant is the ACL's to give, unless that only audits.
  const hasAclGrant = !settings.AUDIT_ONLY && (hasLoginMethod(settings) || builtIns.acl);
  const needsHandlersGrant = hasOtherLogin && !hasAclGrant;
  return httpFront({
    target,
    handlers: [
      ...watchers,
      ...builtIns.httpChecks,
      ...(needsHandlersGrant ? withExplicitGrant(custom) : custom),
    ],
    publicPaths: settings.HTTP_PUBLIC_PATHS ?? [],
    enforcesLogin: hasOwnLogin || Boolean(hasAclGrant),
    maxBodySize: settings.HTTP_MAX_BODY_SIZE,
    targetTimeout: settings.HTTP_TIMEOUT,
    hookTimeout: settings.HOOK_TIMEOUT,
    logger,
  });
}
