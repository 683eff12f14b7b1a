import type { JWTVerifyOptions } from 'jose';
import { isHttp } from '../../packets/clients.js';
import { claimAt } from '../../policy/claims.js';
import { describeError } from '../../support/errors.js';
import { milliseconds } from '../../support/milliseconds.js';
import { parseOwnAcl } from '../acl/own-acl-format.js';
import { loginHandler } from './any-login.js';
import { attributesOf, isInMilliseconds, isEmqxTrue } from './emqx-fields.js';
import { KeySetError } from './jwt-key-set.js';
import { describeBadName, refusalFor } from './jwt-refusals.js';
import { type JwtKeyOptions, type Verified, verifierFor } from './jwt-verifier.js';
import type { Login, LoginHandler, LoginRefusal } from './method.js';

export interface JwtLoginOptions extends JwtKeyOptions {
  /** The token's `iss` must be one of these. */
  readonly issuer?: string | readonly string[] | undefined;
  /** The token's `aud` must contain one of these. */
  readonly audience?: string | readonly string[] | undefined;
  /** The path of the claim that names the user; by default, `sub`. */
  readonly usernameClaim?: string | undefined;
  /** The path of the claim that can make a superuser. By default, none can. */
  readonly superuserClaim?: string | undefined;
  /** Which field of the CONNECT holds the token; by default, the password. */
  readonly from?: 'password' | 'username' | undefined;
  /** How far the issuer's clock may differ, in milliseconds; by default, 0. */
  readonly leeway?: number | undefined;
}

const COMPACT_TOKEN = /^[\w-]+\.[\w-]+\.[\w-]+$/;

function listOf(values: string | readonly string[] | undefined): string[] | undefined {
  return values === undefined ? undefined : [values].flat();
}

/** Logins by a JWT. The token names the user, and the connection ends when it expires. */
export function jwtLogin(options: JwtLoginOptions): LoginHandler {
  const { usernameClaim = 'sub', superuserClaim } = options;
  const issuer = listOf(options.issuer);
  const audience = listOf(options.audience);
  if (options.oidcIssuer !== undefined && !audience?.some(Boolean))
    throw new Error('oidcIssuer needs an audience, or else a token for any other application would log in');
  const leeway = milliseconds('leeway', options.leeway ?? 0);
  const checks: JWTVerifyOptions = { issuer, audience, clockTolerance: leeway / 1000 };
  const verifier = verifierFor(options, usernameClaim);
  const { file, keySetting } = verifier;
  const loading = import('jose');

  const verify = async (token: string): Promise<Verified | LoginRefusal> => {
    const jose = await loading;
    try {
      return await verifier.verify(jose, token, checks);
    } catch (error) {
      if (error instanceof KeySetError) throw error;
      return refusalFor(jose, error, token, {
        issuer,
        audience,
        keySetting,
        algorithms: verifier.algorithms(),
      });
    }
  };

  const loginOf = ({ claims, isFromCluster }: Verified): Login | LoginRefusal => {
    // A service account has none of the claims that name people, such as `email`.
    const username = claimAt(claims, usernameClaim) ?? (isFromCluster ? claims.sub : undefined);
    if (typeof username !== 'string' || username === '')
      return { reason: describeBadName(usernameClaim, username, claims) };
    // A much larger `exp` is allowed, because some issuers use one to mean "never".
    if (claims.exp !== undefined && isInMilliseconds(claims.exp) && claims.exp < 2 * Date.now())
      return { reason: "the token's exp seems to be in milliseconds; expected Unix seconds" };
    try {
      return {
        username,
        claims,
        isPasswordVerified: true,
        expiresAt: claims.exp === undefined ? undefined : claims.exp * 1000 + leeway,
        isSuperuser: superuserClaim !== undefined && isEmqxTrue(claimAt(claims, superuserClaim)),
        attributes: attributesOf(claims.client_attrs),
        acl: parseOwnAcl(claims.acl, "the token's acl"),
      };
    } catch (error) {
      return { reason: describeError(error) };
    }
  };

  /** A login holds while its token passes with the keys that are in the file now. */
  const validityOf = (token: string, version: number | undefined): Login['isStillValid'] =>
    file && (async (): Promise<boolean> => file.version === version || !('reason' in (await verify(token))));

  const checkToken = async (text: string, place: string): Promise<Login | LoginRefusal> => {
    const token = text.trim();
    if (!COMPACT_TOKEN.test(token)) return { reason: `the ${place} is not a token` };
    const isStillValid = validityOf(token, file?.version);
    const verified = await verify(token);
    const login = 'reason' in verified ? verified : loginOf(verified);
    return 'reason' in login ? login : { ...login, isStillValid };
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
        if (!isInName) return checkToken(password?.toString('latin1') ?? '', 'password');
        const login = await checkToken(username ?? '', 'user name');
        return 'reason' in login ? login : { ...login, isPasswordVerified: !password?.length };
      },
      checkToken: (_client, token) => checkToken(token, 'authentication data'),
      warmUp(): void {
        for (const keySet of verifier.keySets) {
          keySet.current().catch((error: unknown) => {
            options.logger?.warn({ reason: describeError(error) }, 'tokens cannot be verified yet');
          });
        }
      },
    },
  ]);
}
