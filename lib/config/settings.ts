// The table of all settings. Validation, the flags, `mproxy --help` and docs/configuration.md are derived from it.

import { type DialectName, maskTokens } from '../api.js';
import { DIALECTS } from '../names/dialects.js';
import { checkedClientIdPrefix, checkedTopicPrefix } from '../names/prefix-templates.js';
import { checkedForwardName } from '../transport/websocket-forward.js';
import {
  type FeatureName,
  optional,
  secret,
  seldomSecret,
  type Setting,
  turnsOn,
  hiddenInErrors,
  withDefault,
} from './setting.js';
import * as is from './parsers.js';

const MiB = 1024 * 1024;

const listeners = {
  MQTT_HOST: withDefault(is.host, '0.0.0.0', 'Address of the TCP and TLS listeners; `::` serves IPv6 too'),
  MQTT_PORT: withDefault(is.listenPort, '1883', 'Port of the TCP listener'),
  MQTTS_PORT: withDefault(is.listenPort, '8883', 'Port of the TLS listener'),
  MQTT_SOCKET: optional(is.text, 'Also listen on this Unix socket'),
  WS_HOST: withDefault(is.host, '0.0.0.0', 'Address of the WebSocket listeners'),
  WS_PORT: withDefault(is.listenPort, '8080', 'Port of the WebSocket listener'),
  WS_PATH: withDefault(is.list(is.webSocketPath), '/mqtt', 'Paths of the WebSocket listener, or `*` for any'),
  WSS_PORT: withDefault(is.listenPort, '8081', 'Port of the secure WebSocket listener'),
  WSS_PATH: withDefault(is.list(is.webSocketPath), '/mqtt', 'Paths of the secure WebSocket listener, or `*`'),
  WS_FORWARD: hiddenInErrors(
    optional(
      is.list(checkedForwardName),
      "What a WebSocket broker gets of a client's upgrade request: `query`, and header names",
      'nothing',
    ),
  ),
  WS_ORIGINS: optional(is.list(is.browserOrigin), 'Browser origins that may connect', 'any'),
  CLIENT_TLS: turnsOn(
    'tls-files',
    withDefault(is.boolean, 'false', 'Serve the TLS listeners in place of the plain ones'),
  ),
  PLAINTEXT: withDefault(is.boolean, 'false', 'Keep the plain listeners beside the TLS ones'),
  SERVER_CERT: optional(is.text, 'PEM file of the certificate that clients see'),
  SERVER_KEY: optional(is.text, 'PEM file of its key'),
  SERVER_KEY_PASSPHRASE: secret(is.text, 'Passphrase of that key, if it is encrypted'),
  CA_CERTS: optional(is.text, 'PEM file of a CA; TLS clients must show a certificate that it signed'),
  CLIENT_CERT: withDefault(
    is.choice('required', 'optional'),
    'required',
    'Whether that certificate is `required`, or `optional` for clients that log in another way',
  ),
  TLS_MIN_VERSION: optional(
    is.tlsVersion,
    'Oldest TLS that clients may speak: `1.0`, `1.1`, `1.2` or `1.3`',
    '1.2',
  ),
  TLS_CIPHERS: optional(is.tlsCiphers, 'Ciphers that clients may use, as an OpenSSL list', "Node's"),
  TRUSTED_PROXIES: optional(
    is.list(is.cidr),
    'CIDR ranges whose X-Forwarded-For and PROXY protocol header are trusted',
  ),
  PROXY_PROTOCOL: withDefault(
    is.boolean,
    'false',
    'Trusted proxies send a PROXY protocol header, version 1 or 2',
  ),
  REUSE_PORT: withDefault(
    is.boolean,
    'false',
    'The MQTT and WebSocket listeners share their ports with other processes; needs Linux and Node 22.12',
  ),
};

