// Checks that involve more than one setting. They run even when some values failed to parse: such a value is undefined
// here, but its name is still in `settings.explicitlySet`.

import { isLoopback } from '../support/address-set.js';
import { parseEndpoint } from '../transport/endpoint.js';
import { allowsOldTls } from '../transport/tls-policy.js';
import { PREFIX, type SettingName, type Settings } from './settings.js';

const JWT_KEYS: SettingName[] = ['JWT_SECRET', 'JWT_PUBLIC_KEY', 'JWT_JWKS_URL', 'OIDC_ISSUER'];
const LOGIN_METHODS: SettingName[] = ['CERT_IDENTITY', 'PASSWORD_FILE', ...JWT_KEYS, 'AUTH_URL'];

/** In each row, the first setting requires at least one of the settings that follow it. */
const DEPENDENCIES: [SettingName, ...SettingName[]][] = [
  ['CLIENT_TLS', 'SERVER_CERT'],
  ['CLIENT_TLS', 'SERVER_KEY'],
  ['CERT_IDENTITY', 'CLIENT_TLS', 'CERT_FROM_PROXY'],
  ['CERT_IDENTITY', 'CA_CERTS', 'CERT_FROM_PROXY'],
  ['CERT_FROM_PROXY', 'PROXY_PROTOCOL'],
  ['CERT_FROM_PROXY', 'CERT_IDENTITY', 'AUTH_URL', 'ACL_URL', 'HANDLERS'],
  ['CRL_FILE', 'CLIENT_TLS'],
  ['CRL_FILE', 'CA_CERTS'],
  ['TARGET_CERT', 'TARGET_KEY'],
  ['TARGET_KEY', 'TARGET_CERT'],
  ['SERVER_KEY_PASSPHRASE', 'SERVER_KEY'],
  ['TARGET_KEY_PASSPHRASE', 'TARGET_KEY'],
  ['TARGET_PASSWORD', 'TARGET_USERNAME'],
  ['PROXY_PROTOCOL', 'TRUSTED_PROXIES'],
  ['OIDC_ISSUER', 'JWT_AUDIENCE'],
  ['JWT_CA', 'OIDC_ISSUER', 'JWT_JWKS_URL'],
  ['JWT_ISSUER', 'JWT_SECRET', 'JWT_PUBLIC_KEY', 'JWT_JWKS_URL'],
  ['JWT_AUDIENCE', ...JWT_KEYS],
  ['JWT_USERNAME_CLAIM', ...JWT_KEYS],
  ['JWT_SUPERUSER_CLAIM', ...JWT_KEYS],
  ['JWT_FROM', ...JWT_KEYS],
  ['JWT_LEEWAY', ...JWT_KEYS],
  ['JWT_AUTH_METHODS', ...JWT_KEYS],
  ['ROLES_CLAIM', 'CERT_IDENTITY', ...JWT_KEYS, 'AUTH_URL'],
  ['MAX_CONNECTIONS_PER_USER', ...LOGIN_METHODS],
  ['MAX_PUBLISH_RATE_PER_USER', ...LOGIN_METHODS],
  ['JWT_SECRET_BASE64', 'JWT_SECRET'],
  ['LOGIN_BAN_TIME', 'LOGIN_FAILURE_LIMIT'],
  ['AUTH_BODY', 'AUTH_URL'],
  ['ACL_BODY', 'ACL_URL'],
  ['AUTH_HEADERS', 'AUTH_URL', 'ACL_URL'],
  ['WEBHOOK_REPLY', 'AUTH_URL', 'ACL_URL'],
  ['HTTP_PUBLIC_PATHS', 'HTTP_TARGET'],
  ['CAPTURE_MAX_SIZE', 'CAPTURE_DIR'],
];

function isOn(settings: Settings, name: SettingName): boolean {
  return settings.explicitlySet.has(name) && settings[name] !== false && settings[name] !== 'off';
}

function joinVariableNames(names: readonly SettingName[], conjunction: string): string {
  return names.map((name) => PREFIX + name).join(` ${conjunction} `);
}

export function hasLoginMethod(settings: Settings): boolean {
  return LOGIN_METHODS.some((name) => isOn(settings, name));
}

/** Whether any broker may be reached over TLS. Rules and handlers count, because they can route to another broker. */
function mayDialTls(settings: Settings): boolean {
  const { TARGET, WS_TARGET_SCHEME, explicitlySet } = settings;
  if (TARGET === undefined ? explicitlySet.has('TARGET') : parseEndpoint(TARGET).isSecure) return true;
  return WS_TARGET_SCHEME === 'wss' || explicitlySet.has('RULES_FILE') || explicitlySet.has('HANDLERS');
}

