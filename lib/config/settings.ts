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
  MQTT_SOCKET: optional(is.text, 'Path of a Unix socket to listen on, in addition to the ports'),
  WS_HOST: withDefault(is.host, '0.0.0.0', 'Address of the WebSocket listeners'),
  WS_PORT: withDefault(is.listenPort, '8080', 'Port of the WebSocket listener'),
  WS_PATH: withDefault(
    is.list(is.webSocketPath),
    '/mqtt',
    'URL paths that the WebSocket listener accepts, or `*` for any',
  ),
  WSS_PORT: withDefault(is.listenPort, '8081', 'Port of the secure WebSocket listener'),
  WSS_PATH: withDefault(
    is.list(is.webSocketPath),
    '/mqtt',
    'URL paths that the secure WebSocket listener accepts, or `*` for any',
  ),
  WS_FORWARD: hiddenInErrors(
    optional(
      is.list(checkedForwardName),
      "Parts of a client's upgrade request to pass on to a WebSocket broker: header names, and `query` for the query string",
      'nothing',
    ),
  ),
  WS_ORIGINS: optional(is.list(is.browserOrigin), 'Browser origins that may connect', 'any'),
  CLIENT_TLS: turnsOn(
    'tls-files',
    withDefault(is.boolean, 'false', 'Serve the TLS listeners in place of the plain ones'),
  ),
  PLAINTEXT: withDefault(is.boolean, 'false', 'Keep the plain listeners open when TLS is on'),
  SERVER_CERT: optional(is.text, 'PEM file of the server certificate that the proxy presents to clients'),
  SERVER_KEY: optional(is.text, "PEM file of the server certificate's private key"),
  SERVER_KEY_PASSPHRASE: secret(is.text, "Passphrase of the server's key, if it is encrypted"),
  CA_CERTS: optional(is.text, 'PEM file of a CA; TLS clients must present a certificate that this CA signed'),
  CLIENT_CERT: withDefault(
    is.choice('required', 'optional'),
    'required',
    'Whether a client certificate is `required`, or `optional` for clients that log in another way',
  ),
  TLS_MIN_VERSION: optional(
    is.tlsVersion,
    'Oldest TLS version that clients may use: `1.0`, `1.1`, `1.2` or `1.3`',
    '1.2',
  ),
  TLS_CIPHERS: optional(is.tlsCiphers, 'Ciphers that clients may use, as an OpenSSL list', "Node's defaults"),
  TRUSTED_PROXIES: optional(
    is.list(is.cidr),
    'CIDR ranges of the load balancers whose X-Forwarded-For and PROXY protocol headers are trusted',
  ),
  PROXY_PROTOCOL: withDefault(
    is.boolean,
    'false',
    'Require a PROXY protocol header, version 1 or 2, on connections from the trusted proxies',
  ),
  REUSE_PORT: withDefault(
    is.boolean,
    'false',
    'Share the MQTT and WebSocket ports with other processes; needs Linux and Node 22.12 or later',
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
    'How the broker interprets topics, so that ACLs, rules and prefixes do the same: `standard`, `rabbitmq`, `activemq` or `emqx`',
  ),
  MQTT_TARGET_HOST: withDefault(is.host, 'localhost', 'Broker host for the TCP, TLS and Unix listeners'),
  MQTT_TARGET_PORT: withDefault(is.targetPort, '1884', 'Broker port for the TCP, TLS and Unix listeners'),
  WS_TARGET_SCHEME: withDefault(
    is.choice('ws', 'wss'),
    'ws',
    'Broker scheme for the WebSocket listeners: `ws` or `wss`',
  ),
  WS_TARGET_HOST: withDefault(is.host, 'localhost', 'Broker host for the WebSocket listeners'),
  WS_TARGET_PORT: withDefault(is.targetPort, '8888', 'Broker port for the WebSocket listeners'),
  WS_TARGET_PATH: withDefault(is.urlPath, '/mqtt', 'Broker URL path for the WebSocket listeners'),
  TARGET_CA: turnsOn(
    'tls-files',
    optional(is.text, 'PEM file of the CA that a TLS broker is verified against', "Node's CAs"),
  ),
  TARGET_CERT: turnsOn(
    'tls-files',
    optional(is.text, 'PEM file of the client certificate that the proxy presents to the broker'),
  ),
  TARGET_KEY: optional(is.text, 'PEM file of the private key for `TARGET_CERT`'),
  TARGET_KEY_PASSPHRASE: secret(is.text, 'Passphrase of `TARGET_KEY`, if it is encrypted'),
  TARGET_SERVERNAME: optional(
    is.host,
    'Server name (SNI) that is sent to a TLS broker, and that its certificate must match',
    "the URL's host",
  ),
  TARGET_FINGERPRINT: optional(
    is.list(is.fingerprint),
    'SHA-256 fingerprints of the broker certificates to accept; replaces the checks of the CA, the name and the dates',
  ),
  TARGET_TLS_MIN_VERSION: optional(is.tlsVersion, 'Oldest TLS version that the broker may use', '1.2'),
  TARGET_TLS_CIPHERS: optional(
    is.tlsCiphers,
    'Ciphers to offer the broker, as an OpenSSL list',
    "Node's defaults",
  ),
  TARGET_ALPN: optional(is.list(is.alpnProtocol), 'ALPN protocols to offer a TLS broker'),
  TARGET_PROXY_PROTOCOL: withDefault(
    is.boolean,
    'false',
    "Tell the broker each client's address in a PROXY protocol header",
  ),
};

