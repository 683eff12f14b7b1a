import type { ListenerOptions, ProxyOptions, TargetOptions } from '../api.js';
import { clientCertificateMode, routesOf } from '../config/routes.js';
import { isFeatureOn, PREFIX, type Settings } from '../config/settings.js';
import { hasGate } from '../hooks/hook-table.js';
import type { PayloadDecoder } from '../payload/decoder.js';
import type { Logger } from '../support/logger.js';
import type { Problems } from '../support/problems.js';
import { checkPortSharing } from '../transport/bind.js';
import type { BuiltIns } from './built-ins.js';
import type { Chain } from './chain.js';
import { Secrets } from './secrets.js';
import { tlsGetter, targetFor } from './target.js';
import type { TlsCheck } from './tls-check/tls-check.js';

/**
 * Everything needed to start the proxy, with every file read and validated, but with no port opened yet. Both the
 * service and `mproxy check` start from it.
 */
export interface Plan {
  readonly listeners: (ListenerOptions & { target: TargetOptions })[];
  /** The brokers that must be reachable. */
  readonly targets: TargetOptions[];
  /** Undefined if no TLS file is set. */
  readonly tls: TlsCheck | undefined;
  readonly chain: Chain;
  readonly decoder: PayloadDecoder | undefined;
  readonly secrets: Secrets;
  /** The names of the enabled checks, separated by commas, or `none`. */
  readonly auth: string;
  /** A caution for the user, set when the only checks are handlers or rules, which may not deny anything. */
  readonly note: string | undefined;
}

const NO_BUILT_INS: BuiltIns = { accessLists: [], rewrites: [], names: [] };

/**
 * Loads everything that the settings name. If anything fails, throws one Error that lists every failure, including
 * those already in `problems`. The files are watched until `signal` aborts.
 */
export async function planFor(
  settings: Settings,
  logger: Logger,
  problems: Problems,
  signal?: AbortSignal,
): Promise<Plan> {
  const watchOptions = { logger, signal };
  const routes = problems.attempt(() => routesOf(settings)) ?? [];
  if (settings.REUSE_PORT) problems.attempt(checkPortSharing.bind(undefined, `${PREFIX}REUSE_PORT`));
  const secrets = new Secrets(settings, watchOptions);
  // Each module loads only if a setting asks for it.
  const tlsModule = isFeatureOn(settings, 'tls-files') ? await import('./tls-files.js') : undefined;
  const serverTls = problems.attempt(() => tlsModule?.serverTls(settings, watchOptions));
  const brokerTls = problems.attempt(() => tlsModule?.targetTls(settings, watchOptions));
  const builtIns = isFeatureOn(settings, 'built-in-handlers')
    ? (await import('./built-ins.js')).builtInsFor(settings, watchOptions, secrets, problems)
    : NO_BUILT_INS;
  const { RULES_FILE: path } = settings;
  const rulesModule = path === undefined ? undefined : await import('../rules/rules.js');
  const rules = problems.attempt(() => rulesModule?.rules({ path: path ?? '', ...watchOptions }));
  const { HANDLERS } = settings;
  const custom = HANDLERS
    ? await (await import('./handler-modules.js')).loadHandlers(HANDLERS, watchOptions, problems)
    : [];
  const decoderModule = isFeatureOn(settings, 'payload-decoder') ? await import('./decoder.js') : undefined;
  const decoder = problems.attempt(() => decoderModule?.decoderFor(settings));
  problems.throwIfAny();

  const chain = { ...builtIns, rules, custom };
  const target = (url: string): TargetOptions => targetFor(url, settings, brokerTls);
  const urlsInUse = new Set(routes.filter((route) => route.isTargetInUse).map((route) => route.target));
  const optional = clientCertificateMode(settings) === 'optional' ? 'optional ' : '';
  const checks = [
    ...(serverTls?.current.ca ? [`${optional}client certificates`] : []),
    ...builtIns.names,
    ...(rules ? ['rules file'] : []),
    ...custom.filter(hasGate).map(({ name }) => name ?? 'a handler'),
  ];
  return {
    listeners: routes.map((route) => ({ ...route, tls: tlsGetter(serverTls), target: target(route.target) })),
    targets: [...urlsInUse].map(target),
    tls: tlsModule && new tlsModule.TlsCheck(settings, { server: serverTls, target: brokerTls }),
    chain,
    decoder,
    secrets,
    auth: checks.join(', ') || 'none',
    note:
      checks.length > 0 && builtIns.names.length === 0 && !serverTls?.current.ca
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
