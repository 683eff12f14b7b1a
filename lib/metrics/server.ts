import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { Socket } from 'node:net';
import { adminSocketLimit } from '../support/descriptor-limit.js';
import { describeError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';

const IDLE_TIMEOUT = 10_000;

export interface Reply {
  readonly status: number;
  readonly body: string;
  /** By default, plain text. */
  readonly contentType?: string;
}

export type Page = () => Reply | Promise<Reply>;

/** An HTTP server for a few read-only pages, by path. */
export function createPageServer(pages: ReadonlyMap<string, Page>, logger: Logger): Server {
  async function replyTo({ method, url = '' }: IncomingMessage): Promise<Reply> {
    const [path = ''] = url.split('?');
    const page = pages.get(path);
    if (!page) return { status: 404, body: `not found; try ${[...pages.keys()].join(', ')}\n` };
    if (method !== 'GET' && method !== 'HEAD') return { status: 405, body: 'expected GET or HEAD\n' };
    try {
      return await page();
    } catch (error) {
      logger.error({ path, cause: describeError(error) }, 'a page on the metrics port failed');
      return { status: 500, body: 'failed; see the log\n' };
    }
  }

  const server = createServer((request, response) => {
    void replyTo(request).then(({ status, body, contentType = 'text/plain; charset=utf-8' }) => {
      response.writeHead(status, {
        allow: 'GET, HEAD',
        'cache-control': 'no-store',
        'content-length': Buffer.byteLength(body),
        'content-type': contentType,
      });
      response.end(body);
    });
  });
  evictOldestSockets(server);
  return server.setTimeout(IDLE_TIMEOUT);
}

/**
 * Limits open sockets by closing the oldest. `maxConnections` refuses the newest instead, so idle sockets could make a
 * liveness probe fail.
 */
function evictOldestSockets(server: Server): void {
  const maxSockets = adminSocketLimit();
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => {
    sockets.add(socket.on('close', () => sockets.delete(socket)));
    const [oldest] = sockets;
    if (!oldest || sockets.size <= maxSockets) return;
    sockets.delete(oldest);
    oldest.destroy();
  });
}
