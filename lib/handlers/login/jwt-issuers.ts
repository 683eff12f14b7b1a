// Chooses the OpenID Connect issuer whose keys must verify a token.

import type { JWTPayload } from 'jose';
import { claimAt } from '../../policy/claims.js';
import { isJsonObject } from '../../support/json.js';
import type { KeySet } from './jwt-key-set.js';
import { baseOfIssuer } from './jwt-key-sources.js';
import { describeMismatch, quoteValue, TokenRefused } from './jwt-refusals.js';

/** Whether a claim path that starts with `kubernetes.io` could find a value, however its dots are split into keys. */
function hasKubernetesClaim(claims: JWTPayload): boolean {
  const nested = isJsonObject(claims.kubernetes) ? Object.keys(claims.kubernetes) : [];
  const paths = [...Object.keys(claims), ...nested.map((key) => `kubernetes.${key}`)];
  return paths.some((path) => /^kubernetes\.io(?:$|[./])/.test(path));
}

function isServiceAccountName(name: unknown): boolean {
  return typeof name === 'string' && name.startsWith('system:serviceaccount:');
}

export class Issuers {
  constructor(
    /** By the issuer's URL, without a trailing slash. */
    private readonly byUrl: ReadonlyMap<string, KeySet>,
    readonly cluster: KeySet | undefined,
    private readonly usernameClaim: string,
  ) {}

  get keySets(): KeySet[] {
    return [...this.byUrl.values(), ...(this.cluster ? [this.cluster] : [])];
  }

  /**
   * The keys of the issuer that the claims name. The claims are not verified yet, so they only choose among the
   * configured issuers, and never say where to fetch from.
   */
  async keySetFor(claims: JWTPayload): Promise<KeySet> {
    const { iss } = claims;
    const listed = typeof iss === 'string' ? this.byUrl.get(baseOfIssuer(iss)) : undefined;
    if (listed && !(this.cluster && this.claimsToBePod(claims))) return listed;

    const clusterName = (await this.cluster?.current())?.issuer;
    if (this.cluster && iss === clusterName) return this.cluster;
    if (listed) {
      throw new TokenRefused(
        `the token has a service account's name or a "kubernetes.io" claim, but its issuer is ${quoteValue(iss)}; with MPROXY_OIDC_ISSUER=kubernetes, only ${quoteValue(clusterName)} may issue those`,
      );
    }
    throw wrongIssuer(iss, [...this.byUrl.keys(), ...(clusterName === undefined ? [] : [clusterName])]);
  }

  private claimsToBePod(claims: JWTPayload): boolean {
    const names = [claims.sub, claimAt(claims, this.usernameClaim)];
    return names.some(isServiceAccountName) || hasKubernetesClaim(claims);
  }
}

export function wrongIssuer(found: unknown, expected: readonly string[]): TokenRefused {
  return new TokenRefused(describeMismatch('iss', found, expected, 'MPROXY_OIDC_ISSUER'));
}
