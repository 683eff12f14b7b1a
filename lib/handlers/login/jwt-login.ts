import type { JWTPayload, JWTVerifyGetKey } from 'jose';
import { describeError } from '../../support/errors.js';
import { Reloading, type ReloadOptions } from '../../support/reloading.js';
import { readTextFile } from '../../support/text-file.js';
import { parseOwnAcl } from '../acl/own-acl-format.js';
import { loginHandler } from './any-login.js';
import { type PinnedKey, PUBLIC_KEY_ALGORITHMS, publicKey, secretKey } from './jwt-keys.js';
import type { Login, LoginHandler, NoLogin } from './method.js';

/** Give exactly one of `secret`, `secretFile`, `publicKey`, `publicKeyFile` and `jwksUrl`. */
export interface JwtLoginOptions extends ReloadOptions {
  readonly secret?: string | undefined;
  readonly secretFile?: string | undefined;
  /** PEM text. */
  readonly publicKey?: string | undefined;
  readonly publicKeyFile?: string | undefined;
  readonly jwksUrl?: string | undefined;
  readonly issuer?: string | undefined;
  readonly audience?: string | undefined;
  /** By default, `sub`. */
  readonly usernameClaim?: string | undefined;
  /** For fetching the key set, in milliseconds; by default, 4,000. */
  readonly timeout?: number | undefined;
}

type Jose = typeof import('jose');

const COMPACT_TOKEN = /^[\w-]+\.[\w-]+\.[\w-]+$/;

class KeySetError extends Error {}

function localKey(options: JwtLoginOptions): { current: PinnedKey } | undefined {
  const { secret, secretFile, publicKeyFile, jwksUrl } = options;
  if (
    [secret, secretFile, options.publicKey, publicKeyFile, jwksUrl].filter((one) => one !== undefined)
      .length !== 1
  ) {
    throw new Error(
      'a JWT login needs exactly one of secret, secretFile, publicKey, publicKeyFile and jwksUrl',
    );
  }
  if (secret !== undefined) return { current: secretKey(secret) };
  if (options.publicKey !== undefined) return { current: publicKey(options.publicKey, 'the JWT public key') };
  if (secretFile !== undefined)
    return new Reloading([secretFile], () => secretKey(readTextFile(secretFile).trim()), options);
  if (publicKeyFile === undefined) return undefined;
  return new Reloading([publicKeyFile], () => publicKey(readTextFile(publicKeyFile), publicKeyFile), options);
}

/** A key set that cannot be had says nothing about a token, so that is told apart from a key that is not in it. */
function remoteKeys({ createRemoteJWKSet, errors }: Jose, options: JwtLoginOptions): JWTVerifyGetKey {
  const keys = createRemoteJWKSet(new URL(options.jwksUrl ?? ''), {
    timeoutDuration: options.timeout ?? 4000,
  });
  return (header, token) =>
    keys(header, token).catch((error: unknown) => {
      if (error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys)
        throw error;
      throw new KeySetError(
        `the JWT key set cannot be fetched: ${describeError((error as Error).cause ?? error)}`,
      );
    });
}

/** Logins by a JWT in the password. The token names the user, and the connection ends when it expires. */
export function jwtLogin(options: JwtLoginOptions): LoginHandler {
  const { issuer, audience, usernameClaim = 'sub' } = options;
  const local = localKey(options);
  const file = local instanceof Reloading ? local : undefined;
  const loading = import('jose');
  let remote: JWTVerifyGetKey | undefined;

  const verify = async (token: string, pinned: PinnedKey | undefined): Promise<JWTPayload> => {
    const jose = await loading;
    const key: JWTVerifyGetKey = pinned
      ? (): PinnedKey['key'] => pinned.key
      : (remote ??= remoteKeys(jose, options));
    const algorithms = pinned?.algorithms ?? PUBLIC_KEY_ALGORITHMS;
    return (await jose.jwtVerify(token, key, { algorithms, issuer, audience })).payload;
  };

  const loginOf = async (token: string): Promise<Login | NoLogin> => {
    const pinned = local?.current;
    const claims = await verify(token, pinned);
    const username = claims[usernameClaim];
    if (typeof username !== 'string' || username === '')
      return { because: `the token has no ${usernameClaim} claim` };
    return {
      username,
      expiresAt: claims.exp === undefined ? undefined : claims.exp * 1000,
      acl: parseOwnAcl(claims.acl, "the token's acl"),
      holds:
        file &&
        (async (): Promise<boolean> =>
          local?.current === pinned || Boolean(await verify(token, local?.current))),
    };
  };

  return loginHandler([
    {
      name: 'JWT',
      bringsRights: true,
      file,
      async check(_client, { password }): Promise<Login | NoLogin> {
        const token = password?.toString('latin1').trim() ?? '';
        if (!COMPACT_TOKEN.test(token)) return { because: 'the password is not a token' };
        return loginOf(token).catch((error: unknown) => {
          if (error instanceof KeySetError) throw error;
          return { because: describeError(error) };
        });
      },
    },
  ]);
}
