import { createHash, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { adminSocketLimit } from '../../support/descriptor-limit.js';
import { describeError } from '../../support/errors.js';
import { isoTime } from '../../support/times.js';
import { RUN_HEADER } from '../headers.js';
import { TimeSlicer } from '../store/time-slicer.js';
import { type Guard, SECURITY_HEADERS } from './guard.js';
import { Query } from './query.js';
import { ApiError, sendJson } from './responses.js';
import type { Route, ServerContext } from './route.js';
import { ROUTES } from './routes.js';

const MAX_CONNECTIONS = 128;
/** Limits how many pipelined requests can queue behind a response that never ends, such as a stream. */
const MAX_REQUESTS_PER_CONNECTION = 100;
/** A connection that is idle for this many milliseconds is closed, which frees the memory that its response holds. */
const STALL_TIMEOUT = 120_000;

/** The page's built files. No other file is ever served. */
const PAGE_FILES = new Map([
  ['/', { name: 'index.html', type: 'text/html' }],
  ['/main.js', { name: 'main.js', type: 'text/javascript' }],
  ['/style.css', { name: 'style.css', type: 'text/css' }],
  ['/icon.svg', { name: 'icon.svg', type: 'image/svg+xml' }],
]);

function sendPageFile(method: string, path: string, response: ServerResponse): void {
  const file = PAGE_FILES.get(path);
  if (!file) throw new ApiError(404, 'there is no such page');
  if (method !== 'GET' && method !== 'HEAD') throw new ApiError(405, 'expected GET', { allow: 'GET, HEAD' });
  // The files are small, and an async read would need four iterations of the event loop, which are slow under overload.
  const content = readFileSync(new URL(`../page/${file.name}`, import.meta.url));
  response.writeHead(200, { 'content-type': `${file.type}; charset=utf-8` }).end(content);
}

function routeFor(method: string, path: string): Route {
  const routes = ROUTES.filter((candidate) => candidate.path.test(path));
  const route = routes.find((candidate) => candidate.method === method);
  if (route) return route;
  const allow = routes.map((candidate) => candidate.method).join(', ');
  throw allow === ''
    ? new ApiError(404, 'there is no such route')
    : new ApiError(405, `expected ${allow}`, { allow });
}

/** A capture gets the same numbers whenever it is opened, so it keeps its id, and links into it keep working. */
function newRunId({ capture }: ServerContext): string {
  const identity = JSON.stringify(capture ?? randomUUID());
  return createHash('sha256').update(identity).digest('hex').slice(0, 12);
}

/** Serves the API and the page. The page's files contain no data, so they need no token. */
export function inspectorServer(context: ServerContext, guard: Guard): Server {
  const running = new Map<Route, number>();
  const run = newRunId(context);
  const started = isoTime(Date.now());

  async function handleRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { method = '', url = '', headers } = request;
    guard.checkSite(headers);
    const [path = '', search] = url.split(/\?(.*)/s);
    if (!path.startsWith('/api/')) {
      sendPageFile(method, path, response);
      return;
    }

    guard.checkToken(headers);
    if ((headers[RUN_HEADER] ?? run) !== run)
      throw new ApiError(412, 'the proxy has restarted, or another process has answered');
    const route = routeFor(method, path);
    const query = new Query(new URLSearchParams(search), route.parameters ?? []);
    // Wait before counting towards `maxConcurrent`: a waiting request holds no memory, and a burst of quick ones
    // must succeed.
    if (route.waitsForBacklog)
      await context.recorder.backlog.caughtUp().then(() => new TimeSlicer().yieldToRelay());
    // A pipelined response has no socket yet, so it would never see the client leave and would stay counted forever.
    if (!response.socket) await once(response, 'socket');
    if (request.socket.destroyed) return;
    const active = running.get(route) ?? 0;
    if (active === route.maxConcurrent)
      throw new ApiError(503, `${path} allows at most ${active} requests at a time`);
    running.set(route, active + 1);
    try {
      const id = Number(route.path.exec(path)?.[1]);
      await route.handle({ ...context, run, started, query, id, request, response });
    } finally {
      running.set(route, (running.get(route) ?? 1) - 1);
    }
  }

  function sendError(error: unknown, response: ServerResponse): void {
    const clientLeft = ['ERR_STREAM_PREMATURE_CLOSE', 'ECONNRESET'].includes(
      (error as NodeJS.ErrnoException).code ?? '',
    );
    if (!(error instanceof ApiError) && !clientLeft)
      context.logger.error({ reason: describeError(error) }, 'the inspector failed to answer');
    const httpError =
      error instanceof ApiError ? error : new ApiError(500, "internal error; see the proxy's log");
    if (response.headersSent) response.destroy();
    else
      sendJson(
        response.setHeaders(new Headers(httpError.headers)),
        { error: httpError.message },
        httpError.status,
      );
  }

  const server = createServer((request, response) => {
    handleRequest(request, response.setHeaders(SECURITY_HEADERS)).catch((error: unknown) => {
      sendError(error, response);
    });
  });
  server.maxConnections = Math.min(MAX_CONNECTIONS, adminSocketLimit());
  server.maxRequestsPerSocket = MAX_REQUESTS_PER_CONNECTION;
  return server.setTimeout(STALL_TIMEOUT);
}
