import type { TargetOptions, TlsMaterial } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Reloading } from '../support/reloading.js';
import { redirectedTarget } from '../transport/dialer.js';
import type { Chain } from './chain.js';

type TlsFiles = Pick<Reloading<TlsMaterial>, 'current'>;

/** A getter for the current TLS files, so that each new connection uses the latest reload. */
export function tlsGetter(files: TlsFiles | undefined): (() => TlsMaterial) | undefined {
  return files && ((): TlsMaterial => files.current);
}

export function targetTlsPolicy(settings: Settings): TlsMaterial {
  return { minVersion: settings.TARGET_TLS_MIN_VERSION, ciphers: settings.TARGET_TLS_CIPHERS };
}

/** The options for connecting to the broker at `url`. */
export function targetFor(url: string, settings: Settings, tls: TlsFiles | undefined): TargetOptions {
  return {
    url,
    tls: tlsGetter(tls) ?? targetTlsPolicy(settings),
    fingerprints: settings.TARGET_FINGERPRINT,
    servername: settings.TARGET_SERVERNAME,
    alpn: settings.TARGET_ALPN,
    proxyProtocol: settings.TARGET_PROXY_PROTOCOL,
    forward: settings.WS_FORWARD,
  };
}

export interface ConfiguredBroker {
  readonly target: TargetOptions;
  /** The label of the first rule that routes to it. Undefined for the broker of a listener. */
  readonly rule: string | undefined;
}

/** The listeners' brokers, and then the others that the current rules route to. */
export function configuredBrokers(plan: {
  readonly targets: readonly TargetOptions[];
  readonly chain: Chain;
}): ConfiguredBroker[] {
  const { targets, chain } = plan;
  const brokers = targets.map((target): ConfiguredBroker => ({ target, rule: undefined }));
  const [first] = targets;
  for (const { url, rule } of chain.rules?.internals.targets() ?? []) {
    if (first && !brokers.some(({ target }) => target.url === url))
      brokers.push({ target: redirectedTarget(first, url), rule });
  }
  return brokers;
}
