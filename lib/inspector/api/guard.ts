import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { isLoopback } from '../../support/address-set.js';
import { currentValue, type Renewable } from '../../support/renewable.js';
import { ApiError } from './responses.js';

export const SECURITY_HEADERS = new Map([
  [
    'content-security-policy',
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
      "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
  ],
  ['cross-origin-opener-policy', 'same-origin'],
  ['cross-origin-resource-policy', 'same-origin'],
  ['referrer-policy', 'no-referrer'],
  ['x-content-type-options', 'nosniff'],
  ['cache-control', 'no-store'],
]);

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}

function hostNameOf(hostHeader: string): string {
  const [, ipv6, name] = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::\d+)?$/i.exec(hostHeader) ?? [];
  return (ipv6 ?? name ?? '').toLowerCase();
}

/** Access control for the inspector's server. Each check throws an ApiError if the request is not allowed. */
export class Guard {
  private readonly isLocal: boolean;

  constructor(
    host: string,
    private readonly token: Renewable<string> | undefined,
  ) {
    this.isLocal = isLoopback(host);
    if (!this.isLocal && token === undefined) throw new Error('an inspector beyond loopback needs a token');
  }

  /** Refuses requests from other sites' pages. The Host check stops DNS rebinding. */
  checkSite({ host = '', origin }: IncomingHttpHeaders): void {
    // Any port is allowed, since a tunnel may use a different one. Beyond loopback any host is allowed, and the
    // token protects.
    if (this.isLocal && !isLoopback(hostNameOf(host)))
      throw new ApiError(403, 'the Host header must be localhost or a loopback address');
    if (origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`)
      throw new ApiError(403, 'requests from other origins are refused');
  }

  checkToken({ authorization = '' }: IncomingHttpHeaders): void {
    const offered = /^Bearer +(.+)$/i.exec(authorization)?.[1];
    if (this.token === undefined) return;
    if (offered !== undefined && timingSafeEqual(digest(offered), digest(currentValue(this.token)))) return;
    const message =
      offered === undefined ? 'the inspector needs its token, MPROXY_INSPECTOR_TOKEN' : 'the token is wrong';
    throw new ApiError(401, message, { 'www-authenticate': 'Bearer' });
  }
}
