import type { X509Certificate } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { isIP, type Socket } from 'node:net';
import { detached } from '../support/detached.js';

export interface Address {
  readonly address: string;
  readonly port: number;
}

/** Where a connection comes from, as far as its transport can tell. */
export interface Origin extends Address {
  readonly transport: 'tcp' | 'tls' | 'ws' | 'wss' | 'unix' | 'http' | 'https';
  readonly certificate?: X509Certificate | undefined;
  readonly proxiedCommonName?: string | undefined;
  readonly headers?: IncomingHttpHeaders | undefined;
  /** The query of the WebSocket upgrade. It is a function, so that a handler that logs its peer logs no token. */
  readonly query?: (() => string) | undefined;
}

/** A dual-stack listener reports IPv4 peers as `::ffff:a.b.c.d`. */
export function plainAddress(address: string): string {
  return address.startsWith(':') ? address.replace(/^::ffff:(?=\d+\.)/i, '') : address;
}

export function localAddress(socket: Socket): Address {
  return { address: plainAddress(socket.localAddress ?? ''), port: socket.localPort ?? 0 };
}

export function remoteAddress(socket: Socket): Address {
  return { address: plainAddress(socket.remoteAddress ?? ''), port: socket.remotePort ?? 0 };
}

/**
 * Finds the client's address behind trusted proxies. Each proxy appends the address that it saw to X-Forwarded-For,
 * so the list is read from the right, up to the first address that is not a trusted proxy. Entries further left
 * could have been forged by that client.
 */
export function forwardedAddress(
  peer: Address,
  headers: IncomingHttpHeaders,
  isTrusted: (address: string) => boolean,
): Address {
  const hops = [headers['x-forwarded-for'] ?? []].flat().flatMap((list) => list.split(','));
  let client = peer;
  for (let hop; isTrusted(client.address) && (hop = hops.pop()?.trim()) !== undefined;) {
    const address = /^\[(.+)\](?::\d+)?$|^([\d.]+):\d+$/.exec(hop)?.slice(1).join('') ?? hop;
    // An invalid entry gives an empty address, so that the client does not inherit the trusted proxy's.
    client = { address: isIP(address) ? detached(plainAddress(address)) : '', port: 0 };
  }
  return client;
}
