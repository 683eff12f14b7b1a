// Creates the built-in handlers that the settings turn on. chain.ts decides the order in which they run.

import { existsSync } from 'node:fs';
import { list, text } from '../config/parsers.js';
import type { Settings } from '../config/settings.js';
import type { Handler } from '../api.js';
import { aclFile } from '../handlers/acl/acl-file.js';
import { type AclHandler, firstAcl } from '../handlers/acl/acl-handler.js';
import { webhookAcl } from '../handlers/acl/webhook-acl.js';
import { addressFilter } from '../handlers/address-filter.js';
import { auditOnly } from '../handlers/audit.js';
import { brokerCredentials } from '../handlers/broker-credentials.js';
import { clientIdPrefix } from '../handlers/client-id-prefix.js';
import { connectionLimit } from '../handlers/connection-limit.js';
import { anyLogin } from '../handlers/login/any-login.js';
import { certificateLogin } from '../handlers/login/certificate-login.js';
import { jwtLogin } from '../handlers/login/jwt-login.js';
import type { LoginHandler } from '../handlers/login/method.js';
import { passwordFile } from '../handlers/login/password-file.js';
import { revocationList } from '../handlers/login/revocation-list.js';
import { loginThrottle } from '../handlers/login/throttle/throttle.js';
import { webhookLogin } from '../handlers/login/webhook-login.js';
import { topicPrefix } from '../handlers/topic-prefix.js';
import { userLimits } from '../handlers/user-limits.js';
import type { Problems } from '../support/problems.js';
import type { Reloadable, WatchOptions } from '../support/reloading.js';
import type { Chain } from './chain.js';
import type { Secrets } from './secrets.js';

/** The built-in handlers that the settings turn on. */
export interface BuiltIns extends Omit<Chain, 'custom'> {
  /** The names of the enabled checks, for the `listening` log line. */
  readonly names: string[];
}

/**
 * A back end, such as a webhook, gets this share of the hook timeout. It then times out before its gate does, so the
 * error can name the back end that was slow.
 */
const BACK_END_SHARE = 0.9;

/** Handlers by display name. The value is falsy if the handler is not configured or failed to load. */
type HandlerTable<Entry> = Record<string, Entry | '' | undefined>;

function enabled<Entry>(table: HandlerTable<Entry>): Entry[] {
  return Object.values(table).filter((entry): entry is Entry => Boolean(entry));
}

function jwtKey({
  OIDC_ISSUER,
  JWT_SECRET,
  JWT_PUBLIC_KEY,
  JWT_JWKS_URL,
  secretFiles,
}: Settings): Parameters<typeof jwtLogin>[0] | undefined {
  if (OIDC_ISSUER) return { oidcIssuer: OIDC_ISSUER };
  if (JWT_JWKS_URL) return { jwksUrl: JWT_JWKS_URL };
  if (JWT_SECRET)
    return secretFiles.JWT_SECRET ? { secretFile: secretFiles.JWT_SECRET } : { secret: JWT_SECRET };
  if (!JWT_PUBLIC_KEY) return undefined;
  if (secretFiles.JWT_PUBLIC_KEY) return { publicKeyFile: secretFiles.JWT_PUBLIC_KEY };
  if (JWT_PUBLIC_KEY.includes('-----')) return { publicKey: JWT_PUBLIC_KEY };
  // One path may have a comma in it.
  return { publicKeyFile: existsSync(JWT_PUBLIC_KEY) ? JWT_PUBLIC_KEY : list(text)(JWT_PUBLIC_KEY) };
}