const broker = {
  TARGET: optional(
    is.brokerUrl,
    'Broker URL (`mqtt`, `mqtts`, `ws`, `wss`, `unix`) or `host:port`, for all listeners; the `MQTT_TARGET_…` and `WS_TARGET_…` variables override it',
  ),
  TARGET_DIALECT: withDefault(
    is.choice(...(Object.keys(DIALECTS) as DialectName[])),
    'standard',
    'How the broker reads topics, for ACLs, rules and prefixes: `standard`, `rabbitmq`, `activemq` or `emqx`',
  ),
  MQTT_TARGET_HOST: withDefault(is.host, 'localhost', 'Broker host for the TCP, TLS and Unix listeners'),
  MQTT_TARGET_PORT: withDefault(is.targetPort, '1884', 'Its port'),
  WS_TARGET_SCHEME: withDefault(
    is.choice('ws', 'wss'),
    'ws',
    'Broker scheme for the WebSocket listeners: `ws` or `wss`',
  ),
  WS_TARGET_HOST: withDefault(is.host, 'localhost', 'Its host'),
  WS_TARGET_PORT: withDefault(is.targetPort, '8888', 'Its port'),
  WS_TARGET_PATH: withDefault(is.urlPath, '/mqtt', 'Its path'),
  TARGET_CA: turnsOn(
    'tls-files',
    optional(is.text, 'PEM file of the CA that a TLS broker is verified against', "Node's CAs"),
  ),
  TARGET_CERT: turnsOn('tls-files', optional(is.text, 'PEM file of the certificate that the broker sees')),
  TARGET_KEY: optional(is.text, 'PEM file of its key'),
  TARGET_KEY_PASSPHRASE: secret(is.text, 'Passphrase of that key, if it is encrypted'),
  TARGET_SERVERNAME: optional(
    is.host,
    'Server name (SNI) that is sent to a TLS broker, and that its certificate must match',
    "the URL's host",
  ),
  TARGET_FINGERPRINT: optional(
    is.list(is.fingerprint),
    "SHA-256 of a TLS broker's certificate, or a list, in place of the CA and name checks",
  ),
  TARGET_TLS_MIN_VERSION: optional(is.tlsVersion, 'Oldest TLS that the broker may speak', '1.2'),
  TARGET_TLS_CIPHERS: optional(is.tlsCiphers, 'Ciphers to offer the broker, as an OpenSSL list', "Node's"),
  TARGET_ALPN: optional(is.list(is.alpnProtocol), 'ALPN protocols to offer a TLS broker'),
  TARGET_PROXY_PROTOCOL: withDefault(
    is.boolean,
    'false',
    "Tell the broker each client's address in a PROXY protocol header",
  ),
};

const relay = {
  RULES_FILE: optional(is.text, 'YAML file of rules that rewrite, validate and route'),
  HANDLERS: optional(is.list(is.text), 'Paths of handler modules'),
  DENY_ACTION: withDefault(
    is.choice('drop', 'disconnect'),
    'drop',
    'What a denied publish does: `drop` or `disconnect`',
  ),
  OUTAGE_REPLY: withDefault(
    is.choice('close', 'code'),
    'close',
    'What clients get in an outage: a plain `close`, which they retry, or a reason `code`, which most take as final',
  ),
  CONNECT_TIMEOUT: withDefault(
    is.duration,
    '10s',
    "Time for a client's handshakes and CONNECT, and again for the broker's CONNACK",
  ),
  HOOK_TIMEOUT: withDefault(is.duration, '5s', 'Time for one login, ACL check or hook to answer'),
  MAX_PACKET_SIZE: withDefault(
    is.size(16, 257 * MiB, 'from 16 bytes to 256MiB'),
    '32MiB',
    'Largest packet, either way; at most 128 KiB until a client is accepted',
  ),
  MAX_BUFFERED: optional(
    is.size(128 * 1024, 1024 * 1024 * MiB, 'from 128KiB to 1024GiB'),
    'Memory for packets above 64 KiB, across all connections; when it is full, such a packet waits',
    "256MiB, or a quarter of the container's memory if that is less, but no less than the largest packet",
  ),
  MAX_CONNECTIONS: optional(is.count, 'Most clients at once', 'what the descriptor limit allows'),
  MAX_CONNECT_RATE: withDefault(
    is.countOrOff,
    'off',
    'Most CONNECTs per second that reach the broker; the rest queue, up to the connect timeout',
  ),
  MAX_PUBLISH_RATE: withDefault(
    is.countOrOff,
    'off',
    'Most messages per second from each client; a faster client is read more slowly',
  ),
  SHUTDOWN_DELAY: withDefault(
    is.durationOrZero,
    '0',
    'How long new connections are still accepted after SIGTERM',
  ),
  SHUTDOWN_SPREAD: withDefault(
    is.durationOrZero,
    '0',
    'After the delay, connections are closed evenly over this time, and served until then',
  ),
  SHUTDOWN_TIMEOUT: withDefault(
    is.duration,
    '10s',
    'Time from SIGTERM to exit, including the delay and the spread',
  ),
};

