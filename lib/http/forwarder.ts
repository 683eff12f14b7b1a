import { type ClientRequest, type IncomingMessage, type ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import httpProxy from 'http-proxy';
import type { Peer } from '../api.js';
import { describeError } from '../support/errors.js';
import { HttpError } from './http-error.js';

/** Hop-by-hop headers, and those by which a target would act on another method, path or peer than was judged. */
const DROPPED_HEADERS =
  /^(?:connection|keep-alive|upgrade|te|trailer|transfer-encoding|expect|proxy-.*|forwarded|x-forwarded-.*|x-real-ip|x-(?:http-)?method(?:-override)?|x-(?:original|rewrite)-ur[il])$/;

/** Sends judged requests to the HTTP target, and streams its responses back. */
export class Forwarder {
  private readonly proxy: httpProxy;
  private readonly rejections = new WeakMap<ServerResponse, (error: HttpError) => void>();

  constructor(
    target: string,
    private readonly timeout: number,
  ) {
    // The Host header is the target's own, since TLS verifies the target by it.
    this.proxy = httpProxy.createProxyServer({ target, changeOrigin: true, autoRewrite: true, secure: true });
    this.proxy.on('proxyReq', this.watch.bind(this));
  }

  /** Resolves when the response has closed, and rejects with an HttpError if the target fails. */
  forward(
    request: IncomingMessage,
    response: ServerResponse,
    peer: Peer,
    url: string,
    body: Uint8Array,
  ): Promise<void> {
    const { host = '', 'content-length': length, 'transfer-encoding': encoding } = request.headers;
    const kept = Object.entries(request.headers).filter(
      ([name]) => !DROPPED_HEADERS.test(name.replaceAll('_', '-')),
    );
    request.url = url;
    request.headers = {
      ...Object.fromEntries(kept),
      ...((length ?? encoding) === undefined && body.length === 0
        ? {}
        : { 'content-length': String(body.length) }),
      'x-forwarded-for': peer.address,
      'x-forwarded-host': host,
      'x-forwarded-proto': peer.transport,
    };

    return new Promise((resolve, reject) => {
      if (response.closed) {
        resolve();
        return;
      }
      this.rejections.set(response.on('close', resolve), reject);
      this.proxy.web(request, response, { buffer: Readable.from([body]) }, (error) => {
        reject(new HttpError(502, `the HTTP target failed: ${describeError(error)}`));
      });
    });
  }

  /** http-proxy leaves the other side open when either aborts, and cannot tell a slow target from a dead one. */
  private watch(outgoing: ClientRequest, _request: IncomingMessage, response: ServerResponse): void {
    const fail = (status: number, message: string): void => {
      this.rejections.get(response)?.(new HttpError(status, message));
      outgoing.destroy();
    };
    if (response.closed) outgoing.destroy();
    response.on('close', () => outgoing.destroy());
    outgoing.socket?.setTimeout(
      this.timeout,
      fail.bind(undefined, 504, `the HTTP target was silent for ${this.timeout} ms`),
    );
    outgoing.on('upgrade', (_reply, socket) => {
      socket.destroy();
      fail(502, 'the HTTP target switched protocols');
    });
    outgoing.prependListener('response', (reply: IncomingMessage) => {
      // Node throws on sending these, which inside http-proxy would end the process.
      if ((reply.statusCode ?? 0) < 100) reply.statusCode = 502;
      reply.statusMessage = undefined;
      reply.on('error', fail.bind(undefined, 502, 'the HTTP target broke off its response'));
    });
  }
}
