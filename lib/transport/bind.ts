import { once } from 'node:events';
import { lstat, unlink } from 'node:fs/promises';
import { type AddressInfo, connect, type Server } from 'node:net';
import { type Endpoint, formatEndpoint } from './endpoint.js';

const CAUSES: Partial<Record<string, string>> = {
  EADDRINUSE: 'the address is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission is denied',
  ENOTFOUND: 'the host name is unknown',
};

/** A killed process leaves its socket file behind. One that still answers is left alone. */
async function removeStaleSocket(path: string): Promise<void> {
  const stats = await lstat(path).catch(() => undefined);
  if (!stats?.isSocket()) return;
  const probe = connect(path);
  try {
    await once(probe, 'connect');
    probe.destroy();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') await unlink(path);
  }
}

/** Makes a server listen. Resolves to its URL, with the port that it got; rejects with one clear line. */
export async function bind(
  server: Server,
  endpoint: Pick<Endpoint, 'host' | 'port' | 'path'> & { scheme: string },
): Promise<string> {
  const { scheme, host, port, path } = endpoint;
  try {
    if (scheme === 'unix') await removeStaleSocket(path);
    // A fleet reconnects all at once; the kernel caps the backlog at its own limit.
    server.listen({ backlog: 65_535, ...(scheme === 'unix' ? { path } : { host, port }) });
    await once(server, 'listening');
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new Error(`cannot listen on ${formatEndpoint(endpoint)}: ${CAUSES[code] ?? message}`, {
      cause: error,
    });
  }
  // Later errors are failed accepts, such as for lack of descriptors. The server goes on listening.
  server.on('error', () => undefined);
  return formatEndpoint(
    scheme === 'unix' ? endpoint : { ...endpoint, port: (server.address() as AddressInfo).port },
  );
}
