import { connect, isIP, type Socket } from 'node:net';
import { connect as connectTls, createSecureContext, type SecureContext } from 'node:tls';
import { WebSocket } from 'ws';
import type { ByteStream } from './byte-stream.js';
import {
  currentTls,
  type Endpoint,
  formatEndpoint,
  parseEndpoint,
  type TlsMaterial,
  type TlsSource,
} from './endpoint.js';
import type { Address } from './origin.js';
import { formatProxyHeader } from './proxy-protocol.js';
import { maxWebSocketMessage, SOCKET_OPTIONS } from './socket-options.js';
import { SHARED_READS } from './socket-reads.js';
import { asByteStream } from './socket-stream.js';
import { WebSocketStream } from './websocket-stream.js';

export interface TargetOptions {
  /** `mqtt://host:port`, `mqtts://…`, `ws://host:port/path`, `wss://…` or `unix:///path`. */
  readonly url: string;
  /** A CA to trust in place of the system's, and a client certificate. The broker is always verified. */
  readonly tls?: TlsSource | undefined;
  /** The name to ask a TLS broker for, and to verify its certificate against. By default, the URL's host. */
  readonly servername?: string | undefined;
  /** The ALPN protocols to offer a TLS broker. */
  readonly alpn?: readonly string[] | undefined;
  /** Tell the broker each client's address, in a PROXY protocol version 1 header. */
  readonly proxyProtocol?: boolean | undefined;
}

/** The origin of the proxy's own checks. HAProxy and Mosquitto 2.1 agree on no form of PROXY UNKNOWN, but both read this. */
export const PROBE: Address = { address: '0.0.0.0', port: 0 };

/** Opens connections to one broker. */
export class Dialer {
  private readonly endpoint: Endpoint;
  private secure: { material: TlsMaterial; context: SecureContext } | undefined;

  constructor(
    private readonly options: TargetOptions,
    private readonly maxPacketSize = 0,
  ) {
    this.endpoint = parseEndpoint(options.url);
  }

  /** The stream takes writes at once, and reports a failure to connect as an 'error' event. */
  dial(client?: Address, local?: Address): ByteStream {
    const socket = this.openSocket(client, local);
    const stream = asByteStream(socket);
    return this.endpoint.isWebSocket ? new WebSocketStream(this.upgrade(socket), stream) : stream;
  }

  /** Resolves if a connection can be opened, TLS and WebSocket handshakes included. It sends no MQTT. */
  reach(timeout: number): Promise<void> {
    const { isSecure, isWebSocket } = this.endpoint;
    const socket = this.openSocket(PROBE, undefined);
    const timer = setTimeout(() => socket.destroy(new Error(`no answer within ${timeout} ms`)), timeout);
    return new Promise<void>((resolve, reject) => {
      if (isWebSocket) this.upgrade(socket).on('open', resolve).on('error', reject);
      else socket.on(isSecure ? 'secureConnect' : 'connect', resolve).on('error', reject);
    }).finally(() => {
      clearTimeout(timer);
      socket.destroy();
    });
  }

  private openSocket(client: Address | undefined, local: Address | undefined): Socket {
    const { scheme, host, port, path, isSecure, isWebSocket } = this.endpoint;
    const secureContext = isSecure ? this.secureContext() : undefined;
    // TLS and WebSocket do their own reading.
    const onread = isSecure || isWebSocket ? undefined : SHARED_READS;
    const socket = connect({ ...SOCKET_OPTIONS, onread, ...(scheme === 'unix' ? { path } : { host, port }) });
    if (this.options.proxyProtocol) socket.write(formatProxyHeader(client, local));
    if (!secureContext) return socket;
    const { servername = host, alpn } = this.options;
    return connectTls({
      socket,
      host: servername,
      servername: isIP(servername) ? '' : servername,
      ALPNProtocols: alpn && [...alpn],
      secureContext,
      // Stated, so that NODE_TLS_REJECT_UNAUTHORIZED cannot turn it off.
      rejectUnauthorized: true,
    });
  }

  private upgrade(socket: Socket): WebSocket {
    return new WebSocket(formatEndpoint(this.endpoint), 'mqtt', {
      createConnection: () => socket,
      perMessageDeflate: false,
      skipUTF8Validation: true,
      maxPayload: maxWebSocketMessage(this.maxPacketSize),
    });
  }

  private secureContext(): SecureContext {
    const material = currentTls(this.options.tls ?? SYSTEM_TRUST);
    if (this.secure?.material !== material)
      this.secure = { material, context: createSecureContext(material) };
    return this.secure.context;
  }
}

const SYSTEM_TRUST: TlsMaterial = {};
