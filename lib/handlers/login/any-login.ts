import type { Client, ConnectRequest, Verdict } from '../../api.js';
import { Reason } from '../../packets/names.js';
import { policyOf } from '../../policy/client-state.js';
import { Enforcement } from '../../policy/enforcement.js';
import { ownRightsGuard } from '../acl/first-acl.js';
import { withOwnNeeds } from '../own-needs.js';
import { Rechecker } from '../../policy/rechecker.js';
import { hasCredentials, type Login, type LoginHandler, type LoginMethod, type NoLogin } from './method.js';

export interface AnyLoginOptions {
  /** Lets in clients that show no credentials. Wrong ones are still refused. */
  readonly allowAnonymous?: boolean | undefined;
}

/** Lets in a client that passes any of these logins, tried in order. */
export function anyLogin(logins: readonly LoginHandler[], options: AnyLoginOptions = {}): LoginHandler {
  return loginHandler(
    logins.flatMap((login) => login.internals.methods),
    options,
  );
}

export function loginHandler(
  methods: readonly LoginMethod[],
  { allowAnonymous }: AnyLoginOptions = {},
): LoginHandler {
  const passed = new WeakMap<Client, Login>();
  const enforcement = new Enforcement();
  const expiry = new LoginExpiry(enforcement);
  const guard = methods.some(({ bringsRights }) => bringsRights) ? ownRightsGuard(enforcement) : undefined;
  // Logins are verified again one at a time, so that new logins are not queued behind a whole fleet's hashes.
  let lastVerified = Promise.resolve(true);
  const rechecker = new Rechecker(
    methods.flatMap(({ file }) => file ?? []),
    (recheck) => {
      const { client } = recheck;
      const holds = passed.get(client)?.holds;
      if (!holds) return;
      lastVerified = lastVerified.then(() => !passed.has(client) || holds()).catch(() => false);
      recheck.after(lastVerified, (isValid) => {
        if (!isValid) recheck.evict(enforcement, 'its login no longer holds');
      });
    },
  );

  return withOwnNeeds({
    ...guard?.gates,
    internals: { enforcement, methods },
    name: 'login',
    async authConnect(client, request): Promise<Verdict> {
      if (rechecker.files.length > 0) rechecker.watch(client);
      const result = await firstLogin(methods, client, request);
      if (!('because' in result)) {
        client.username = result.username;
        const { isSuperuser, acl, attributes } = result;
        if (isSuperuser === true || acl || attributes)
          policyOf(client).rights = { isSuperuser, acl, attributes };
        if (acl) guard?.watch(client);
        passed.set(client, result);
        return true;
      }
      if (hasCredentials(request)) return { deny: result.because, code: Reason.badUserNameOrPassword };
      if (result.isFinal || !allowAnonymous) return { deny: result.because };
      client.username = undefined;
      return true;
    },
    connect(client): void {
      const login = passed.get(client);
      if (login?.expiresAt !== undefined) expiry.schedule(client, login.expiresAt);
      if (login?.holds) rechecker.connected(client);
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

/** What is left to refuse in a login that its method has passed. */
function vetted(login: Login): Login | NoLogin {
  // In UTF-8, many such names would be one, and so would their topics and sessions.
  if (/[\p{Surrogate}\uFFFD\0]/u.test(login.username ?? ''))
    return { because: 'the user name is not well-formed Unicode, or holds U+FFFD or U+0000', isFinal: true };
  return login;
}

/** Sets the client's `loginResult`, even if it throws. */
async function firstLogin(
  methods: readonly LoginMethod[],
  client: Client,
  request: ConnectRequest,
): Promise<Login | NoLogin> {
  const refusals: NoLogin[] = [];
  const failures: unknown[] = [];
  for (const method of methods) {
    try {
      const found = await method.check(client, request);
      const login = 'because' in found ? found : vetted(found);
      if ('because' in login) {
        refusals.push({ ...login, because: `${method.name}: ${login.because}` });
      } else if (login.expiresAt !== undefined && login.expiresAt <= Date.now()) {
        policyOf(client).loginResult = 'lapsed';
        return { because: `${method.name}: the login has expired`, isFinal: true };
      } else {
        policyOf(client).loginResult = login.isSecretChecked ? 'passed' : 'not judged';
        return login;
      }
    } catch (error) {
      failures.push(error);
    }
  }
  // The last that is sure, since an expired token is no right password either.
  const sure = refusals.findLast(({ result }) => result)?.result;
  policyOf(client).loginResult = sure ?? (failures.length > 0 ? 'not judged' : 'wrong');
  // The method that could not tell might have said yes, so this is no refusal.
  if (failures.length > 0) throw failures[0];
  return {
    because: refusals.map(({ because }) => because).join('; '),
    isFinal: refusals.some(({ isFinal }) => isFinal),
  };
}

/** Timers overflow at 24.8 days, and the wall clock may be set meanwhile. */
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
