import { createServer, type Server, type Socket } from 'node:net';
import { Arrival, type ArrivalSink, type Stage } from './arrival.js';
import { bind, unbind } from './bind.js';
import { type Endpoint, parseEndpoint, type Scheme } from './endpoint.js';
import { localAddress, type Origin, remoteAddress } from './origin.js';
import { readProxiedTls } from './proxied-tls.js';
import { type ProxyHeader, readProxyHeader } from './proxy-protocol.js';
import { SOCKET_OPTIONS } from './socket-options.js';
import { shareReads } from './socket-reads.js';
import { asByteStream } from './socket-stream.js';
import type { TlsSource } from './target.js';
import { tlsStage } from './tls-stage.js';
import type { TlsScheduler } from './tls-scheduler.js';
import { type RequestHandler, WebSocketStage } from './websocket-stage.js';

const TRANSPORTS: Record<Scheme, Origin['transport']> = {
  mqtt: 'tcp',
  mqtts: 'tls',
  ws: 'ws',
  wss: 'wss',
  unix: 'unix',
};

/**
 * The size of the kernel's accept queue. That queue serves the oldest first, so it is limited to what the proxy can
 * accept in well under a second. When it is full, TCP clients retry at no cost to the proxy. A Unix socket would
 * refuse them instead, so it gets the largest backlog that the kernel allows.
 */
const BACKLOGS: Record<Scheme, number> = { mqtt: 1024, ws: 1024, mqtts: 512, wss: 512, unix: 65_535 };

export interface ListenerSetup {
  readonly url: string;
  readonly tls?: TlsSource | undefined;
  readonly clientCertificate?: 'required' | 'optional' | undefined;
  readonly certificateFromProxy?: boolean | undefined;
  readonly paths?: readonly string[] | undefined;
  readonly origins?: readonly string[] | undefined;
  readonly proxyProtocol?: boolean | undefined;
  readonly reusePort?: boolean | undefined;
  readonly onRequest?: RequestHandler | undefined;
  readonly isTrustedProxy: (address: string) => boolean;
  readonly connectTimeout: number;
  readonly maxPacketSize: number;
  /** The open sockets of all listeners, and how many there may be. */
  readonly sockets: Set<Socket>;
  readonly maxSockets: number;
  readonly tlsScheduler: TlsScheduler;
}

/** Accepts connections on one address, and yields each as a plain byte stream. */
export class Listener {
  private readonly endpoint: Endpoint;
  private readonly server: Server;
  private readonly isPlain: boolean;
  private readonly firstStage: Stage;
  private readonly webSocket: WebSocketStage | undefined;
  private readonly arrivals = new Set<Arrival>();
  /** One function for all sockets, since a closure for each would cost memory. */
  private readonly forget: (this: Socket) => void;

  constructor(
    private readonly setup: ListenerSetup,
    private readonly sink: ArrivalSink,
  ) {
    const { sockets, connectTimeout: timeout } = setup;
    const { path, isSecure, isWebSocket } = (this.endpoint = parseEndpoint(setup.url));
    let stage: Stage = (stream, arrival) => {
      arrival.accept(asByteStream(stream));
    };
    if (isWebSocket) {
      const origins = setup.origins?.map((origin) => origin.toLowerCase().replace(/\/$/, ''));
      const paths = setup.paths ?? [path];
      this.webSocket = new WebSocketStage({ ...setup, onRequest: setup.onRequest, paths, origins, timeout });
      stage = this.webSocket.take.bind(this.webSocket);
    }
    const tls = {
      source: setup.tls ?? {},
      isCertificateOptional: setup.clientCertificate === 'optional',
      handshakeTimeout: 2 * timeout,
    };
    this.firstStage = isSecure ? setup.tlsScheduler.wrap(tlsStage(tls, stage)) : stage;
    this.isPlain = !isSecure && !isWebSocket;
    this.server = createServer(SOCKET_OPTIONS, this.admit.bind(this));
    this.forget = function (): void {
      sockets.delete(this);
    };
  }

  async listen(): Promise<string> {
    const { server, endpoint, setup } = this;
    const url = await bind(server, endpoint, {
      reusePort: setup.reusePort,
      backlog: BACKLOGS[endpoint.scheme],
    });
    // TLS and WebSocket do their own reading.
    if (this.isPlain) shareReads(server);
    this.webSocket?.open();
    return url;
  }

  /** Accepts the connections that are already queued, for at most `maxWait` ms, then stops. Handshakes continue. */
  stopListening(maxWait: number): Promise<void> {
    return unbind(this.server, maxWait);
  }

  /** Takes no more connections, and ends those that are still in their handshakes. */
  close(): void {
    this.server.close();
    this.webSocket?.close();
    for (const arrival of this.arrivals) arrival.reject('shutdown', 'the proxy is shutting down');
  }

  private admit(socket: Socket): void {
    const { sockets, maxSockets, proxyProtocol, isTrustedProxy, tlsScheduler } = this.setup;
    const { address, port } = remoteAddress(socket);
    const origin = { address, port, transport: TRANSPORTS[this.endpoint.scheme] };
    sockets.add(socket.on('error', ignore).on('close', this.forget));
    tlsScheduler.noteAccept();

    if (sockets.size > maxSockets) {
      this.createArrival(socket, origin).reject(
        'too-many-connections',
        `${maxSockets} sockets are open already`,
      );
    } else if (address === '' && origin.transport !== 'unix') {
      // The socket was reset before its address could be read, and gates need the address.
      this.createArrival(socket, origin).hungUp();
    } else if (proxyProtocol && isTrustedProxy(address)) {
      const arrival = this.createArrival(socket, origin);
      readProxyHeader(socket, (header) => {
        if (header instanceof Error) arrival.reject('handshake-failed', header.message);
        else this.admitProxied(arrival, header);
      });
    } else if (this.isPlain) {
      this.sink.accept(asByteStream(socket), origin, localAddress(socket), 0);
    } else {
      this.createArrival(socket, origin).enter(this.firstStage, socket);
    }
  }

  private admitProxied(arrival: Arrival, { source, tlvs }: ProxyHeader): void {
    arrival.origin = { ...arrival.origin, ...source };
    if (this.setup.certificateFromProxy) {
      const { commonName, failure } = readProxiedTls(tlvs);
      if (failure) {
        arrival.failHandshake(failure);
        return;
      }
      arrival.isCertificateProxied = true;
      arrival.origin = { ...arrival.origin, proxiedCommonName: commonName };
    }
    arrival.enter(this.firstStage, arrival.socket);
  }

  private createArrival(socket: Socket, origin: Origin): Arrival {
    return new Arrival(socket, origin, this.setup.connectTimeout, this.sink, this.arrivals);
  }
}

/** Socket errors need no handling here: 'close' follows, and every stage listens for that. */
function ignore(): void {
  return;
}
