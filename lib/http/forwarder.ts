import type { ClientRequest, IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { createRequire } from 'node:module';
import type httpProxy from 'http-proxy';
import type { Peer } from '../api.js';
import { describeError } from '../support/errors.js';
import { HttpError } from './http-error.js';

const HOP_BY_HOP = /^(?:connection|keep-alive|upgrade|te|trailer|transfer-encoding|expect|proxy-.*)$/;
/** By these, a target would act on another method, path or peer than was judged. */
const OVERRIDES =
  /^(?:forwarded|x-forwarded-.*|x-real-ip|x-(?:http-)?method(?:-override)?|x-(?:original|rewrite)-ur[il])$/;

/** The system's buffers hide a slow reader's progress for long stretches, so it gets far longer than the target. */
const READER_PATIENCE = 600_000;

const require = createRequire(import.meta.url);

/** http-proxy keeps the `util._extend` that it finds when it loads, and Node 22 prints a warning when that is called. */
function loadQuietly(): typeof httpProxy {
  const util = require('node:util') as { _extend: unknown };
  const { _extend: deprecated } = util;
  util._extend = Object.assign;
  try {
    return require('http-proxy') as typeof httpProxy;
  } finally {
    util._extend = deprecated;
  }
}

/** Also leaves out the headers that `Connection` names, which are for one hop (RFC 9110, 7.6.1). */
function without(headers: IncomingHttpHeaders, ...patterns: RegExp[]): IncomingHttpHeaders {
  const named = headers.connection?.toLowerCase().split(/\s*,\s*/) ?? [];
  const isKept = (name: string): boolean =>
    !named.includes(name) && !patterns.some((pattern) => pattern.test(name.replaceAll('_', '-')));
  return Object.fromEntries(Object.entries(headers).filter(([name]) => isKept(name)));
}

/** Sends judged requests to the HTTP target, and streams its responses back. */
export class Forwarder {
  private readonly proxy: httpProxy;
  private readonly origin: string;
  private readonly rejections = new WeakMap<ServerResponse, (error: HttpError) => void>();

  constructor(
    target: string,
    private readonly timeout: number,
  ) {
    this.origin = new URL(target).origin;
    // The Host header is the target's own, since TLS verifies the target by it. The response is written here,
    // since inside http-proxy, one that Node refuses to send would end the process.
    this.proxy = loadQuietly().createProxyServer({
      target,
      changeOrigin: true,
      secure: true,
      selfHandleResponse: true,
    });
    this.proxy.on('proxyReq', this.watch.bind(this));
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
      ...without(request.headers, HOP_BY_HOP, OVERRIDES),
      ...(hasBody && { 'content-length': String(body.length) }),
      'x-forwarded-for': peer.address,
      'x-forwarded-host': host,
      'x-forwarded-proto': peer.transport,
    };

    await new Promise<void>((resolve, reject) => {
      this.rejections.set(response, reject);
      whenOver(request, response, resolve);
      this.proxy.web(request, response, { buffer: Readable.from([body]) }, (error) => {
        reject(new HttpError(502, `the HTTP target failed: ${describeError(error)}`));
      });
    });
  }

  /** http-proxy leaves the other side open when either aborts, and cannot tell a slow target from a dead one. */
  private watch(outgoing: ClientRequest, request: IncomingMessage, response: ServerResponse): void {
    const fail = (status: number, message: string): void => {
      this.rejections.get(response)?.(new HttpError(status, `the HTTP target ${message}`));
      outgoing.destroy();
    };
    whenOver(request, response, () => outgoing.destroy());
    const { socket } = outgoing;
    socket?.setTimeout(this.timeout).on('timeout', () => {
      const isHeldUp = response.writableNeedDrain;
      if (!isHeldUp) fail(504, `was silent for ${this.timeout} ms`);
      else if (socket.timeout === READER_PATIENCE) response.destroy();
      else socket.setTimeout(READER_PATIENCE);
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
    const kept = without(headers, HOP_BY_HOP);
    // The client cannot reach the target by the target's own name.
    const path =
      headers.location?.startsWith(`${this.origin}/`) && headers.location.slice(this.origin.length);
    return path ? { ...kept, location: path.replace(/^[/\\]+/, '/') } : kept;
  }
}

/** A response that waits behind another on its connection never closes by itself, so the socket is watched too. */
function whenOver({ socket }: IncomingMessage, response: ServerResponse, act: () => void): void {
  if (socket.destroyed) {
    act();
    return;
  }
  socket.setMaxListeners(0).once('close', act);
  response.once('close', () => {
    socket.off('close', act);
    act();
  });
}
