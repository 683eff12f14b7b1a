// The places that a key set can come from: a URL, an OpenID Connect issuer, or the Kubernetes cluster of this pod.

import { isIPv6 } from 'node:net';
import { describeError } from '../../support/errors.js';
import { readTextFile } from '../../support/text-file.js';
import { fetchJson, type FetchOptions } from './jwt-fetch.js';
import { quoteValue } from './jwt-refusals.js';

const DISCOVERY_PATH = '/.well-known/openid-configuration';
const SERVICE_ACCOUNT = '/var/run/secrets/kubernetes.io/serviceaccount';
const CA_ADVICE = 'set MPROXY_JWT_CA to the PEM file of its CA';

interface FetchedKeys {
  /** The JSON Web Key Set, not yet validated. */
  readonly jwks: unknown;
  /** The `iss` of the tokens that these keys may verify, if the source has a discovery document. */
  readonly issuer?: string;
}

export type KeySource = (signal: AbortSignal) => Promise<FetchedKeys>;

/** The CAs to trust in place of Node's, which may change between fetches. */
type Authorities = { readonly current: string } | undefined;

export function urlSource(url: string, ca: Authorities): KeySource {
  return async (signal) => ({
    jwks: await fetchJson(new URL(url), { signal, ca: ca?.current, caAdvice: CA_ADVICE }),
  });
}

/** Removes what people copy along with an issuer's URL or leave out: a trailing slash, or the discovery path. */
export function baseOfIssuer(url: string): string {
  if (url.endsWith(DISCOVERY_PATH)) return url.slice(0, -DISCOVERY_PATH.length);
  return url.endsWith('/') ? url.slice(0, -1) : url;
}

export function discoverySource(issuerUrl: string, ca: Authorities): KeySource {
  const base = baseOfIssuer(issuerUrl);
  const discoveryUrl = new URL(base + DISCOVERY_PATH);
  return async (signal) => {
    const options = { signal, ca: ca?.current, caAdvice: CA_ADVICE };
    const { issuer, jwks_uri: keysUrl } = await fetchJson(discoveryUrl, options);
    // OpenID Connect Discovery 4.3. Without this check, one issuer could speak for another.
    if (typeof issuer !== 'string' || baseOfIssuer(issuer) !== base) {
      throw new Error(
        `${discoveryUrl.href} names the issuer ${quoteValue(issuer)}; MPROXY_OIDC_ISSUER must be that URL, or else use MPROXY_JWT_JWKS_URL with MPROXY_JWT_ISSUER`,
      );
    }
    const url = typeof keysUrl === 'string' && URL.canParse(keysUrl) ? new URL(keysUrl) : undefined;
    if (!url || !['https:', discoveryUrl.protocol].includes(url.protocol))
      throw new Error(
        `${discoveryUrl.href} has the jwks_uri ${quoteValue(keysUrl)}; expected an https:// URL`,
      );
    return { issuer, jwks: await fetchJson(url, options) };
  };
}

/** The kubelet replaces these files while the pod runs, so they are read for each fetch. */
function podCredentials(): Pick<FetchOptions, 'ca' | 'bearerToken'> {
  try {
    return {
      ca: readTextFile(`${SERVICE_ACCOUNT}/ca.crt`),
      bearerToken: readTextFile(`${SERVICE_ACCOUNT}/token`).trim(),
    };
  } catch (error) {
    throw new Error(
      `MPROXY_OIDC_ISSUER=kubernetes needs the pod's service account token (automountServiceAccountToken): ${describeError(error)}`,
      { cause: error },
    );
  }
}

/** Throws if the process is not in a pod that has a service account token. */
export function clusterSource(): KeySource {
  const { KUBERNETES_SERVICE_HOST: host, KUBERNETES_SERVICE_PORT: port = '443' } = process.env;
  if (!host) {
    throw new Error(
      "MPROXY_OIDC_ISSUER=kubernetes works only in a pod, and KUBERNETES_SERVICE_HOST is not set; elsewhere, give the URL of the cluster's issuer",
    );
  }
  const apiServer = `https://${isIPv6(host) ? `[${host}]` : host}:${port}`;
  podCredentials();
  return async (signal) => {
    const accessAdvice =
      "the pod's service account needs the ClusterRole system:service-account-issuer-discovery";
    const options = { ...podCredentials(), signal, accessAdvice };
    const { issuer } = await fetchJson(new URL(DISCOVERY_PATH, apiServer), options);
    if (typeof issuer !== 'string' || issuer === '')
      throw new Error(`${apiServer}${DISCOVERY_PATH} names no issuer`);
    // The document's jwks_uri may be out of the pod's reach, and the pod's token must go only to the API server.
    return { issuer, jwks: await fetchJson(new URL('/openid/v1/jwks', apiServer), options) };
  };
}
