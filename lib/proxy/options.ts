import type { IncomingMessage, ServerResponse } from 'node:http';
import { DIALECT_NAMES, type DialectName, type Handler, type Peer } from '../hooks/handler.js';
import { createHooks } from '../hooks/hooks.js';
import { createContext, type RelayContext } from '../relay/context.js';
import { clientDescriptors } from '../support/descriptor-limit.js';
import type { Target, TlsSource } from '../transport/target.js';

export interface ListenerOptions {
  /** `mqtt://host:port`, `mqtts://…`, `ws://host:port/path`, `wss://…` or `unix:///path`. Port 0 takes a free one. */
  readonly url: string;
  /** The broker for this listener, instead of the proxy's `target`. */
  readonly target?: Target | undefined;
  /** `cert` and `key`, for `mqtts` and `wss`. With `ca`, clients must show a certificate that it signed. */
  readonly tls?: TlsSource | undefined;
  /**
   * With `optional`, a client may show no certificate, and your handlers must then log it in some other way. A
   * certificate that fails verification is still refused. The default is `required`.
   */
  readonly clientCertificate?: 'required' | 'optional' | undefined;
  /** The WebSocket paths to serve, instead of the URL's. `*` matches any path. */
  readonly paths?: readonly string[] | undefined;
  /** The browser origins that may open a WebSocket. By default, any. */
  readonly origins?: readonly string[] | undefined;
  /** The CIDR ranges from which a PROXY protocol header and X-Forwarded-For are trusted. */
  readonly trustedProxies?: readonly string[] | undefined;
  /** Whether trusted proxies start each connection with a PROXY protocol header. */
  readonly proxyProtocol?: boolean | undefined;
  /** Whether to take `proxiedCommonName` from a version 2 header that reports a verified client certificate. */
  readonly certificateFromProxy?: boolean | undefined;
  /** Whether other processes may listen on the same port, and take their share of its connections. */
  readonly reusePort?: boolean | undefined;
  /** Serves plain HTTP requests on a WebSocket listener. No gate runs before it. */
  readonly onRequest?: ((request: IncomingMessage, response: ServerResponse, peer: Peer) => void) | undefined;
}

/** Times are in milliseconds, and sizes in bytes. */
export interface ProxyOptions {
  readonly listeners?: readonly ListenerOptions[];
  /** The broker for `handle()`, and for listeners that have none of their own. */
  readonly target?: Target | undefined;
  /** How the brokers interpret topic names, for the handlers that check them. The default is standard MQTT. */
  readonly targetDialect?: DialectName | undefined;
  readonly handlers?: readonly Handler[];
  /** What a denied publish does to its connection. By default, nothing: the message is dropped. */
  readonly denyAction?: 'drop' | 'disconnect' | undefined;
  /**
   * How a temporary failure is reported to a client: by closing (the default), or with a CONNACK or DISCONNECT
   * code.
   */
  readonly outageReply?: 'close' | 'code' | undefined;
  /** How long to wait for a client's CONNECT, and then again for the broker's CONNACK. */
  readonly connectTimeout?: number | undefined;
  /** How long one gate may take. */
  readonly hookTimeout?: number | undefined;
  readonly maxPacketSize?: number | undefined;
  /**
   * The total memory for packets above 64 KiB, across all connections. By default 256 MiB, or less in a small
   * container.
   */
  readonly maxBuffered?: number | undefined;
  /** By default, as many clients as the descriptor limit has room for. */
  readonly maxConnections?: number | undefined;
  /** Messages a second for each client; a faster one is read more slowly. By default, no limit. */
  readonly maxPublishRate?: number | undefined;
  /** CONNECTs a second that reach the brokers; others wait, for at most `connectTimeout`. By default, no limit. */
  readonly maxConnectRate?: number | undefined;
}

const MiB = 1024 * 1024;
const DEFAULTS = {
  connectTimeout: 10_000,
  hookTimeout: 5_000,
  maxPacketSize: 32 * MiB,
  maxBuffered: 256 * MiB,
};

export interface Limits {
  readonly connectTimeout: number;
  readonly hookTimeout: number;
  readonly maxPacketSize: number;
  readonly maxBuffered: number;
  readonly maxPublishRate: number | undefined;
  readonly maxConnectRate: number | undefined;
  readonly maxConnections: number;
  /**
   * Higher than `maxConnections`, so that the CONNECT of a client over that limit is still read, and its id can be
   * logged.
   */
  readonly maxSockets: number;
}

export function limitsOf(options: ProxyOptions): Limits {
  const numericOption = (name: Exclude<keyof Limits, 'maxSockets'>, bound = 2 ** 30): number | undefined => {
    // Convert it, because a caller may pass a string from `process.env`, which `+` would concatenate.
    const option: unknown = options[name];
    if (option === undefined) return undefined;
    const value = Number(option);
    if (value >= 1 && value < bound) return value;
    throw new RangeError(`${name} must be a number from 1 to ${bound - 1}`);
  };
  const descriptors = clientDescriptors();
  // Each client needs two descriptors. Another 0.1 per client is left for sockets that have not sent a CONNECT yet.
  const maxConnections = numericOption('maxConnections') ?? Math.max(1, Math.floor(descriptors / 2.1));
  const maxPacketSize = numericOption('maxPacketSize') ?? DEFAULTS.maxPacketSize;
  // A quarter of the container's memory. Without a limit, `constrainedMemory()` returns 0 or undefined.
  const affordable = (process.constrainedMemory() || Infinity) / 4;
  return {
    connectTimeout: numericOption('connectTimeout') ?? DEFAULTS.connectTimeout,
    hookTimeout: numericOption('hookTimeout') ?? DEFAULTS.hookTimeout,
    maxPacketSize,
    maxBuffered:
      numericOption('maxBuffered', 2 ** 41) ??
      Math.max(Math.floor(Math.min(DEFAULTS.maxBuffered, affordable)), maxPacketSize),
    maxPublishRate: numericOption('maxPublishRate'),
    maxConnectRate: numericOption('maxConnectRate'),
    maxConnections,
    maxSockets:
      maxConnections +
      Math.max(Math.ceil(maxConnections / 10), Math.min(1024, descriptors - 2 * maxConnections)),
  };
}

export function contextFor(options: ProxyOptions, limits = limitsOf(options)): RelayContext {
  const { targetDialect = 'standard' } = options;
  if (!DIALECT_NAMES.includes(targetDialect))
    throw new RangeError(`targetDialect must be one of ${DIALECT_NAMES.join(', ')}`);
  return createContext({
    ...limits,
    hooks: createHooks(options.handlers ?? [], limits.hookTimeout),
    targetDialect,
    denyAction: options.denyAction ?? 'drop',
    outageReply: options.outageReply ?? 'close',
  });
}