/** The combinations of settings that prevent the proxy from starting, as error messages. */
export function consistencyErrors(settings: Settings): string[] {
  const isSettingOn = isOn.bind(undefined, settings);
  const problems = DEPENDENCIES.filter(
    ([name, ...needed]) => isSettingOn(name) && !needed.some(isSettingOn),
  ).map(([name, ...needed]) => `${PREFIX}${name} needs ${joinVariableNames(needed, 'or')}`);
  const keys = JWT_KEYS.filter(isSettingOn);
  if (keys.length > 1) problems.push(`${joinVariableNames(keys, 'and')} are set together; expected one`);
  if (
    isSettingOn('INSPECTOR_PORT') &&
    !isLoopback(settings.INSPECTOR_HOST) &&
    !isSettingOn('INSPECTOR_TOKEN')
  ) {
    problems.push(`${PREFIX}INSPECTOR_HOST is not loopback, so it needs ${PREFIX}INSPECTOR_TOKEN`);
  }
  if (settings.CERT_FROM_PROXY && (settings.CERT_IDENTITY ?? 'cn') !== 'cn')
    problems.push(
      `${PREFIX}CERT_FROM_PROXY needs ${PREFIX}CERT_IDENTITY=cn, since the header has only the CN`,
    );
  if (isSettingOn('TARGET_FINGERPRINT') && !mayDialTls(settings))
    problems.push(`${PREFIX}TARGET_FINGERPRINT needs a broker whose URL is mqtts:// or wss://`);
  if (settings.SHUTDOWN_DELAY >= settings.SHUTDOWN_TIMEOUT) {
    problems.push(
      `${PREFIX}SHUTDOWN_DELAY must be shorter than ${PREFIX}SHUTDOWN_TIMEOUT, which includes it`,
    );
  } else if (settings.SHUTDOWN_DELAY + settings.SHUTDOWN_SPREAD >= settings.SHUTDOWN_TIMEOUT) {
    problems.push(
      `${PREFIX}SHUTDOWN_TIMEOUT must be longer than ${PREFIX}SHUTDOWN_SPREAD and ${PREFIX}SHUTDOWN_DELAY together, since it includes both`,
    );
  }
  return problems;
}

function tokenWarnings(settings: Settings): string[] {
  const { OIDC_ISSUER = [], JWT_JWKS_URL, JWT_AUDIENCE, JWT_FROM } = settings;
  const warnings: string[] = [];
  const urls = [...new Set(OIDC_ISSUER)].filter((issuer) => issuer !== 'kubernetes');
  if (JWT_JWKS_URL !== undefined && JWT_AUDIENCE === undefined) {
    warnings.push(
      `${PREFIX}JWT_JWKS_URL is set without ${PREFIX}JWT_AUDIENCE, so a token that was issued for any other application logs in too`,
    );
  }
  if (JWT_FROM === 'username' && !isOn(settings, 'TARGET_USERNAME')) {
    warnings.push(
      `${PREFIX}JWT_FROM=username is set without ${PREFIX}TARGET_USERNAME, so the broker gets each token as a user name, and may write it to its log`,
    );
  }
  if (new Set(OIDC_ISSUER).size > 1) {
    warnings.push(
      `${PREFIX}OIDC_ISSUER has several issuers, and a user name or role means the same whichever one issued it; to keep them apart, add a rule that tests client.claims.iss`,
    );
  }
  for (const { protocol, hostname, host } of urls.map((url) => new URL(url))) {
    if (protocol === 'http:' && !isLoopback(hostname.replace(/^\[|\]$/g, '')))
      warnings.push(
        `${PREFIX}OIDC_ISSUER reaches ${host} without TLS, so anyone on that path can replace its keys`,
      );
  }
  return warnings;
}

