import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { failureKindOf } from '../support/connection-errors.js';
import { secure } from './broker-tls.js';
import type { Dialled } from './byte-stream.js';
import { currentTls, type Endpoint, formatEndpoint, parseEndpoint, withoutQuery } from './endpoint.js';
import type { Address, Origin } from './origin.js';
import { formatProxyHeader } from './proxy-protocol.js';
import { SecureContexts } from './secure-contexts.js';
import { SOCKET_OPTIONS } from './socket-options.js';
import { SHARED_READS } from './socket-reads.js';
import { asByteStream } from './socket-stream.js';
import type { Target, TargetOptions } from './target.js';
import { checkedForwardName, upgradeRequest } from './websocket-forward.js';
import { requestUpgrade } from './websocket-handshake.js';
import { WebSocketStream } from './websocket-stream.js';

/**
 * The client address that the proxy's own connection checks put in a PROXY header. PROXY UNKNOWN cannot be used,
 * because no form of it is accepted by both HAProxy and Mosquitto 2.1.
 */
export const PROBE: Address = { address: '0.0.0.0', port: 0 };

/** The options for a broker that a rule or a handler names by URL alone. `servername` holds only for the same host. */
export function redirectedTarget(options: TargetOptions, url: string): TargetOptions {
  const isSameHost = parseEndpoint(url).host === parseEndpoint(options.url).host;
  return { ...options, url, servername: isSameHost ? options.servername : undefined };
}

/** Opens connections to one broker. */
export class Dialer {
  /** The broker's URL without its query, safe to log. */
  readonly name: string;
  private readonly endpoint: Endpoint;
  private readonly socketOptions: NetConnectOpts;
  private readonly forward: readonly string[];

  constructor(
    private readonly options: TargetOptions,
    private readonly maxPacketSize = 0,
    private readonly contexts = new SecureContexts(),
  ) {
    const { scheme, host, port, path, isSecure, isWebSocket } = (this.endpoint = parseEndpoint(options.url));
    // TLS and WebSocket do their own reading.
    const onread = isSecure || isWebSocket ? undefined : SHARED_READS;
    this.socketOptions = { onread, ...SOCKET_OPTIONS, ...(scheme === 'unix' ? { path } : { host, port }) };
    this.forward = options.forward?.map(checkedForwardName) ?? [];
    this.name = withoutQuery(options.url);
  }

  /**
   * Returns a Dialer for another broker. It shares the TLS context cache, so it is cheap to create one per client.
   */
  redirected(target: Target): Dialer {
    const options = typeof target === 'string' ? redirectedTarget(this.options, target) : target;
    return new Dialer(options, this.maxPacketSize, this.contexts);
  }

  /** A failure to connect is reported by the stream's 'error' event. */
  dial(client?: Address & Pick<Origin, 'headers' | 'query'>, local?: Address): Dialled {
    const socket = this.openSocket(client, local);
    if (this.endpoint.isWebSocket) return this.upgrade(socket, client ?? {});
    const opened = new Promise<void>((resolve) => {
      socket.once(this.endpoint.isSecure ? 'secureConnect' : 'connect', () => {
        if (!socket.destroyed) resolve();
      });
    });
    return { stream: asByteStream(socket), opened, url: this.name };
  }

  /** Resolves if a connection can be opened, TLS and WebSocket handshakes included. It sends no MQTT. */
  reach(timeout: number): Promise<void> {
    const { stream, opened } = this.dial(PROBE);
    const timer = setTimeout(() => stream.destroy(new Error(`no answer within ${timeout} ms`)), timeout);
    stream.once('close', () => {
      clearTimeout(timer);
    });
    return new Promise<void>((resolve, reject) => {
      stream.on('error', (error) => {
        // This connection has no client's credentials to pass on, so a broker that asks for them is working.
        if (failureKindOf(error) === 'upgrade-refused') resolve();
        else reject(error);
      });
      void opened?.then(resolve);
    }).finally(() => {
      // Close in the orderly way, because a TLS broker logs an abrupt close as an error.
      if (!stream.destroyed) stream.resume().end();
    });
  }

  private openSocket(client: Address | undefined, local: Address | undefined): Socket {
    const { host, isSecure } = this.endpoint;
    const { tls, servername = host, alpn, fingerprints } = this.options;
    const material = isSecure ? currentTls(tls ?? {}) : {};
    const secureContext = isSecure && this.contexts.for(material);
    const socket = connect(this.socketOptions);
    if (this.options.proxyProtocol) socket.write(formatProxyHeader(client, local));
    if (!secureContext) return socket;
    try {
      return secure(socket, { servername, alpn, fingerprints, material, secureContext });
    } catch (error) {
      // Options from a handler are not type-checked, so tls.connect() may throw.
      socket.destroy();
      throw error;
    }
  }

  private upgrade(socket: Socket, client: Pick<Origin, 'headers' | 'query'>): Dialled {
    const stream = new WebSocketStream(asByteStream(socket), 'client', this.maxPacketSize);
    const upgraded = requestUpgrade(
      upgradeRequest(formatEndpoint(this.endpoint), this.forward, client),
      socket,
    );
    const opened = new Promise<void>((resolve) => {
      upgraded.then(
        (head) => {
          if (!stream.open(head).destroyed) resolve();
        },
        (error: unknown) => stream.destroy(error as Error),
      );
    });
    return { stream, opened, url: this.name };
  }
}
