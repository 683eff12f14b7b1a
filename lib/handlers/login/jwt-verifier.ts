// Verifies a token's signature, issuer, audience and times, with keys from wherever the options say.

import type { CryptoKey, JWTPayload, JWTVerifyGetKey, JWTVerifyOptions } from 'jose';
import { backEndTimeout } from '../../support/milliseconds.js';
import { readPem } from '../../support/pem.js';
import { Reloading, type ReloadOptions, type Watched } from '../../support/reloading.js';
import { Issuers, wrongIssuer } from './jwt-issuers.js';
import { KeySet } from './jwt-key-set.js';
import type { Jose } from './jwt-refusals.js';
import {
  baseOfIssuer,
  clusterSource,
  discoverySource,
  type KeySource,
  urlSource,
} from './jwt-key-sources.js';
import { authorities, type PinnedKey, PUBLIC_KEY_ALGORITHMS, publicKeys, secretKey } from './jwt-keys.js';

/** Give exactly one of `secret`, `secretFile`, `publicKey`, `publicKeyFile`, `jwksUrl` and `oidcIssuer`. */
export interface JwtKeyOptions extends ReloadOptions {
  readonly secret?: string | undefined;
  readonly secretFile?: string | undefined;
  /** Whether the secret is base64 for the bytes that sign. */
  readonly secretBase64?: boolean | undefined;
  /** PEM text, with one key or several. */
  readonly publicKey?: string | undefined;
  readonly publicKeyFile?: string | readonly string[] | undefined;
  readonly jwksUrl?: string | undefined;
  /**
   * The URLs of OpenID Connect issuers, or `kubernetes` for the cluster of this pod. Each issuer's keys verify only its
   * own tokens. It needs `audience`.
   */
  readonly oidcIssuer?: string | readonly string[] | undefined;
  /** A PEM file of the CAs to trust for `jwksUrl` or `oidcIssuer`, in place of Node's. */
  readonly caFile?: string | undefined;
  /** For fetching the key set, in milliseconds; by default, 4,000. */
  readonly timeout?: number | undefined;
}

export interface Verified {
  readonly claims: JWTPayload;
  /** Whether the token is a service account's, from the cluster of this pod. */
  readonly isFromCluster?: boolean;
}

export interface Verifier {
  /** The variable that gives the keys, for refusals. */
  readonly keySetting: string;
  /** The file of the keys, if they come from one. */
  readonly file?: Watched | undefined;
  /** The remote keys, if there are any. */
  readonly keySets: readonly KeySet[];
  algorithms(): string[];
  /** Throws a `KeySetError` if it cannot decide. Any other error refuses the token. */
  verify(jose: Jose, token: string, checks: JWTVerifyOptions): Promise<Verified>;
}

const KEY_OPTIONS = ['secret', 'secretFile', 'publicKey', 'publicKeyFile', 'jwksUrl', 'oidcIssuer'] as const;
const KUBERNETES = 'kubernetes';

/** Tries each key until one fits the token's signature. */
async function verifyWithEach(
  jose: Jose,
  token: string,
  keys: Iterable<PinnedKey['key']> | AsyncIterable<CryptoKey>,
  checks: JWTVerifyOptions,
): Promise<JWTPayload> {
  for await (const key of keys) {
    try {
      return (await jose.jwtVerify(token, key, checks)).payload;
    } catch (error) {
      if (!(error instanceof jose.errors.JWSSignatureVerificationFailed)) throw error;
    }
  }
  throw new jose.errors.JWSSignatureVerificationFailed();
}

async function verifyWithSet(
  jose: Jose,
  token: string,
  getKey: JWTVerifyGetKey,
  checks: JWTVerifyOptions,
): Promise<JWTPayload> {
  const options = { ...checks, algorithms: PUBLIC_KEY_ALGORITHMS };
  try {
    return (await jose.jwtVerify(token, getKey, options)).payload;
  } catch (error) {
    // A token with no `kid` may fit several keys of a set.
    if (error instanceof jose.errors.JWKSMultipleMatchingKeys)
      return verifyWithEach(jose, token, error, options);
    throw error;
  }
}

