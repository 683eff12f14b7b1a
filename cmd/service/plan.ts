import type { Handler, ListenerOptions, TargetOptions } from '../../lib/api.js';
import { routesOf } from '../../lib/config/routes.js';
import type { Settings } from '../../lib/config/settings.js';
import type { Logger } from '../../lib/support/logger.js';
import type { Reloadable } from '../../lib/support/reloading.js';
import { loadHandlers } from './handler-modules.js';
import { serverTls, targetTls } from './tls-files.js';

/** All that the settings ask for, with every file read and checked, and nothing listening yet. */
export interface Plan {
  readonly listeners: (ListenerOptions & { target: TargetOptions })[];
  /** The brokers that must be reachable. */
  readonly targets: TargetOptions[];
  /** The handlers that decide, in the order in which they run. */
  readonly gates: Handler[];
  /** The names of the checks that are on. */
  readonly checks: string[];
  readonly files: Reloadable[];
}

export async function planFor(settings: Settings, logger: Logger): Promise<Plan> {
  const routes = routesOf(settings);
  const server = serverTls(settings, { logger });
  const broker = targetTls(settings, { logger });
  const custom = await loadHandlers(settings.HANDLERS ?? [], logger);

  const target = (url: string): TargetOptions => ({
    url,
    tls: broker && ((): typeof broker.current => broker.current),
    proxyProtocol: settings.TARGET_PROXY_PROTOCOL,
  });
  const tls = server && ((): typeof server.current => server.current);
  const urlsInUse = new Set(routes.filter((route) => route.isTargetInUse).map((route) => route.target));
  return {
    listeners: routes.map((route) => ({ ...route, tls, target: target(route.target) })),
    targets: [...urlsInUse].map(target),
    gates: custom,
    checks: custom.map(({ name }) => name ?? 'handler'),
    files: [server, broker].filter((file) => file !== undefined),
  };
}
