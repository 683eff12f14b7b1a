import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { adminSocketLimit } from '../../support/descriptor-limit.js';
import { describeError } from '../../support/errors.js';
import { TimeSlicer } from '../store/time-slicer.js';
import { type Guard, SECURITY_HEADERS } from './guard.js';
import { Query } from './query.js';
import { HttpError, sendJson } from './responses.js';
import type { Route, ServerContext } from './route.js';
import { ROUTES } from './routes.js';

const MAX_CONNECTIONS = 128;
/** Bounds those that wait behind one that never ends. */
const MAX_REQUESTS_PER_CONNECTION = 100;
/** Frees what a reader holds once it has taken nothing for this long. */
const STALL_TIMEOUT = 120_000;

/** What the build puts in the page's folder. No other file can be asked for. */
const FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html' }],
  ['/main.js', { name: 'main.js', type: 'text/javascript' }],
  ['/style.css', { name: 'style.css', type: 'text/css' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

function sendPageFile(method: string, path: string, response: ServerResponse): void {
  const file = FILES.get(path);
  if (!file) throw new HttpError(404, 'there is no such page');
  if (method !== 'GET' && method !== 'HEAD') throw new HttpError(405, 'expected GET', { allow: 'GET, HEAD' });
  // They are small, and an async read would wait four long turns on an overloaded proxy.
  const content = readFileSync(new URL(`../page/${file.name}`, import.meta.url));
  response.writeHead(200, { 'content-type': `${file.type}; charset=utf-8` }).end(content);
}

function routeFor(method: string, path: string): Route {
  const routes = ROUTES.filter((one) => one.path.test(path));
  const route = routes.find((one) => one.method === method);
  if (route) return route;
  const allow = routes.map((one) => one.method).join(', ');
  throw allow === ''
    ? new HttpError(404, 'there is no such route')
    : new HttpError(405, `expected ${allow}`, { allow });
}

/** Serves the page, which holds no data and so needs no token, and the API. */
export function inspectorServer(subject: ServerContext, guard: Guard): Server {
  const running = new Map<Route, number>();

  async function answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = '', url = '', headers } = request;
    guard.checkSite(headers);
    const [path = '', search] = url.split(/\?(.*)/s);
    if (!path.startsWith('/api/')) {
      sendPageFile(method, path, response);
      return;
    }

    guard.checkToken(headers);
    const route = routeFor(method, path);
    const query = new Query(new URLSearchParams(search), route.parameters ?? []);
    // Before it is counted: a reader that waits holds nothing, and a burst of quick ones must not be refused.
    if (route.waitsForBacklog)
      await subject.recorder.backlog.caughtUp().then(() => new TimeSlicer().yieldToRelay());
    // Behind another on its connection, a response is not told that its reader has left, and would keep its place.
    if (!response.socket) await once(response, 'socket');
    if (request.socket.destroyed) return;
    const others = running.get(route) ?? 0;
    if (others === route.maxConcurrent) throw new HttpError(503, `${path} serves ${others} readers at most`);
    running.set(route, others + 1);
    try {
      await route.handle({ ...subject, query, id: Number(route.path.exec(path)?.[1]), request, response });
    } finally {
      running.set(route, (running.get(route) ?? 1) - 1);
    }
  }

  function fail(error: unknown, response: ServerResponse): void {
    const readerLeft = ['ERR_STREAM_PREMATURE_CLOSE', 'ECONNRESET'].includes(
      (error as NodeJS.ErrnoException).code ?? '',
    );
    if (!(error instanceof HttpError) && !readerLeft)
      subject.logger.error({ reason: describeError(error) }, 'the inspector failed to answer');
    const refusal =
      error instanceof HttpError ? error : new HttpError(500, "it failed; the proxy's log says why");
    if (response.headersSent) response.destroy();
    else
      sendJson(response.setHeaders(new Headers(refusal.headers)), { error: refusal.message }, refusal.status);
  }

  const server = createServer((request, response) => {
    answer(request, response.setHeaders(SECURITY_HEADERS)).catch((error: unknown) => {
      fail(error, response);
    });
  });
  server.maxConnections = Math.min(MAX_CONNECTIONS, adminSocketLimit());
  server.maxRequestsPerSocket = MAX_REQUESTS_PER_CONNECTION;
  return server.setTimeout(STALL_TIMEOUT);
}