const relay = {
  RULES_FILE: optional(is.text, 'YAML file of rules that rewrite and validate messages, and route clients'),
  HANDLERS: optional(is.list(is.text), 'Paths of handler modules'),
  DENY_ACTION: withDefault(
    is.choice('drop', 'disconnect'),
    'drop',
    'What to do when a publish is denied: `drop` the message, or `disconnect` the client',
  ),
  OUTAGE_REPLY: withDefault(
    is.choice('close', 'code'),
    'close',
    'How to end a connection in an outage: just `close` it, and clients retry, or send a reason `code` first, after which many give up',
  ),
  CONNECT_TIMEOUT: withDefault(
    is.duration,
    '10s',
    "Time limit for a client's handshakes and CONNECT; the broker has the same time again to send its CONNACK",
  ),
  HOOK_TIMEOUT: withDefault(is.duration, '5s', 'Time limit for one login, ACL check or hook'),
  MAX_PACKET_SIZE: withDefault(
    is.size(16, 257 * MiB, 'from 16 bytes to 256MiB'),
    '32MiB',
    'Maximum size of a packet in either direction; at most 128 KiB until the client is accepted',
  ),
  MAX_BUFFERED: optional(
    is.size(128 * 1024, 1024 * 1024 * MiB, 'from 128KiB to 1024GiB'),
    'Total memory for buffering packets above 64 KiB; when it is used up, their senders wait',
    "256MiB, or a quarter of the container's memory if that is less, but no less than the largest packet",
  ),
  MAX_CONNECTIONS: optional(
    is.count,
    'Maximum number of connected clients',
    'what the descriptor limit allows',
  ),
  MAX_CONNECT_RATE: withDefault(
    is.countOrOff,
    'off',
    'Maximum CONNECTs per second sent to the broker; further clients queue for up to `CONNECT_TIMEOUT`',
  ),
  MAX_PUBLISH_RATE: withDefault(
    is.countOrOff,
    'off',
    'Maximum messages per second from each client; a faster client is slowed down, and no message is dropped',
  ),
  SHUTDOWN_DELAY: withDefault(
    is.durationOrZero,
    '0',
    'How long new connections are still accepted after SIGTERM',
  ),
  SHUTDOWN_SPREAD: withDefault(
    is.durationOrZero,
    '0',
    'After `SHUTDOWN_DELAY`, close connections gradually over this time; each is served until it is closed',
  ),
  SHUTDOWN_TIMEOUT: withDefault(
    is.duration,
    '10s',
    'Time limit from SIGTERM to exit, including `SHUTDOWN_DELAY` and `SHUTDOWN_SPREAD`',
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
    optional(is.count, 'Maximum connections from one address, or from one IPv6 /64'),
  ),
  MAX_CONNECTIONS_PER_USER: turnsOn(
    'built-in-handlers',
    optional(is.count, 'Maximum connections of one verified user, in each process'),
  ),
  MAX_PUBLISH_RATE_PER_USER: turnsOn(
    'built-in-handlers',
    optional(
      is.count,
      "Maximum messages per second from all of a verified user's connections, in each process",
    ),
  ),
  LOGIN_FAILURE_LIMIT: turnsOn(
    'built-in-handlers',
    optional(
      is.count,
      'After this many failed logins in a minute, ban that user name from that address; after ten times as many, ban the whole address',
    ),
  ),
  LOGIN_BAN_TIME: withDefault(is.duration, '5m', 'How long a ban for failed logins lasts'),
  CERT_IDENTITY: turnsOn(
    'built-in-handlers',
    optional(
      is.choice('cn', 'san', 'dns', 'uri', 'email'),
      'Log clients in by certificate, with this field as the user name: `cn`, `dns`, `uri`, `email`, or `san` for the first alternative name of any of those three types',
    ),
  ),
  CERT_FROM_PROXY: withDefault(
    is.boolean,
    'false',
    "Take a verified certificate's CN from a trusted proxy's PROXY protocol header",
  ),
  CRL_FILE: turnsOn('built-in-handlers', optional(is.text, 'PEM file of certificate revocation lists')),
  PASSWORD_FILE: turnsOn('built-in-handlers', optional(is.text, "Password file, in Mosquitto's format")),
  OIDC_ISSUER: turnsOn(
    'built-in-handlers',
    optional(
      is.list(is.oidcIssuer),
      "Accept JWTs from these OpenID Connect issuers as passwords: URLs, or `kubernetes` for the pod's cluster",
    ),
  ),
  JWT_SECRET: turnsOn(
    'built-in-handlers',
    secret(is.text, 'Accept JWTs that are signed with this HMAC secret as passwords'),
  ),
  JWT_SECRET_BASE64: hiddenInErrors(
    withDefault(is.boolean, 'false', 'Whether `JWT_SECRET` is base64-encoded'),
  ),
  JWT_PUBLIC_KEY: turnsOn(
    'built-in-handlers',
    seldomSecret(
      (key) => !key.includes('PRIVATE KEY'),
      'Accept JWTs that one of these public keys verifies as passwords: PEM files, or PEM text',
    ),
  ),
  JWT_JWKS_URL: turnsOn(
    'built-in-handlers',
    optional(is.httpUrl, 'Accept JWTs that a key from this JWKS URL verifies as passwords'),
  ),
  JWT_CA: optional(is.text, 'PEM file of the CA for HTTPS requests to an issuer or a JWKS URL', "Node's CAs"),
  JWT_ISSUER: optional(is.listOrWhole, "A token's `iss` must be one of these"),
  JWT_AUDIENCE: optional(is.listOrWhole, "A token's `aud` must contain one of these"),
  JWT_USERNAME_CLAIM: withDefault(is.text, 'sub', 'Path of the claim that names the user'),
  JWT_SUPERUSER_CLAIM: optional(
    is.text,
    'Path of the claim that can make a superuser, such as `is_superuser`',
  ),
  JWT_AUTH_METHODS: optional(
    is.list(is.text),
    'Names of MQTT 5 Authentication Methods whose data is a token; the client can renew the token with an AUTH packet',
  ),
  JWT_FROM: withDefault(
    is.choice('password', 'username'),
    'password',
    'The CONNECT field that holds the token: `password` or `username`',
  ),
  JWT_LEEWAY: withDefault(
    is.durationOrZero,
    '0',
    "Clock skew to allow when checking a token's `nbf` and `exp`",
  ),
  AUTH_URL: turnsOn('built-in-handlers', optional(is.httpUrl, 'URL of a webhook that checks logins')),
  AUTH_BODY: hiddenInErrors(
    optional(is.jsonObject, "Body of the login webhook's request, as JSON with EMQX's placeholders"),
  ),
  AUTH_HEADERS: secret(
    is.headers,
    'Headers for the login and ACL webhooks, as `Name: value, Name: value` or JSON',
  ),
  WEBHOOK_REPLY: withDefault(
    is.choice('emqx', 'status'),
    'emqx',
    'How the login and ACL webhooks answer: `emqx`, with a result in the body, or `status`, where 2xx allows and 401 and 403 deny',
  ),
};