const authentication = {
  ALLOW_CIDRS: turnsOn(
    'built-in-handlers',
    optional(is.list(is.cidr), 'Only these address ranges may connect'),
  ),
  DENY_CIDRS: turnsOn(
    'built-in-handlers',
    optional(is.list(is.cidr), 'These address ranges may not connect'),
  ),
  ALLOW_ANONYMOUS: withDefault(
    is.boolean,
    'false',
    'Accept clients that send no credentials, even if a login method is set',
  ),
  MAX_CONNECTIONS_PER_ADDRESS: turnsOn(
    'built-in-handlers',
    optional(is.count, 'Most connections from one address, or one IPv6 /64'),
  ),
  MAX_CONNECTIONS_PER_USER: turnsOn(
    'built-in-handlers',
    optional(is.count, 'Most connections of one verified user, in each process'),
  ),
  MAX_PUBLISH_RATE_PER_USER: turnsOn(
    'built-in-handlers',
    optional(is.count, "Most messages per second from all of a verified user's connections, in each process"),
  ),
  LOGIN_FAILURE_LIMIT: turnsOn(
    'built-in-handlers',
    optional(
      is.count,
      'Failed logins in a minute that ban a user name at an address; ten times as many ban the address',
    ),
  ),
  LOGIN_BAN_TIME: withDefault(is.duration, '5m', 'How long such a ban lasts'),
  CERT_IDENTITY: turnsOn(
    'built-in-handlers',
    optional(
      is.choice('cn', 'san', 'dns', 'uri', 'email'),
      'The client certificate names the user: `cn`, `dns`, `uri`, `email`, or `san` for the first of those three',
    ),
  ),
  CERT_FROM_PROXY: withDefault(
    is.boolean,
    'false',
    "Take a verified certificate's CN from a trusted proxy's PROXY protocol header",
  ),
  CRL_FILE: turnsOn('built-in-handlers', optional(is.text, 'PEM file of certificate revocation lists')),
  PASSWORD_FILE: turnsOn('built-in-handlers', optional(is.text, "Mosquitto's password file")),
  OIDC_ISSUER: turnsOn(
    'built-in-handlers',
    optional(
      is.list(is.oidcIssuer),
      "Passwords are JWTs from these OpenID Connect issuers: URLs, or `kubernetes` for the pod's cluster",
    ),
  ),
  JWT_SECRET: turnsOn(
    'built-in-handlers',
    secret(is.text, 'Passwords are JWTs signed with this HMAC secret'),
  ),
  JWT_SECRET_BASE64: hiddenInErrors(withDefault(is.boolean, 'false', 'That secret is base64-encoded')),
  JWT_PUBLIC_KEY: turnsOn(
    'built-in-handlers',
    seldomSecret(
      (key) => !key.includes('PRIVATE KEY'),
      'Passwords are JWTs that one of these keys verifies: PEM files, or PEM text',
    ),
  ),
  JWT_JWKS_URL: turnsOn(
    'built-in-handlers',
    optional(is.httpUrl, 'Passwords are JWTs that a key of this set verifies'),
  ),
  JWT_CA: optional(
    is.text,
    'PEM file of the CA that an issuer or a key set is verified against',
    "Node's CAs",
  ),
  JWT_ISSUER: optional(is.listOrWhole, "A token's `iss` must be one of these"),
  JWT_AUDIENCE: optional(is.listOrWhole, "A token's `aud` must contain one of these"),
  JWT_USERNAME_CLAIM: withDefault(is.text, 'sub', 'Path of the claim that names the user'),
  JWT_SUPERUSER_CLAIM: optional(
    is.text,
    'Path of the claim that can make a superuser, such as `is_superuser`',
  ),
  JWT_AUTH_METHODS: optional(
    is.list(is.text),
    'MQTT 5 Authentication Methods whose data is a token, which the client can renew with AUTH',
  ),
  JWT_FROM: withDefault(
    is.choice('password', 'username'),
    'password',
    'Where the token is: `password` or `username`',
  ),
  JWT_LEEWAY: withDefault(
    is.durationOrZero,
    '0',
    "How far the issuer's clock may differ, for `nbf` and `exp`",
  ),
  AUTH_URL: turnsOn('built-in-handlers', optional(is.httpUrl, 'Webhook that checks logins')),
  AUTH_BODY: hiddenInErrors(optional(is.jsonObject, "Its request's body, as JSON with EMQX's placeholders")),
  AUTH_HEADERS: secret(is.headers, 'Headers for both webhooks, as `Name: value, Name: value` or JSON'),
  WEBHOOK_REPLY: withDefault(
    is.choice('emqx', 'status'),
    'emqx',
    'How both webhooks answer: `emqx`, with a result in the body, or `status`, where 2xx allows and 401 and 403 deny',
  ),
};

