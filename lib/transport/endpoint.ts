import type { TlsMaterial, TlsSource } from './target.js';

export type Scheme = 'mqtt' | 'mqtts' | 'ws' | 'wss' | 'unix';

/** Where to listen or to dial. */
export interface Endpoint {
  readonly scheme: Scheme;
  readonly host: string;
  readonly port: number;
  /** The URL's path and query for WebSocket, or the file for a Unix socket. */
  readonly path: string;
  readonly isSecure: boolean;
  readonly isWebSocket: boolean;
}

/** The parts of a URL. Unlike in an Endpoint, the scheme may also be `http` or `https`. */
export type Location = Pick<Endpoint, 'host' | 'port' | 'path'> & { scheme: string };

export function currentTls(source: TlsSource): TlsMaterial {
  return typeof source === 'function' ? source() : source;
}

const DEFAULT_PORTS: Record<string, number> = { mqtt: 1883, mqtts: 8883, ws: 80, wss: 443 };

/** Errors never quote the text, since a mistyped URL may contain a password. */
export function parseEndpoint(text: string): Endpoint {
  const file = /^unix:(?:\/\/)?(.+)$/i.exec(text)?.[1];
  if (file !== undefined)
    return { scheme: 'unix', host: '', port: 0, path: file, isSecure: false, isWebSocket: false };

  const url = URL.canParse(text) ? new URL(text) : undefined;
  const scheme = url?.protocol.slice(0, -1) ?? '';
  if (!url?.hostname || !Object.hasOwn(DEFAULT_PORTS, scheme)) {
    throw new Error('expected a mqtt://, mqtts://, ws://, wss:// or unix:// URL');
  }
  if (url.username || url.password) throw new Error('expected a URL without credentials');
  const isWebSocket = scheme.startsWith('ws');
  return {
    scheme: scheme as Scheme,
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port === '' ? (DEFAULT_PORTS[scheme] ?? 0) : Number(url.port),
    path: isWebSocket ? url.pathname + url.search : '',
    isSecure: scheme === 'mqtts' || scheme === 'wss',
    isWebSocket,
  };
}

/** Makes a URL safe to log by removing its query, which can carry a token. */
export function withoutQuery(url: string): string {
  return url.replace(/\?.*/, '');
}

export function formatEndpoint({ scheme, host, port, path }: Location): string {
  if (scheme === 'unix') return `unix://${path}`;
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}${path}`;
}
