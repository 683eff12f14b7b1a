import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { createRequire } from 'node:module';
import type httpProxy from 'http-proxy';
import type { Peer } from '../api.js';
import { describeError } from '../support/errors.js';
import { HttpError } from './http-error.js';

const HOP_BY_HOP = /^(?:connection|keep-alive|upgrade|te|trailer|transfer-encoding|expect|proxy-.*)$/;
/**
 * Headers that could make the target use a different method, path or client address from the one that the gates
 * checked.
 */
const OVERRIDE_HEADERS =
  /^(?:forwarded|x-forwarded-.*|x-real-ip|x-(?:http-)?method(?:-override)?|x-(?:original|rewrite)-ur[il])$/;

/**
 * How long, in milliseconds, a client may appear not to read its response. It is much longer than the target's timeout,
 * because the kernel's socket buffers hide a slow reader's progress for long periods.
 */
const SLOW_CLIENT_TIMEOUT = 600_000;

const require = createRequire(import.meta.url);

/**
 * Loads http-proxy without a deprecation warning. It saves a reference to `util._extend` when it loads, and Node 22
 * warns when that function is called, so `Object.assign` is put in its place during the load.
 */
function loadHttpProxy(): typeof httpProxy {
  const util = require('node:util') as { _extend: unknown };
  const { _extend: deprecated } = util;
  util._extend = Object.assign;
  try {
    return require('http-proxy') as typeof httpProxy;
  } finally {
    util._extend = deprecated;
  }
}

/** Removes the headers that match a pattern, and those that `Connection` lists as hop-by-hop (RFC 9110, 7.6.1). */
function withoutHeaders(headers: IncomingHttpHeaders, ...patterns: RegExp[]): IncomingHttpHeaders {
  const hopByHop = headers.connection?.toLowerCase().split(/\s*,\s*/) ?? [];
  const isKept = (name: string): boolean =>
    !hopByHop.includes(name) && !patterns.some((pattern) => pattern.test(name.replaceAll('_', '-')));
  return Object.fromEntries(Object.entries(headers).filter(([name]) => isKept(name)));
}

/** Sends authorized requests to the HTTP target, and streams its responses back. */
export class Forwarder {
  private readonly proxy: httpProxy;
  private readonly origin: string;
  private readonly rejections = new WeakMap<ServerResponse, (error: HttpError) => void>();

  constructor(
    target: string,
    private readonly timeout: number,
  ) {
    this.origin = new URL(target).origin;
    // `changeOrigin` sets Host to the target's name, which TLS verifies the target against. `selfHandleResponse` lets
    // us write the response: inside http-proxy, a response that Node refuses to send would crash the process.
    this.proxy = loadHttpProxy().createProxyServer({
      target,
      changeOrigin: true,
      secure: true,
      selfHandleResponse: true,
    });
    this.proxy.on('proxyReq', this.relayResponse.bind(this));
  }

  /** Resolves when the exchange is over, and rejects with an HttpError if the target fails. */
  async forward(
    request: IncomingMessage,
    response: ServerResponse,
    peer: Peer,
    url: string,
    body: Uint8Array,
  ): Promise<void> {
    const { socket } = request;
    if (socket.destroyed) return;
    const { host = '', 'content-length': length, 'transfer-encoding': encoding } = request.headers;
    const hasBody = (length ?? encoding) !== undefined || body.length > 0;
    request.url = url;
    request.headers = {
      ...withoutHeaders(request.headers, HOP_BY_HOP, OVERRIDE_HEADERS),
      ...(hasBody && { 'content-length': String(body.length) }),
      'x-forwarded-for': peer.address,
      'x-forwarded-host': host,
      'x-forwarded-proto': peer.transport,
    };

    await new Promise<void>((resolve, reject) => {
      this.rejections.set(response, reject);
      onExchangeEnd(request, response, resolve);
      this.proxy.web(request, response, { buffer: Readable.from([body]) }, (error) => {
        reject(new HttpError(502, `the HTTP target failed: ${describeError(error)}`));
      });
    });
  }

  /**
   * Relays the response, and handles aborts and timeouts. http-proxy would leave one side open when the other aborts,
   * and its timeout cannot tell a silent target from one that is paused because the client reads slowly.
   */
  private relayResponse(outgoing: ClientRequest, request: IncomingMessage, response: ServerResponse): void {
    const fail = (status: number, message: string): void => {
      this.rejections.get(response)?.(new HttpError(status, `the HTTP target ${message}`));
      outgoing.destroy();
    };
    onExchangeEnd(request, response, () => outgoing.destroy());
    const { socket } = outgoing;
    socket?.setTimeout(this.timeout).on('timeout', () => {
      const isClientSlow = response.writableNeedDrain;
      if (!isClientSlow) fail(504, `was silent for ${this.timeout} ms`);
      else if (socket.timeout === SLOW_CLIENT_TIMEOUT) response.destroy();
      else socket.setTimeout(SLOW_CLIENT_TIMEOUT);
    });
    response.on('drain', () => socket?.setTimeout(this.timeout));
    outgoing.on('upgrade', (_reply, upgraded) => {
      upgraded.destroy();
      fail(502, 'switched protocols');
    });
    outgoing.on('response', (reply) => {
      reply.on('error', fail.bind(undefined, 502, 'broke off its response'));
      try {
        response.writeHead(reply.statusCode ?? 0, this.replyHeaders(reply));
        reply.pipe(response);
      } catch (error) {
        fail(502, `sent a response that cannot be passed on: ${describeError(error)}`);
      }
    });
  }

  private replyHeaders({ headers }: IncomingMessage): IncomingHttpHeaders {
    const kept = withoutHeaders(headers, HOP_BY_HOP);
    // A redirect to the target's own origin is made relative, because the client can reach the target only through us.
    const path =
      headers.location?.startsWith(`${this.origin}/`) && headers.location.slice(this.origin.length);
    return path ? { ...kept, location: path.replace(/^[/\\]+/, '/') } : kept;
  }
}

/**
 * Calls back when the response or its socket closes. The socket is watched too, because a pipelined response that is
 * queued behind another never emits `close`.
 */
function onExchangeEnd({ socket }: IncomingMessage, response: ServerResponse, callback: () => void): void {
  if (socket.destroyed) {
    callback();
    return;
  }
  socket.setMaxListeners(0).once('close', callback);
  response.once('close', () => {
    socket.off('close', callback);
    callback();
  });
}
