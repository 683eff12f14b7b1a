import type { ListenerOptions, ProxyOptions, TargetOptions } from '../api.js';
import { routesOf } from '../config/routes.js';
import { isFeatureOn, PREFIX, type Settings } from '../config/settings.js';
import { hasGate } from '../hooks/hook-table.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Logger } from '../support/logger.js';
import type { Problems } from '../support/problems.js';
import { checkPortSharing } from '../transport/bind.js';
import type { BuiltIns } from './built-ins.js';
import type { Chain } from './chain.js';
import { Secrets } from './secrets.js';
import { latest, targetFor } from './target.js';

/** All that the settings ask for, with every file read and checked, and nothing listening yet. */
export interface Plan {
  readonly listeners: (ListenerOptions & { target: TargetOptions })[];
  /** The brokers that must be reachable. */
  readonly targets: TargetOptions[];
  readonly chain: Chain;
  readonly decoder: PayloadDecoder | undefined;
  readonly secrets: Secrets;
  /** The checks that are on, in words. */
  readonly auth: string;
  /** Said where `auth` names only handlers or rules, which need not deny anything. */
  readonly note: string | undefined;
}

const NO_BUILT_INS: BuiltIns = { screens: [], rewrites: [], names: [] };

/**
 * Throws one Error with all that is broken, which includes the `problems` that are known already.
 * The files are watched until `signal` aborts.
 */
export async function planFor(
  settings: Settings,
  logger: Logger,
  problems: Problems,
  signal?: AbortSignal,
): Promise<Plan> {
  const watching = { logger, signal };
  const routes = problems.attempt(() => routesOf(settings)) ?? [];
  if (settings.REUSE_PORT) problems.attempt(checkPortSharing.bind(undefined, `${PREFIX}REUSE_PORT`));
  const secrets = new Secrets(settings, watching);
  // Each module loads only if a setting asks for it.
  const tls = isFeatureOn(settings, 'tls-files') ? await import('./tls-files.js') : undefined;
  const server = problems.attempt(() => tls?.serverTls(settings, watching));
  const broker = problems.attempt(() => tls?.targetTls(settings, watching));
  const builtIns = isFeatureOn(settings, 'built-in-handlers')
    ? (await import('./built-ins.js')).builtInsFor(settings, watching, secrets, problems)
    : NO_BUILT_INS;
  const { RULES_FILE: path } = settings;
  const ruling = path === undefined ? undefined : await import('../rules/rules.js');
  const rules = problems.attempt(() => ruling?.rules({ path: path ?? '', ...watching }));
  const { HANDLERS } = settings;
  const custom = HANDLERS
    ? await (await import('./handler-modules.js')).loadHandlers(HANDLERS, watching, problems)
    : [];
  const decoding = isFeatureOn(settings, 'payload-decoder') ? await import('./decoder.js') : undefined;
  const decoder = problems.attempt(() => decoding?.decoderFor(settings));
  problems.throwIfAny();

  const chain = { ...builtIns, rules, custom };
  const target = (url: string): TargetOptions => targetFor(url, settings, broker);
  const urlsInUse = new Set(routes.filter((route) => route.isTargetInUse).map((route) => route.target));
  const checks = [
    ...(server?.current.ca ? ['client certificates'] : []),
    ...builtIns.names,
    ...(rules ? ['rules file'] : []),
    ...custom.filter(hasGate).map(({ name }) => name ?? 'a handler'),
  ];
  return {
    listeners: routes.map((route) => ({ ...route, tls: latest(server), target: target(route.target) })),
    targets: [...urlsInUse].map(target),
    chain,
    decoder,
    secrets,
    auth: checks.join(', ') || 'none',
    note:
      checks.length > 0 && builtIns.names.length === 0 && !server?.current.ca
        ? 'no built-in check is on, so all is allowed that your handlers or rules do not deny'
        : undefined,
  };
}

export function relayOptions(settings: Settings): ProxyOptions {
  return {
    targetDialect: settings.TARGET_DIALECT,
    denyAction: settings.DENY_ACTION,
    outageReply: settings.OUTAGE_REPLY,
    connectTimeout: settings.CONNECT_TIMEOUT,
    hookTimeout: settings.HOOK_TIMEOUT,
    maxPacketSize: settings.MAX_PACKET_SIZE,
    maxBuffered: settings.MAX_BUFFERED,
    maxConnections: settings.MAX_CONNECTIONS,
    maxPublishRate: settings.MAX_PUBLISH_RATE === 'off' ? undefined : settings.MAX_PUBLISH_RATE,
    maxConnectRate: settings.MAX_CONNECT_RATE === 'off' ? undefined : settings.MAX_CONNECT_RATE,
  };
}
