import { createServer, IncomingMessage, type Server, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { WebSocketServer } from 'ws';
import { withoutQuery } from './endpoint.js';
import type { Failure, FailureKind } from '../support/connection-errors.js';
import type { Arrival } from './arrival.js';
import { forwardedAddress, type Origin } from './origin.js';
import { asByteStream } from './socket-stream.js';
import { plainPortFailure } from './tls-failures.js';
import { withQuery } from './websocket-forward.js';
import { createUpgrader } from './websocket-handshake.js';
import { WebSocketStream } from './websocket-stream.js';

const SUBPROTOCOLS = ['mqtt', 'mqttv3.1'];

export type RequestHandler = (request: IncomingMessage, response: ServerResponse, origin: Origin) => void;

export interface WebSocketOptions {
  /** `*` matches any path. */
  readonly paths: readonly string[];
  readonly origins: readonly string[] | undefined;
  readonly isTrustedProxy: (address: string) => boolean;
  readonly maxPacketSize: number;
  readonly timeout: number;
  readonly onRequest: RequestHandler | undefined;
}

const MAX_SHOWN_PATH = 64;
const NOT_HTTP: Failure = {
  kind: undefined,
  message: 'the client sent no valid HTTP; this port is for WebSocket',
};

function isAnyPath(path: string): boolean {
  return path === '*' || path === '/*';
}

/**
 * Limits upgrades to WebSocket. Node treats any Upgrade header as an upgrade, but some clients offer `h2c` on every
 * request.
 */
class Request extends IncomingMessage {
  declare private isUpgradeOffered: unknown;

  get upgrade(): boolean {
    return (
      Boolean(this.isUpgradeOffered) &&
      (this.method === 'CONNECT' || /websocket/i.test(this.headers.upgrade ?? ''))
    );
  }

  set upgrade(isOffered: unknown) {
    this.isUpgradeOffered = isOffered;
  }
}

/**
 * Serves HTTP until a connection upgrades. An upgrade is either handed to the relay or refused, so it cannot bypass
 * the gates.
 */
export class WebSocketStage {
  private readonly http: Server;
  private readonly upgrader: WebSocketServer;
  private readonly arrivals = new WeakMap<Duplex, Arrival>();
  private isClosing = false;

  constructor(private readonly options: WebSocketOptions) {
    this.upgrader = createUpgrader((offered) => SUBPROTOCOLS.find((name) => offered.has(name)) ?? false);
    this.upgrader.on('wsClientError', (error, socket) => {
      this.refuse(socket, 400, `the WebSocket upgrade is malformed: ${error.message}`);
    });
    this.http = createServer(
      { IncomingMessage: Request, headersTimeout: Math.min(options.timeout, 60_000) },
      this.request.bind(this),
    );
    this.http
      .on('upgrade', this.upgrade.bind(this))
      .on('clientError', (error: NodeJS.ErrnoException & { rawPacket?: Buffer }, socket) => {
        const { message, kind } = plainPortFailure(error.rawPacket) ?? NOT_HTTP;
        if (error.code?.startsWith('HPE_')) this.refuse(socket, 400, message, kind);
        else socket.destroy();
      });
  }

  open(): void {
    // This server never listens, since sockets are passed to it. Node starts its request timeouts only on this
    // event.
    this.http.emit('listening');
  }

  take(stream: Socket, arrival: Arrival): void {
    this.arrivals.set(stream, arrival);
    this.http.emit('connection', stream);
    stream.resume();
  }

  /** Closes idle HTTP connections now, and the others when their response is sent. */
  close(): void {
    this.isClosing = true;
    this.http.close();
  }

  private request(request: IncomingMessage, response: ServerResponse): void {
    const arrival = this.arrivals.get(request.socket);
    const { onRequest } = this.options;
    arrival?.settle();
    response.on('finish', () => {
      if (this.isClosing) request.socket.end();
    });
    if (this.isOnPath(request)) {
      response
        .writeHead(426, { connection: 'close', upgrade: 'websocket' })
        .end('This path serves MQTT over WebSocket.\n');
    } else if (onRequest && arrival) {
      const transport = arrival.origin.transport === 'wss' ? 'https' : 'http';
      onRequest(request, response, { ...this.originOf(arrival, request), transport });
    } else {
      response.writeHead(404, { connection: 'close' }).end('Not found.\n');
    }
  }

  private upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const arrival = this.arrivals.get(socket);
    if (arrival) arrival.origin = withQuery(this.originOf(arrival, request), request.url);
    const { origins, paths } = this.options;
    // Only browsers send an Origin, and only they can be made to connect against their user's will.
    const { origin } = request.headers;
    if (!arrival || !(this.isOnPath(request) || paths.some(isAnyPath))) {
      // The query may hold a token.
      const asked = withoutQuery(request.url ?? '').slice(0, MAX_SHOWN_PATH);
      this.refuse(
        socket,
        404,
        `the client asked for a WebSocket on another path than ${paths.join(' or ')}: ${asked}`,
      );
    } else if (origins && origin !== undefined && !origins.includes(origin.toLowerCase())) {
      this.refuse(socket, 403, `the origin ${origin} is not allowed`);
    } else {
      this.upgrader.handleUpgrade(request, socket, head, () => {
        this.arrivals.delete(socket);
        // The HTTP server's timeout for idle connections must not outlive the upgrade.
        request.socket.setTimeout(0);
        arrival.accept(
          new WebSocketStream(asByteStream(socket), 'server', this.options.maxPacketSize).open(head),
        );
      });
    }
  }

  private originOf({ origin }: Arrival, { headers }: IncomingMessage): Origin {
    const { address, port } = forwardedAddress(origin, headers, this.options.isTrustedProxy);
    return { ...origin, address, port, headers };
  }

  private isOnPath({ url = '' }: IncomingMessage): boolean {
    const bare = (path: string): string => path.replace(/\/?(?:\?.*)?$/, '');
    return this.options.paths.some((path) => bare(url) === bare(path));
  }

  private refuse(socket: Duplex, status: number, message: string, kind?: FailureKind): void {
    this.arrivals.get(socket)?.report('handshake-failed', message, kind);
    const destroy = (): void => void socket.destroy();
    socket.on('error', destroy);
    socket.end(
      `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ''}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`,
      destroy,
    );
  }
}