function transportWarnings(settings: Settings): string[] {
  const { TARGET, CERT_FROM_PROXY, explicitlySet } = settings;
  const warnings: string[] = [];
  if (explicitlySet.has('CLIENT_CERT') && !(settings.CLIENT_TLS && settings.CA_CERTS)) {
    const because = CERT_FROM_PROXY ? '; the load balancer decides whether a certificate is required' : '';
    warnings.push(
      `${PREFIX}CLIENT_CERT has no effect without ${PREFIX}CLIENT_TLS=true and ${PREFIX}CA_CERTS${because}`,
    );
  } else if (settings.CLIENT_CERT === 'optional' && !hasLoginMethod(settings) && !settings.ALLOW_ANONYMOUS) {
    warnings.push(
      `${PREFIX}CLIENT_CERT is optional, but no login method is set, so clients without a certificate are still refused; set a login method, or set ${PREFIX}ALLOW_ANONYMOUS=true to leave them to the broker or your handlers`,
    );
  }
  if (CERT_FROM_PROXY && settings.TRUSTED_PROXIES?.some((range) => range.endsWith('/0')))
    warnings.push(
      `${PREFIX}TRUSTED_PROXIES trusts every address, so with ${PREFIX}CERT_FROM_PROXY anyone who can connect can claim any user name; list only the load balancer`,
    );
  if (CERT_FROM_PROXY && explicitlySet.has('CRL_FILE'))
    warnings.push(
      `${PREFIX}CRL_FILE does not apply to the certificates that a load balancer verifies; give it the file too`,
    );
  const mayDialWebSocket =
    TARGET === undefined ||
    parseEndpoint(TARGET).isWebSocket ||
    [...explicitlySet].some(
      (name) => name.startsWith('WS_TARGET_') || name === 'RULES_FILE' || name === 'HANDLERS',
    );
  if (settings.WS_FORWARD && !mayDialWebSocket)
    warnings.push(`${PREFIX}WS_FORWARD has no effect unless the broker's URL is ws:// or wss://`);
  return warnings;
}

/** Warnings about combinations of settings that are valid but probably unintended. */
export function consistencyWarnings(settings: Settings): string[] {
  const isSettingOn = isOn.bind(undefined, settings);
  const unused = (['SERVER_CERT', 'CA_CERTS', 'TLS_MIN_VERSION', 'TLS_CIPHERS'] as const).filter(
    (name) => isSettingOn(name) && !settings.CLIENT_TLS,
  );
  const relyingOnUserNames = (['ACL_FILE', 'ACL_URL', 'TOPIC_PREFIX', 'CLIENT_ID_PREFIX'] as const).filter(
    (name) =>
      isSettingOn(name) &&
      (name.startsWith('ACL') || settings[name]?.includes('%u')) &&
      !hasLoginMethod(settings),
  );
  const warnings = [
    ...tokenWarnings(settings),
    ...unused.map((name) => `${PREFIX}${name} has no effect without ${PREFIX}CLIENT_TLS=true`),
    ...relyingOnUserNames.map(
      (name) =>
        `${PREFIX}${name} is set, but nothing in the proxy verifies user names: a client can claim any that the broker accepts`,
    ),
  ];
  warnings.push(...transportWarnings(settings));
  const forTlsBroker = ['TARGET_CA', 'TARGET_CERT', 'TARGET_TLS_MIN_VERSION', 'TARGET_TLS_CIPHERS'] as const;
  for (const name of forTlsBroker.filter((setting) => isSettingOn(setting) && !mayDialTls(settings)))
    warnings.push(
      `${PREFIX}${name} has no effect, and the broker gets plain text, unless ${PREFIX}TARGET is mqtts:// or wss://`,
    );
  if (/^mqtt:.*:8883\/?$/.test(settings.TARGET ?? ''))
    warnings.push(
      `${PREFIX}TARGET sends plain MQTT to 8883, the usual port for TLS, whose scheme is mqtts://`,
    );
  if (isSettingOn('TARGET_CA') && isSettingOn('TARGET_FINGERPRINT'))
    warnings.push(`${PREFIX}TARGET_CA has no effect, since ${PREFIX}TARGET_FINGERPRINT takes its place`);
  for (const [name, peer, isUsed] of [
    ['TLS_MIN_VERSION', 'clients', settings.CLIENT_TLS],
    ['TARGET_TLS_MIN_VERSION', 'the broker', mayDialTls(settings)],
  ] as const) {
    if (isUsed && allowsOldTls({ minVersion: settings[name] }))
      warnings.push(
        `${PREFIX}${name} lets ${peer} use TLS older than 1.2, with its weak keys and signatures`,
      );
  }
  if (isSettingOn('INSPECTOR_CONTROLS') && !isSettingOn('INSPECTOR_PORT'))
    warnings.push(`${PREFIX}INSPECTOR_CONTROLS has no effect without ${PREFIX}INSPECTOR_PORT`);
  if (
    isSettingOn('TARGET_USERNAME') &&
    (settings.AUDIT_ONLY || !(hasLoginMethod(settings) || isSettingOn('HANDLERS')))
  ) {
    warnings.push(
      `${PREFIX}TARGET_USERNAME is set while no login is enforced: anyone gets the broker's credentials`,
    );
  }
  return warnings;
}
