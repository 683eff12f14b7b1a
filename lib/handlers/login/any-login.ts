import type { Client, ConnectRequest, Renewal, Verdict } from '../../api.js';
import { Reason } from '../../packets/names.js';
import { NO_IDENTITY } from '../../hooks/built-in-access.js';
import { rolesIn } from '../../policy/claims.js';
import { identityOf, policyOf } from '../../policy/client-state.js';
import { Enforcement } from '../../policy/enforcement.js';
import { ownRightsGuard } from '../acl/acl-handler.js';
import { asBuiltIn } from '../built-in.js';
import { recheckRenewedClient } from '../../policy/rechecker.js';
import { CurrentLogins } from './current-logins.js';
import { firstLogin, type PassedLogin } from './first-login.js';
import { LoginCounts } from './login-counts.js';
import {
  hasCredentials,
  type Login,
  type LoginHandler,
  type LoginMethod,
  type LoginRefusal,
} from './method.js';

export interface AnyLoginOptions {
  /** Lets in clients that show no credentials. Wrong ones are still refused. */
  readonly allowAnonymous?: boolean | undefined;
  /** The paths of the claims that name a client's roles; by default, `roles`. */
  readonly rolesClaim?: readonly string[] | undefined;
  /**
   * MQTT 5 Authentication Methods whose data is a token for the JWT login. The broker sees neither the method nor the
   * token, and the client can renew its token with an AUTH.
   */
  readonly jwtAuthMethods?: readonly string[] | undefined;
}

interface TokenSubject {
  readonly username?: string | undefined;
  readonly issuer?: unknown;
}

/** Lets in a client that passes any of these logins, tried in order. */
export function anyLogin(logins: readonly LoginHandler[], options: AnyLoginOptions = {}): LoginHandler {
  return loginHandler(
    logins.flatMap((login) => login.internals.methods),
    options,
  );
}

/** Builds the handler for one or more login methods. It also ends a connection when its login expires or is revoked. */
export function loginHandler(
  methods: readonly LoginMethod[],
  { allowAnonymous, rolesClaim = ['roles'], jwtAuthMethods = [] }: AnyLoginOptions = {},
): LoginHandler {
  const enforcement = new Enforcement();
  const counts = new LoginCounts(methods.map(({ authMethod }) => authMethod));
  const current = new CurrentLogins(
    methods.flatMap(({ file }) => file ?? []),
    enforcement,
  );
  const guard = methods.some(({ mayBringAcl }) => mayBringAcl) ? ownRightsGuard(enforcement) : undefined;
  if (jwtAuthMethods.length > 0 && !methods.some((method) => 'checkToken' in method))
    throw new Error('jwtAuthMethods needs a JWT login');
  /** For each connected client that may renew its token, whom its first token named. */
  const renewable = new WeakMap<Client, TokenSubject>();

  function admit(client: Client, login: PassedLogin): void {
    const { authMethod, claims = NO_IDENTITY.claims, isSuperuser, acl, attributes } = login;
    const hasRights = isSuperuser === true || acl !== undefined || attributes !== undefined;
    identityOf(client).logIn({ authMethod, claims, roles: rolesIn(claims, rolesClaim) });
    if (hasRights || renewable.has(client)) policyOf(client).rights = { isSuperuser, acl, attributes };
    current.set(client, login);
    counts.allowed(authMethod);
  }

  function tokenLogin(client: Client, data: Buffer | undefined): Promise<PassedLogin | LoginRefusal> {
    const token = data?.toString('latin1') ?? '';
    return firstLogin(methods, client, counts, (method) => method.checkToken?.(client, token));
  }

  /** Checks the token in the CONNECT's Authentication Data, and takes it and its method out of the CONNECT. */
  async function logInByAuthData(client: Client, request: ConnectRequest): Promise<Verdict> {
    const { authenticationData } = request.properties;
    delete request.properties.authenticationMethod;
    delete request.properties.authenticationData;
    identityOf(client).isRenewable = true;
    current.watch(client);
    const result = await tokenLogin(client, authenticationData);
    renewable.set(client, 'reason' in result ? {} : subjectOf(result));
    if ('reason' in result) {
      counts.denied();
      return { deny: result.reason, code: Reason.badUserNameOrPassword };
    }
    // A password that was sent beside the token goes on to the broker, which may still refuse it.
    if (request.password?.length) policyOf(client).loginResult = 'not checked';
    client.username = result.username;
    admit(client, result);
    // A later token may bring an `acl`, even if this one does not.
    guard?.watch(client);
    return true;
  }

  async function logIn(client: Client, request: ConnectRequest): Promise<Verdict> {
    current.watch(client);
    const result = await firstLogin(methods, client, counts, (method) => method.check(client, request));
    if (!('reason' in result)) {
      client.username = result.username;
      admit(client, result);
      if (result.acl) guard?.watch(client);
      return true;
    }
    if (allowAnonymous && !result.isFinal && !hasCredentials(request)) {
      client.username = undefined;
      counts.allowed(undefined);
      return true;
    }
    counts.denied();
    if (hasCredentials(request)) return { deny: result.reason, code: Reason.badUserNameOrPassword };
    return { deny: result.reason };
  }

  async function renew(client: Client, { data }: Renewal): Promise<Verdict> {
    const first = renewable.get(client);
    if (!first) return undefined;
    const found = await tokenLogin(client, data);
    const result = 'reason' in found ? found : withSameSubject(found, first);
    if ('reason' in result) {
      counts.denied();
      return { deny: `its new token is refused: ${result.reason}`, kind: 'renewal' };
    }
    // The client may have disconnected while its token was checked.
    if (!renewable.has(client)) return undefined;
    admit(client, result);
    recheckRenewedClient(client);
    current.start(client);
    return true;
  }

  return asBuiltIn({
    ...guard?.gates,
    ...(jwtAuthMethods.length > 0 && { authRenew: renew, denial: guard?.observers.denial }),
    internals: { enforcement, methods, counts },
    name: 'login',
    authConnect(client, request): Promise<Verdict> {
      const hasToken = jwtAuthMethods.some((method) => method === request.properties.authenticationMethod);
      return hasToken ? logInByAuthData(client, request) : logIn(client, request);
    },
    connect(client): void {
      current.start(client);
    },
    disconnect(client): void {
      renewable.delete(client);
      current.end(client);
    },
    reload(): void {
      for (const { file } of methods) file?.reload();
    },
  });
}

function subjectOf({ username, claims }: Login): TokenSubject {
  return { username, issuer: claims?.iss };
}

/** Refuses a renewal that would make the client another user. Two issuers may give different users the same name. */
function withSameSubject(login: PassedLogin, first: TokenSubject): PassedLogin | LoginRefusal {
  const { username, issuer } = subjectOf(login);
  if (username !== first.username) return { reason: 'it names another user than the first token did' };
  return issuer === first.issuer
    ? login
    : { reason: 'it comes from another issuer than the first token did' };
}
