import type { TargetOptions, TlsMaterial } from '../api.js';
import type { Settings } from '../config/settings.js';
import type { Reloading } from '../support/reloading.js';

/** A getter for the current TLS files, so that each new connection uses the latest reload. */
export function tlsGetter(files: Reloading<TlsMaterial> | undefined): (() => TlsMaterial) | undefined {
  return files && ((): TlsMaterial => files.current);
}

export function targetTlsPolicy(settings: Settings): TlsMaterial {
  return { minVersion: settings.TARGET_TLS_MIN_VERSION, ciphers: settings.TARGET_TLS_CIPHERS };
}

/** The options for connecting to the broker at `url`. */
export function targetFor(
  url: string,
  settings: Settings,
  tls: Reloading<TlsMaterial> | undefined,
): TargetOptions {
  return {
    url,
    tls: tlsGetter(tls) ?? targetTlsPolicy(settings),
    fingerprints: settings.TARGET_FINGERPRINT,
    servername: settings.TARGET_SERVERNAME,
    alpn: settings.TARGET_ALPN,
    proxyProtocol: settings.TARGET_PROXY_PROTOCOL,
  };
}
