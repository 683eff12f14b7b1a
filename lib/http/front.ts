import { type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import { finished } from 'node:stream';
import { type Client, type Handler, maskTokens, type Peer, type Verdict } from '../api.js';
import type { Budget } from '../memory/budget.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import { Quota } from '../support/quota.js';
import { Body } from './body.js';
import { Forwarder } from './forwarder.js';
import { HttpError } from './http-error.js';
import { RequestGates } from './request-gates.js';
import { normalisePath } from './request-path.js';

export interface HttpFrontOptions {
  readonly target: string;
  readonly handlers: readonly Handler[];
  /** Paths that need no login or grant. A final `/*` takes in all below. */
  readonly publicPaths: readonly string[];
  /** The handlers that can still deny a request for such a path. They see it as coming from an anonymous client. */
  readonly publicHandlers: readonly Handler[];
  /** Whether a request must show credentials in a form that a login can judge. */
  readonly enforcesLogin: boolean;
  /** The target judges credentials too. This runs `forward`, which gives the status of its answer, or denies for now. */
  readonly atTarget?:
    ((client: Client, forward: () => Promise<number | undefined>) => Promise<Verdict>) | undefined;
  readonly maxBodySize: number;
  /** Asked for only once there is a request, since the proxy that has it is made after its front. */
  readonly budget: () => Budget;
  readonly targetTimeout: number;
  readonly hookTimeout: number;
  readonly logger: Logger;
}

/** Requests that one connection may have under way. Without pipelining it is one. */
const MAX_PIPELINED = 16;
/** How long the rest of a refused request's body is read and thrown away. */
const DISCARD_TIME = 30_000;

function refuse(request: IncomingMessage, response: ServerResponse, status: number): void {
  if (response.headersSent) {
    response.destroy();
    return;
  }
  for (const name of response.getHeaderNames()) response.removeHeader(name);
  if (status === 401) response.setHeader('www-authenticate', 'Basic realm="mproxy", charset="UTF-8"');
  const text = `${STATUS_CODES[status] ?? ''}\n`;
  response
    .writeHead(status, { 'content-type': 'text/plain', 'content-length': text.length, connection: 'close' })
    .write(text);
  // A close in the middle of an upload is a reset, and most clients read the answer only when they have sent all.
  const giveUp = setTimeout(() => response.destroy(), DISCARD_TIME).unref();
  finished(request.resume(), () => {
    clearTimeout(giveUp);
    response.end();
  });
}

/** Forwards plain HTTP requests to a broker's REST API or dashboard, each judged as a publish to `$http/METHOD/path`. */
export function httpFront(
  options: HttpFrontOptions,
): (request: IncomingMessage, response: ServerResponse, peer: Peer) => void {
  const { logger, publicPaths, atTarget } = options;
  const gates = new RequestGates(options.handlers, options.hookTimeout, options.enforcesLogin);
  const publicGates = new RequestGates(options.publicHandlers, options.hookTimeout, false);
  const forwarder = new Forwarder(options.target, options.targetTimeout);
  const faults = new Quota(100, 10_000);
  const underWay = new WeakMap<object, number>();
  const isPublic = (path: string): boolean =>
    publicPaths.some((one) => (one.endsWith('/*') ? `${path}/`.startsWith(one.slice(0, -1)) : path === one));

  const serve = async (
    request: IncomingMessage,
    response: ServerResponse,
    peer: Peer,
    held: Body,
  ): Promise<void> => {
    await gates.accept(peer);
    const target = normalisePath(request.url ?? '');
    if (!target) throw new HttpError(400, 'its path is ambiguous');
    if (new URLSearchParams(target.url.split(/\?(.*)/s)[1]).has('_method'))
      throw new HttpError(400, 'its query overrides the method');
    // The login comes first, so that a stranger's body is never buffered.
    const client = isPublic(target.path) ? undefined : await gates.logIn(peer, request);
    const sent = await held.read(options.maxBodySize);
    const topic = `$http/${request.method ?? ''}${target.path}`;
    if (!client) await publicGates.authorize(publicGates.clientFor(peer), topic, sent);
    const body = client ? await gates.authorize(client, topic, sent) : sent;
    held.judged();
    const forward = async (): Promise<number | undefined> => {
      await forwarder.forward(request, response, peer, target.url, body);
      return response.headersSent ? response.statusCode : undefined;
    };
    if (client && atTarget) gates.postponeIf(client, await atTarget(client, forward));
    else await forward();
    logger.debug(
      {
        address: peer.address,
        method: request.method,
        path: maskTokens(target.path),
        status: response.statusCode,
      },
      'http',
    );
  };

  return (request, response, peer) => {
    const { socket } = request;
    const count = (step: number): number => {
      underWay.set(socket, (underWay.get(socket) ?? 0) + step);
      return underWay.get(socket) ?? 0;
    };
    if (count(1) > MAX_PIPELINED) {
      socket.destroy();
      return;
    }
    const body = new Body(request, options.budget());
    void serve(request, response, peer, body)
      .catch((error: unknown) => {
        const status = error instanceof HttpError ? error.status : 400;
        refuse(request, response, status);
        // Denials and failed gates have their own lines.
        if ([401, 403, 429, 503].includes(status) || !faults.allows()) return;
        const fields = {
          address: peer.address,
          method: request.method,
          status,
          reason: describeError(error),
        };
        logger.warn({ ...fields, suppressed: faults.takeSuppressed() }, 'http failed');
      })
      .finally(() => {
        body.release();
        count(-1);
      });
  };
}