const authorization = {
  ROLES_CLAIM: withDefault(
    is.list(is.text),
    'roles',
    "Paths of the claims that name a client's roles, such as `realm_access.roles`",
  ),
  ACL_FILE: turnsOn('built-in-handlers', optional(is.text, "ACL file, in Mosquitto's format")),
  ACL_URL: turnsOn(
    'built-in-handlers',
    optional(is.httpUrl, 'URL of a webhook that authorizes publishes and subscriptions'),
  ),
  ACL_BODY: hiddenInErrors(
    optional(is.jsonObject, "Body of the ACL webhook's request, as JSON with EMQX's placeholders"),
  ),
  ACL_CACHE_TTL: withDefault(
    is.durationOrZero,
    '1m',
    "How long the ACL webhook's answers are cached; 0 turns the cache off",
  ),
  AUDIT_ONLY: turnsOn(
    'built-in-handlers',
    withDefault(is.boolean, 'false', 'Log what the built-in checks would deny, and deny nothing'),
  ),
  TOPIC_PREFIX: turnsOn(
    'built-in-handlers',
    optional(
      checkedTopicPrefix,
      'Prefix that is added to topics on the way to the broker, and removed on the way back; `%u` is the user name and `%c` the client id',
    ),
  ),
  CLIENT_ID_PREFIX: turnsOn(
    'built-in-handlers',
    optional(
      checkedClientIdPrefix,
      'Prefix that is added to client ids on the way to the broker; `%u` is the user name',
    ),
  ),
  TARGET_USERNAME: turnsOn(
    'built-in-handlers',
    seldomSecret(
      (name) => maskTokens(name) === name,
      "User name to send to the broker, in place of the client's",
    ),
  ),
  TARGET_PASSWORD: secret(is.text, 'Password to send to the broker with `TARGET_USERNAME`'),
};