const authorization = {
  ROLES_CLAIM: withDefault(
    is.list(is.text),
    'roles',
    "Paths of the claims that name a client's roles, such as `realm_access.roles`",
  ),
  ACL_FILE: turnsOn('built-in-handlers', optional(is.text, "Mosquitto's ACL file")),
  ACL_URL: turnsOn(
    'built-in-handlers',
    optional(is.httpUrl, 'Webhook that authorizes publishes and subscriptions'),
  ),
  ACL_BODY: hiddenInErrors(optional(is.jsonObject, "Its request's body, as JSON with EMQX's placeholders")),
  ACL_CACHE_TTL: withDefault(
    is.durationOrZero,
    '1m',
    "How long the webhook's answers are cached; 0 turns the cache off",
  ),
  AUDIT_ONLY: turnsOn(
    'built-in-handlers',
    withDefault(is.boolean, 'false', 'Log what the built-in checks would deny, and deny nothing'),
  ),
  TOPIC_PREFIX: turnsOn(
    'built-in-handlers',
    optional(
      checkedTopicPrefix,
      'Added to topics on the way to the broker, and removed on the way back; `%u` is the user and `%c` the client id',
    ),
  ),
  CLIENT_ID_PREFIX: turnsOn(
    'built-in-handlers',
    optional(checkedClientIdPrefix, 'Added to client ids; `%u` is the user'),
  ),
  TARGET_USERNAME: turnsOn(
    'built-in-handlers',
    seldomSecret(
      (name) => maskTokens(name) === name,
      "The user name that the broker gets, in place of the client's",
    ),
  ),
  TARGET_PASSWORD: secret(is.text, 'The password that goes with it'),
};

const httpFront = {
  HTTP_TARGET: optional(
    is.httpUrl,
    'Forward plain HTTP requests on the WebSocket listeners here, under the same logins and ACLs',
  ),
  HTTP_PUBLIC_PATHS: optional(
    is.list(is.urlPath),
    'Paths that need no login or grant; a trailing `/*` matches everything below',
  ),
  HTTP_MAX_BODY_SIZE: withDefault(is.size(0, 256 * MiB, 'up to 256MiB'), '1MiB', 'Largest request body'),
  HTTP_TIMEOUT: withDefault(is.duration, '30s', 'How long the HTTP target may stay silent'),
};

