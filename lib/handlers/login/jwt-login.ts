import type { JWTPayload, JWTVerifyGetKey, JWTVerifyOptions } from 'jose';
import { describeError } from '../../support/errors.js';
import { backEndTimeout, milliseconds } from '../../support/milliseconds.js';
import { readPem } from '../../support/pem.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { parseOwnAcl } from '../acl/own-acl-format.js';
import { isHttp } from '../../packets/clients.js';
import { loginHandler } from './any-login.js';
import { attributesOf, isInMilliseconds, isEmqxTrue } from './emqx-fields.js';
import { type Jose, KeySet, KeySetError } from './jwt-key-set.js';
import { type PinnedKey, PUBLIC_KEY_ALGORITHMS, publicKey, secretKey } from './jwt-keys.js';
import type { Login, LoginHandler, LoginRefusal } from './method.js';

/** Give exactly one of `secret`, `secretFile`, `publicKey`, `publicKeyFile` and `jwksUrl`. */
export interface JwtLoginOptions extends ReloadOptions {
  readonly secret?: string | undefined;
  readonly secretFile?: string | undefined;
  /** Whether the secret is base64 for the bytes that sign. */
  readonly secretBase64?: boolean | undefined;
  /** PEM text. */
  readonly publicKey?: string | undefined;
  readonly publicKeyFile?: string | undefined;
  readonly jwksUrl?: string | undefined;
  readonly issuer?: string | undefined;
  readonly audience?: string | undefined;
  /** By default, `sub`. */
  readonly usernameClaim?: string | undefined;
  /** The claim that can make a superuser. By default, none can. */
  readonly superuserClaim?: string | undefined;
  /** Which field of the CONNECT holds the token; by default, the password. */
  readonly from?: 'password' | 'username' | undefined;
  /** How far the issuer's clock may differ, in milliseconds; by default, 0. */
  readonly leeway?: number | undefined;
  /** For fetching the key set, in milliseconds; by default, 4,000. */
  readonly timeout?: number | undefined;
}

const COMPACT_TOKEN = /^[\w-]+\.[\w-]+\.[\w-]+$/;

function localKey(options: JwtLoginOptions): { current: PinnedKey } | undefined {
  const { secret, secretFile, secretBase64, publicKeyFile, jwksUrl } = options;
  if (
    [secret, secretFile, options.publicKey, publicKeyFile, jwksUrl].filter((one) => one !== undefined)
      .length !== 1
  ) {
    throw new Error(
      'a JWT login needs exactly one of secret, secretFile, publicKey, publicKeyFile and jwksUrl',
    );
  }
  if (secret !== undefined) return { current: secretKey(secret, secretBase64) };
  if (options.publicKey !== undefined) return { current: publicKey(options.publicKey, 'the JWT public key') };
  if (secretFile !== undefined)
    return new Reloading((files) => secretKey(files.text(secretFile).trim(), secretBase64), options);
  if (publicKeyFile === undefined) return undefined;
  return new Reloading((files) => publicKey(readPem(files, publicKeyFile), publicKeyFile), options);
}

/** A token with no `kid` may fit several keys of a set, so each is tried. */
async function verifyWithAny(
  jose: Jose,
  token: string,
  key: JWTVerifyGetKey,
  checks: JWTVerifyOptions,
): Promise<JWTPayload> {
  try {
    return (await jose.jwtVerify(token, key, checks)).payload;
  } catch (error) {
    if (!(error instanceof jose.errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const candidate of error) {
      try {
        return (await jose.jwtVerify(token, candidate, checks)).payload;
      } catch (failure) {
        if (!(failure instanceof jose.errors.JWSSignatureVerificationFailed)) throw failure;
      }
    }
    throw new jose.errors.JWSSignatureVerificationFailed();
  }
}

/** jose checks `exp` and `nbf` only after the signature, so a token that fails on those is genuine. */
function isOutOfTime({ errors }: Jose, error: unknown): boolean {
  return (
    error instanceof errors.JWTExpired ||
    (error instanceof errors.JWTClaimValidationFailed && error.claim === 'nbf')
  );
}

function describeBadName(claim: string, name: unknown): string {
  if (name === undefined) return `the token has no ${claim} claim`;
  return `the token's ${claim} claim is ${name === '' ? 'empty' : typeof name === 'number' ? 'a number, not text' : 'not text'}`;
}

/** Logins by a JWT. The token names the user, and the connection ends when it expires. */
export function jwtLogin(options: JwtLoginOptions): LoginHandler {
  const { issuer, audience, usernameClaim = 'sub', superuserClaim } = options;
  const leeway = milliseconds('leeway', options.leeway ?? 0);
  const timeout = backEndTimeout(options.timeout);
  const local = localKey(options);
  const file = local instanceof Reloading ? local : undefined;
  const loading = import('jose');
  let remote: KeySet | undefined;

  const verify = async (token: string, pinned: PinnedKey | undefined): Promise<JWTPayload> => {
    const jose = await loading;
    const algorithms = pinned?.algorithms ?? PUBLIC_KEY_ALGORITHMS;
    const verifyWith = (keys: JWTVerifyGetKey): Promise<JWTPayload> =>
      verifyWithAny(jose, token, keys, { algorithms, issuer, audience, clockTolerance: leeway / 1000 });
    if (pinned) return verifyWith(() => pinned.key);
    return (remote ??= new KeySet(jose, options.jwksUrl ?? '', timeout, options.logger)).verify(verifyWith);
  };

  const loginOf = async (token: string, isPasswordVerified: boolean): Promise<Login | LoginRefusal> => {
    const pinned = local?.current;
    const claims = await verify(token, pinned);
    const username = claims[usernameClaim];
    if (typeof username !== 'string' || username === '')
      return { reason: describeBadName(usernameClaim, username) };
    // A much larger `exp` is allowed, because some issuers use one to mean "never".
    if (claims.exp !== undefined && isInMilliseconds(claims.exp) && claims.exp < 2 * Date.now())
      return { reason: "the token's exp seems to be in milliseconds; expected Unix seconds" };
    return {
      username,
      claims,
      isPasswordVerified,
      expiresAt: claims.exp === undefined ? undefined : claims.exp * 1000 + leeway,
      isSuperuser: superuserClaim !== undefined && isEmqxTrue(claims[superuserClaim]),
      attributes: attributesOf(claims.client_attrs),
      acl: parseOwnAcl(claims.acl, "the token's acl"),
      isStillValid:
        file &&
        (async (): Promise<boolean> =>
          local?.current === pinned || Boolean(await verify(token, local?.current))),
    };
  };

  return loginHandler([
    {
      name: 'JWT',
      authMethod: 'jwt',
      mayBringAcl: true,
      file,
      async check(client, { username, password }): Promise<Login | LoginRefusal> {
        // The HTTP front passes a Bearer token as a password with no user name, whatever `from` says.
        const isInName = options.from === 'username' && !(isHttp(client) && username === undefined);
        const token = (isInName ? username : password?.toString('latin1'))?.trim() ?? '';
        if (!COMPACT_TOKEN.test(token))
          return { reason: `the ${isInName ? 'user name' : 'password'} is not a token` };
        return loginOf(token, !isInName || !password?.length).catch(async (error: unknown) => {
          if (error instanceof KeySetError) throw error;
          return {
            reason: describeError(error),
            result: isOutOfTime(await loading, error) ? 'expired' : undefined,
          };
        });
      },
    },
  ]);
}