const httpFront = {
  HTTP_TARGET: optional(
    is.httpUrl,
    "URL to forward the WebSocket listeners' plain HTTP requests to; the same logins and ACLs apply as for MQTT",
  ),
  HTTP_PUBLIC_PATHS: optional(
    is.list(is.urlPath),
    'HTTP paths that need no login or permission; a trailing `/*` matches everything below',
  ),
  HTTP_MAX_BODY_SIZE: withDefault(
    is.size(0, 256 * MiB, 'up to 256MiB'),
    '1MiB',
    'Maximum size of a request body',
  ),
  HTTP_TIMEOUT: withDefault(is.duration, '30s', 'How long the HTTP target may stay silent'),
};

const observability = {
  LOG_LEVEL: withDefault(
    is.logLevel,
    'debug',
    '`debug` logs every packet, and `info` logs connections and denials; the other levels are `warn`, `error` and `silent`',
  ),
  LOG_FORMAT: optional(
    is.choice('pretty', 'json'),
    '`pretty` or `json`',
    '`pretty` on a terminal, else `json`',
  ),
  LOG_PAYLOAD_BYTES: withDefault(
    is.size(0, MiB, 'up to 1MiB'),
    '256',
    'How many bytes of each payload to log; 0 hides payloads',
  ),
  LOG_TOPICS: optional(
    is.list(is.topicFilter),
    'Log the messages that match these topic filters, and no other packets; works at the level `info` too',
  ),
  LOG_CLIENTS: optional(
    is.list(is.text),
    'Log the packets of these client ids only, where a trailing `*` matches any suffix; works at the level `info` too',
  ),
  METRICS_HOST: withDefault(is.host, '0.0.0.0', 'Address of `/metrics`, `/healthz` and `/readyz`'),
  METRICS_PORT: withDefault(is.listenPort, '9464', 'Port of `/metrics`, `/healthz` and `/readyz`'),
  METRICS_TOPICS: optional(
    is.list(is.topicFilter),
    'Count messages and bytes for each of these topic filters',
  ),
  INSPECTOR_HOST: withDefault(
    is.host,
    '127.0.0.1',
    'Address of the inspector; any address other than loopback needs a token',
  ),
  INSPECTOR_PORT: withDefault(
    is.listenPort,
    'off',
    'Port of the inspector; setting it turns the inspector on',
  ),
  INSPECTOR_TOKEN: secret(is.headerText, 'The token that the inspector and its API ask for'),
  INSPECTOR_BUFFER: withDefault(
    is.size(64 * 1024, 1024 * MiB, 'from 64KiB to 1GiB'),
    '16MiB',
    "Memory for the inspector's packet history",
  ),
  INSPECTOR_CONTROLS: withDefault(
    is.boolean,
    'false',
    'Let the inspector send messages that bypass every ACL, delay or drop packets, and cut connections',
  ),
  PROTO_FILES: turnsOn(
    'payload-decoder',
    optional(is.list(is.text), 'Paths of `.proto` files, for decoding payloads'),
  ),
  DECODE: turnsOn(
    'payload-decoder',
    optional(
      is.topicFormats,
      'Payload format for each topic filter, such as `tele/#=acme.Reading,raw/+=cbor`',
    ),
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
