import type { AuthMethod, Client, ConnectRequest, Verdict } from '../../api.js';
import { Reason } from '../../packets/names.js';
import { NO_IDENTITY } from '../../hooks/built-in-access.js';
import { rolesIn } from '../../policy/claims.js';
import { identityOf } from '../../policy/identity.js';
import { policyOf } from '../../policy/client-state.js';
import { Enforcement } from '../../policy/enforcement.js';
import { ownRightsGuard } from '../acl/acl-handler.js';
import { asBuiltIn } from '../built-in.js';
import { Rechecker } from '../../policy/rechecker.js';
import { TurnedAway } from '../../queue/queue.js';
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
}

type PassedLogin = Login & { readonly authMethod: AuthMethod };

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
  { allowAnonymous, rolesClaim = ['roles'] }: AnyLoginOptions = {},
): LoginHandler {
  const passed = new WeakMap<Client, Login>();
  const enforcement = new Enforcement();
  const counts = new LoginCounts(methods.map(({ authMethod }) => authMethod));
  const expiry = new LoginExpiry(enforcement);
  const guard = methods.some(({ mayBringAcl }) => mayBringAcl) ? ownRightsGuard(enforcement) : undefined;
  // Logins are verified again one at a time, so that new logins are not queued behind a whole fleet's hashes.
  let lastVerified = Promise.resolve(true);
  const rechecker = new Rechecker(
    methods.flatMap(({ file }) => file ?? []),
    (recheck) => {
      const { client } = recheck;
      const isStillValid = passed.get(client)?.isStillValid;
      if (!isStillValid) return;
      lastVerified = lastVerified.then(() => !passed.has(client) || isStillValid()).catch(() => false);
      recheck.after(lastVerified, (isValid) => {
        if (!isValid) recheck.evict(enforcement, 'its login no longer holds');
      });
    },
  );

  return asBuiltIn({
    ...guard?.gates,
    internals: { enforcement, methods, counts },
    name: 'login',
    async authConnect(client, request): Promise<Verdict> {
      if (rechecker.files.length > 0) rechecker.watch(client);
      const result = await firstLogin(methods, client, request, counts);
      if (!('reason' in result)) {
        client.username = result.username;
        const { authMethod, claims = NO_IDENTITY.claims, isSuperuser, acl, attributes } = result;
        identityOf(client).logIn({ authMethod, claims, roles: rolesIn(claims, rolesClaim) });
        if (isSuperuser === true || acl || attributes)
          policyOf(client).rights = { isSuperuser, acl, attributes };
        if (acl) guard?.watch(client);
        passed.set(client, result);
        counts.allowed(authMethod);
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
    },
    connect(client): void {
      const login = passed.get(client);
      if (login?.expiresAt !== undefined) expiry.schedule(client, login.expiresAt);
      if (login?.isStillValid) rechecker.connected(client);
      else passed.delete(client);
    },
    disconnect(client): void {
      passed.delete(client);
      expiry.cancel(client);
      rechecker.disconnected(client);
    },
    reload(): void {
      for (const { file } of methods) file?.reload();
    },
  });
}

/** Refuses a login that its method has passed, if the user name is not safe to use. */
function withValidName(login: Login): Login | LoginRefusal {
  // Encoding turns every broken character into U+FFFD, so different users would share their topics and sessions.
  if (/[\p{Surrogate}\uFFFD\0]/u.test(login.username ?? ''))
    return { reason: 'the user name is not well-formed Unicode, or holds U+FFFD or U+0000', isFinal: true };
  return login;
}

/** Tries the methods in order, until one passes the client. Sets the client's `loginResult`, even if it throws. */
async function firstLogin(
  methods: readonly LoginMethod[],
  client: Client,
  request: ConnectRequest,
  counts: LoginCounts,
): Promise<PassedLogin | LoginRefusal> {
  const refusals: LoginRefusal[] = [];
  const failures: { method: LoginMethod; error: unknown }[] = [];
  for (const method of methods) {
    try {
      const found = await method.check(client, request);
      const login = 'reason' in found ? found : withValidName(found);
      if ('reason' in login) {
        refusals.push({ ...login, reason: `${method.name}: ${login.reason}` });
      } else if (login.expiresAt !== undefined && login.expiresAt <= Date.now()) {
        policyOf(client).loginResult = 'expired';
        return { reason: `${method.name}: the login has expired`, isFinal: true };
      } else {
        policyOf(client).loginResult = login.isPasswordVerified ? 'passed' : 'not checked';
        return { ...login, authMethod: method.authMethod };
      }
    } catch (error) {
      failures.push({ method, error });
    }
  }
  // The last certain result wins. An expired token is first refused as a wrong password, but must not count as one.
  const certainResult = refusals.findLast(({ result }) => result)?.result;
  policyOf(client).loginResult = certainResult ?? (failures.length > 0 ? 'not checked' : 'wrong');
  // A method that failed might have passed the client, so this is a failure and not a refusal.
  const [failure] = failures;
  if (failure) {
    // A client that a full queue turned away says nothing about the method's back end.
    if (!(failure.error instanceof TurnedAway)) counts.failed(failure.method.authMethod);
    throw failure.error;
  }
  return {
    reason: refusals.map(({ reason }) => reason).join('; '),
    isFinal: refusals.some(({ isFinal }) => isFinal),
  };
}

/** Long waits are split up, because timers overflow at 24.8 days and the system clock may be changed meanwhile. */
const LONGEST_SLEEP = 3_600_000;

/** Disconnects each client at the time when its login expires. */
class LoginExpiry {
  private readonly timers = new Map<Client, NodeJS.Timeout>();

  constructor(private readonly enforcement: Enforcement) {}

  /** `time` is in Unix milliseconds. */
  schedule(client: Client, time: number): void {
    const left = time - Date.now();
    if (left <= 0) {
      this.enforcement.evict(client, 'its login has expired', Reason.maximumConnectTime);
      return;
    }
    this.timers.set(
      client,
      setTimeout(this.schedule.bind(this, client, time), Math.min(left, LONGEST_SLEEP)).unref(),
    );
  }

  cancel(client: Client): void {
    clearTimeout(this.timers.get(client));
    this.timers.delete(client);
  }
}
