// The HTTP front: a reverse proxy for plain HTTP requests on the WebSocket listeners, under the same logins and ACLs as
// MQTT clients.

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
  /** Paths that need no login or grant. A trailing `/*` matches everything below the path. */
  readonly publicPaths: readonly string[];
  /** The handlers that can still deny a request for a public path. They see it as coming from an anonymous client. */
  readonly publicHandlers: readonly Handler[];
  /** If true, a request whose Authorization header is neither Basic nor Bearer gets a 401. */
  readonly enforcesLogin: boolean;
  /**
   * Applies the login throttle to credentials that the target checks. It either calls `forward`, which resolves to the
   * target's status code, or returns a temporary denial.
   */
  readonly throttleTarget?:
    ((client: Client, forward: () => Promise<number | undefined>) => Promise<Verdict>) | undefined;
  readonly maxBodySize: number;
  /** A function, because the proxy that owns the memory budget is created after the HTTP front. */
  readonly budget: () => Budget;
  readonly targetTimeout: number;
  readonly hookTimeout: number;
  readonly logger: Logger;
}

/** The most requests that one connection may have in progress. Only a client that pipelines has more than one. */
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
  // Read the rest of the body before closing. Closing during an upload causes a TCP reset, and most clients read the
  // response only after they have sent the whole request.
  const discardTimer = setTimeout(() => response.destroy(), DISCARD_TIME).unref();
  finished(request.resume(), () => {
    clearTimeout(discardTimer);
    response.end();
  });
}

/** Forwards requests to a broker's REST API or dashboard. Each is authorized as a publish to `$http/METHOD/path`. */
export function httpFront(
  options: HttpFrontOptions,
): (request: IncomingMessage, response: ServerResponse, peer: Peer) => void {
  const { logger, publicPaths, throttleTarget } = options;
  const gates = new RequestGates(options.handlers, options.hookTimeout, options.enforcesLogin);
  const publicGates = new RequestGates(options.publicHandlers, options.hookTimeout, false);
  const forwarder = new Forwarder(options.target, options.targetTimeout);
  const failureLogQuota = new Quota(100, 10_000);
  const requestsInProgress = new WeakMap<object, number>();
  const isPublic = (path: string): boolean =>
    publicPaths.some((pattern) =>
      pattern.endsWith('/*') ? `${path}/`.startsWith(pattern.slice(0, -1)) : path === pattern,
    );

  const serve = async (
    request: IncomingMessage,
    response: ServerResponse,
    peer: Peer,
    bodyReader: Body,
  ): Promise<void> => {
    await gates.accept(peer);
    const target = normalisePath(request.url ?? '');
    if (!target) throw new HttpError(400, 'its path is ambiguous');
    if (new URLSearchParams(target.url.split(/\?(.*)/s)[1]).has('_method'))
      throw new HttpError(400, 'its query overrides the method');
    // The login comes first, so that the body of a request with bad credentials is never buffered.
    const client = isPublic(target.path) ? undefined : await gates.logIn(peer, request);
    const receivedBody = await bodyReader.read(options.maxBodySize);
    const topic = `$http/${request.method ?? ''}${target.path}`;
    if (!client) await publicGates.authorize(publicGates.clientFor(peer), topic, receivedBody);
    const body = client ? await gates.authorize(client, topic, receivedBody) : receivedBody;
    bodyReader.markAuthorized();
    const forward = async (): Promise<number | undefined> => {
      await forwarder.forward(request, response, peer, target.url, body);
      return response.headersSent ? response.statusCode : undefined;
    };
    if (client && throttleTarget) gates.enforceThrottle(client, await throttleTarget(client, forward));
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
    const adjustCount = (change: number): number => {
      requestsInProgress.set(socket, (requestsInProgress.get(socket) ?? 0) + change);
      return requestsInProgress.get(socket) ?? 0;
    };
    if (adjustCount(1) > MAX_PIPELINED) {
      socket.destroy();
      return;
    }
    const body = new Body(request, options.budget());
    void serve(request, response, peer, body)
      .catch((error: unknown) => {
        const status = error instanceof HttpError ? error.status : 400;
        refuse(request, response, status);
        // Denials and gate failures are already logged by the observers.
        if ([401, 403, 429, 503].includes(status) || !failureLogQuota.allows()) return;
        const fields = {
          address: peer.address,
          method: request.method,
          status,
          reason: describeError(error),
        };
        logger.warn({ ...fields, suppressed: failureLogQuota.takeSuppressed() }, 'http failed');
      })
      .finally(() => {
        body.release();
        adjustCount(-1);
      });
  };
}