const observability = {
  LOG_LEVEL: withDefault(
    is.logLevel,
    'debug',
    '`debug` logs every packet; `info` connections and denials; also `warn`, `error`, `silent`',
  ),
  LOG_FORMAT: optional(
    is.choice('pretty', 'json'),
    '`pretty` or `json`',
    '`pretty` on a terminal, else `json`',
  ),
  LOG_PAYLOAD_BYTES: withDefault(
    is.size(0, MiB, 'up to 1MiB'),
    '256',
    'How much of a payload a packet line shows; 0 hides payloads',
  ),
  LOG_TOPICS: optional(
    is.list(is.topicFilter),
    'Log the messages under these topic filters, and no other packets, also at the level `info`',
  ),
  LOG_CLIENTS: optional(
    is.list(is.text),
    'Log the packets of these client ids only, also at the level `info`; a trailing `*` matches any suffix',
  ),
  METRICS_HOST: withDefault(is.host, '0.0.0.0', 'Address of `/metrics`, `/healthz` and `/readyz`'),
  METRICS_PORT: withDefault(is.listenPort, '9464', 'Their port'),
  METRICS_TOPICS: optional(
    is.list(is.topicFilter),
    'Count messages and bytes for each of these topic filters',
  ),
  INSPECTOR_HOST: withDefault(
    is.host,
    '127.0.0.1',
    'Address of the inspector; any address other than loopback needs a token',
  ),
  INSPECTOR_PORT: withDefault(is.listenPort, 'off', 'Its port'),
  INSPECTOR_TOKEN: secret(is.headerText, 'The token that the inspector and its API ask for'),
  INSPECTOR_BUFFER: withDefault(
    is.size(64 * 1024, 1024 * MiB, 'from 64KiB to 1GiB'),
    '16MiB',
    'Memory for its packet history',
  ),
  INSPECTOR_CONTROLS: withDefault(
    is.boolean,
    'false',
    'Let the inspector send messages that bypass every ACL, and delay, drop or cut packets',
  ),
  PROTO_FILES: turnsOn(
    'payload-decoder',
    optional(is.list(is.text), 'Paths of `.proto` files, for decoding payloads'),
  ),
  DECODE: turnsOn(
    'payload-decoder',
    optional(is.topicFormats, 'Formats by topic filter, such as `tele/#=acme.Reading,raw/+=cbor`'),
  ),
};

const capture = {
  CAPTURE_DIR: optional(is.text, 'Write all traffic to this folder, as rotating pcapng files'),
  CAPTURE_MAX_SIZE: withDefault(
    is.size(64 * 1024, 1024 * 1024 * MiB, 'from 64KiB to 1024GiB'),
    '256MiB',
    'Total size of the capture files; the oldest are deleted first',
  ),
};

export const SETTING_GROUPS: Record<string, Record<string, Setting<unknown>>> = {
  Listeners: listeners,
  Broker: broker,
  Relay: relay,
  'Who may connect': authentication,
  'What they may do': authorization,
  'HTTP front': httpFront,
  'Log, metrics and inspector': observability,
  Capture: capture,
};

export const SETTINGS = {
  ...listeners,
  ...broker,
  ...relay,
  ...authentication,
  ...authorization,
  ...httpFront,
  ...observability,
  ...capture,
};

export const PREFIX = 'MPROXY_';

/** A variable's name, without its prefix. */
export type SettingName = keyof typeof SETTINGS;

export type Settings = { readonly [Name in SettingName]: ReturnType<(typeof SETTINGS)[Name]['parse']> } & {
  /** The names of the settings that the environment sets, as opposed to those left at their defaults. */
  readonly explicitlySet: ReadonlySet<SettingName>;
  /** The path of each secret that was given as `<name>_FILE`. */
  readonly secretFiles: Partial<Record<SettingName, string>>;
};

/** Whether any of the settings that turn the feature on was given, with a value other than `false`. */
export function isFeatureOn(settings: Settings, feature: FeatureName): boolean {
  return [...settings.explicitlySet].some(
    (name) => SETTINGS[name].turnsOn === feature && settings[name] !== false,
  );
}