export function builtInsFor(
  settings: Settings,
  watchOptions: WatchOptions,
  secrets: Secrets,
  problems: Problems,
): BuiltIns {
  const { logger } = watchOptions;
  const {
    ALLOW_CIDRS: allow,
    DENY_CIDRS: deny,
    CRL_FILE,
    CERT_IDENTITY,
    PASSWORD_FILE,
    AUTH_URL,
    ACL_FILE,
    ACL_URL,
  } = settings;
  const { TOPIC_PREFIX, CLIENT_ID_PREFIX, ALLOW_ANONYMOUS: allowAnonymous } = settings;
  const {
    MAX_CONNECTIONS_PER_ADDRESS: perAddress,
    LOGIN_FAILURE_LIMIT: limit,
    LOGIN_BAN_TIME: banTime,
  } = settings;
  const { MAX_CONNECTIONS_PER_USER: maxConnections, MAX_PUBLISH_RATE_PER_USER: maxPublishRate } = settings;
  const backEnd = {
    logger,
    headers: secrets.getterFor('AUTH_HEADERS'),
    reply: settings.WEBHOOK_REPLY,
    timeout: Math.ceil(settings.HOOK_TIMEOUT * BACK_END_SHARE),
  };
  const claims = {
    caFile: settings.JWT_CA,
    issuer: settings.JWT_ISSUER,
    audience: settings.JWT_AUDIENCE,
    usernameClaim: settings.JWT_USERNAME_CLAIM,
    superuserClaim: settings.JWT_SUPERUSER_CLAIM,
    secretBase64: settings.JWT_SECRET_BASE64,
    from: settings.JWT_FROM,
    leeway: settings.JWT_LEEWAY,
  };
  const key = jwtKey(settings);
  const username = secrets.getterFor('TARGET_USERNAME');
  const attempt = problems.attempt.bind(problems);

  const accessLists: HandlerTable<Handler & Partial<Reloadable>> = {
    'address lists': (allow ?? deny) && addressFilter({ allow, deny }),
    CRL: CRL_FILE && attempt(() => revocationList({ path: CRL_FILE, ...watchOptions })),
  };
  const logins: HandlerTable<LoginHandler> = {
    'certificate identity': CERT_IDENTITY && certificateLogin({ identity: CERT_IDENTITY }),
    'password file': PASSWORD_FILE && attempt(() => passwordFile({ path: PASSWORD_FILE, ...watchOptions })),
    JWT: key && attempt(() => jwtLogin({ ...key, ...claims, timeout: backEnd.timeout, ...watchOptions })),
    'login webhook':
      AUTH_URL && attempt(() => webhookLogin({ url: AUTH_URL, body: settings.AUTH_BODY, ...backEnd })),
  };
  const acls: HandlerTable<AclHandler> = {
    'ACL file': ACL_FILE && attempt(() => aclFile({ path: ACL_FILE, ...watchOptions })),
    'ACL webhook':
      ACL_URL &&
      attempt(() =>
        webhookAcl({ url: ACL_URL, body: settings.ACL_BODY, ...backEnd, cacheTtl: settings.ACL_CACHE_TTL }),
      ),
  };
  const rewrites: HandlerTable<Handler> = {
    'topic prefix': TOPIC_PREFIX && topicPrefix({ template: TOPIC_PREFIX }),
    'client id prefix': CLIENT_ID_PREFIX && clientIdPrefix({ template: CLIENT_ID_PREFIX }),
    'broker credentials':
      username && brokerCredentials({ username, password: secrets.getterFor('TARGET_PASSWORD') }),
  };

  const login =
    enabled(logins).length > 0
      ? anyLogin(enabled(logins), {
          allowAnonymous,
          rolesClaim: settings.ROLES_CLAIM,
          jwtAuthMethods: settings.JWT_AUTH_METHODS,
        })
      : undefined;
  const acl = enabled(acls).length > 0 ? firstAcl(enabled(acls)) : undefined;
  const checks = Object.entries({
    ...accessLists,
    ...logins,
    'anonymous allowed': login && allowAnonymous,
    ...acls,
  });
  return {
    connectionLimit: perAddress === undefined ? undefined : connectionLimit(perAddress),
    throttle:
      limit === undefined
        ? undefined
        : loginThrottle({
            limit,
            banTime,
            timeout: backEnd.timeout,
            isAudited: settings.AUDIT_ONLY,
          }),
    accessLists: enabled(accessLists),
    login,
    acl,
    audit: settings.AUDIT_ONLY
      ? (check): Handler => auditOnly(check, { logger, timeout: backEnd.timeout })
      : undefined,
    userLimits:
      (maxConnections ?? maxPublishRate) === undefined
        ? undefined
        : userLimits({ maxConnections, maxPublishRate, timeout: backEnd.timeout }),
    rewrites: enabled(rewrites),
    names: checks.filter(([, isEnabled]) => isEnabled).map(([name]) => name),
  };
}
