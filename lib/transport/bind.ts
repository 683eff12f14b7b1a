import { once } from 'node:events';
import { lstat, unlink } from 'node:fs/promises';
import { type AddressInfo, connect, type Server } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { formatEndpoint, type Location } from './endpoint.js';

const CAUSES: Partial<Record<string, string>> = {
  EADDRINUSE: 'the address is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission is denied',
  ENOTFOUND: 'the host name is unknown',
  ENOTSUP: 'this system cannot share a port among processes',
};
const SHARING_CAUSES: typeof CAUSES = {
  ...CAUSES,
  EADDRINUSE: "the address is in use, by a process that does not share it or is another user's",
};

export class AddressInUse extends Error {
  constructor(
    readonly address: Location,
    message: string,
    options: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** Throws if this Node version lacks `reusePort`. It would silently ignore the option and not share the port. */
export function checkPortSharing(name: string): void {
  const [major = 0, minor = 0] = process.versions.node.split('.').map(Number);
  if (major > 23 || (major === 23 && minor >= 1) || (major === 22 && minor >= 12)) return;
  throw new Error(`${name} needs Node 22.12, 23.1 or later, and this is ${process.versions.node}`);
}

/** Removes a Unix socket file left by a killed process. A socket that still accepts connections is kept. */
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

/** Starts listening. Resolves to the URL with the actual port, or rejects with a one-line explanation. */
export async function bind(
  server: Server,
  endpoint: Location,
  { reusePort = false, backlog }: { reusePort?: boolean | undefined; backlog?: number } = {},
): Promise<string> {
  const { scheme, host, port, path } = endpoint;
  const isShared = reusePort && scheme !== 'unix';
  if (isShared) checkPortSharing('reusePort');
  try {
    if (scheme === 'unix') await removeStaleSocket(path);
    server.listen({ backlog, ...(scheme === 'unix' ? { path } : { host, port, reusePort }) });
    await once(server, 'listening');
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    const cause = (isShared ? SHARING_CAUSES : CAUSES)[code] ?? message;
    const errorArgs = [`cannot listen on ${formatEndpoint(endpoint)}: ${cause}`, { cause: error }] as const;
    throw code === 'EADDRINUSE' ? new AddressInUse(endpoint, ...errorArgs) : new Error(...errorArgs);
  }
  // Later errors are failed accepts, such as for lack of descriptors. The server goes on listening.
  server.on('error', () => undefined);
  return formatEndpoint(
    scheme === 'unix' ? endpoint : { ...endpoint, port: (server.address() as AddressInfo).port },
  );
}

/**
 * Stops listening once the kernel's accept queue is empty, or after `maxWait` ms. Closing earlier would reset the
 * queued connections, even if another process shares the port.
 */
export async function unbind(server: Server, maxWait: number): Promise<void> {
  const deadline = performance.now() + maxWait;
  let accepted = 0;
  let seen: number;
  server.on('connection', () => accepted++);
  // After this first wait, every further turn of the event loop includes a poll of the accept queue.
  await nextTurn();
  do {
    seen = accepted;
    await nextTurn();
  } while (accepted > seen && performance.now() < deadline);
  server.close();
}