function localKeys(options: JwtKeyOptions): { readonly current: PinnedKey[] } {
  const { secret, secretFile, secretBase64, publicKey, publicKeyFile = [] } = options;
  if (secret !== undefined) return { current: [secretKey(secret, secretBase64)] };
  if (publicKey !== undefined) return { current: publicKeys(publicKey, 'the JWT public key') };
  if (secretFile !== undefined)
    return new Reloading(
      (files) => [secretKey(files.text(secretFile).trim(), secretBase64)],
      options,
      'jwt-key',
    );
  const paths = [publicKeyFile].flat();
  return new Reloading(
    (files) => paths.flatMap((path) => publicKeys(readPem(files, path), path)),
    options,
    'jwt-key',
  );
}

function localVerifier(options: JwtKeyOptions): Verifier {
  const keys = localKeys(options);
  return {
    keySetting:
      (options.secret ?? options.secretFile) === undefined ? 'MPROXY_JWT_PUBLIC_KEY' : 'MPROXY_JWT_SECRET',
    file: keys instanceof Reloading ? keys : undefined,
    keySets: [],
    algorithms: () => [...new Set(keys.current.flatMap(({ algorithms }) => algorithms))],
    async verify(jose, token, checks): Promise<Verified> {
      const { alg = '' } = jose.decodeProtectedHeader(token);
      const fitting = keys.current.filter(({ algorithms }) => algorithms.includes(alg)).map(({ key }) => key);
      if (fitting.length === 0) throw new jose.errors.JOSEAlgNotAllowed();
      return { claims: await verifyWithEach(jose, token, fitting, { ...checks, algorithms: [alg] }) };
    },
  };
}

function keySetVerifier(keySet: KeySet): Verifier {
  return {
    keySetting: 'MPROXY_JWT_JWKS_URL',
    keySets: [keySet],
    algorithms: () => PUBLIC_KEY_ALGORITHMS,
    verify: async (jose, token, checks) => ({
      claims: await keySet.verify(jose, ({ getKey }) => verifyWithSet(jose, token, getKey, checks)),
    }),
  };
}

function oidcVerifier(issuers: Issuers): Verifier {
  return {
    keySetting: 'MPROXY_OIDC_ISSUER',
    keySets: issuers.keySets,
    algorithms: () => PUBLIC_KEY_ALGORITHMS,
    async verify(jose, token, checks): Promise<Verified> {
      const unverified = jose.decodeJwt(token);
      const keySet = await issuers.keySetFor(unverified);
      const claims = await keySet.verify(jose, ({ getKey, issuer = '' }) => {
        // The issuer was chosen without regard to a trailing slash, but `iss` must be exactly its name.
        if (unverified.iss !== issuer) throw wrongIssuer(unverified.iss, [issuer]);
        return verifyWithSet(jose, token, getKey, checks);
      });
      return { claims, isFromCluster: keySet === issuers.cluster };
    },
  };
}

/** Reads the files that the options name, and fetches nothing yet. */
export function verifierFor(options: JwtKeyOptions, usernameClaim: string): Verifier {
  const { jwksUrl, oidcIssuer, caFile, logger } = options;
  const timeout = backEndTimeout(options.timeout);
  if (KEY_OPTIONS.filter((name) => options[name] !== undefined).length !== 1) {
    throw new Error(
      'a JWT login needs exactly one of secret, secretFile, publicKey, publicKeyFile, jwksUrl and oidcIssuer',
    );
  }
  if (jwksUrl === undefined && oidcIssuer === undefined) return localVerifier(options);

  const ca =
    caFile === undefined
      ? undefined
      : new Reloading((files) => authorities(readPem(files, caFile), caFile), options, 'jwt-key');
  const keySetOf = (source: KeySource): KeySet => new KeySet(source, timeout, logger);
  if (jwksUrl !== undefined) return keySetVerifier(keySetOf(urlSource(jwksUrl, ca)));

  const names = [oidcIssuer ?? []].flat();
  const urls = names.filter((name) => name !== KUBERNETES);
  const byUrl = new Map(urls.map((url) => [baseOfIssuer(url), keySetOf(discoverySource(url, ca))]));
  const cluster = names.includes(KUBERNETES) ? keySetOf(clusterSource()) : undefined;
  return oidcVerifier(new Issuers(byUrl, cluster, usernameClaim));
}
