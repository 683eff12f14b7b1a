import type { AuthMethod, Client } from '../../api.js';
import { policyOf } from '../../policy/client-state.js';
import { TurnedAway } from '../../queue/queue.js';
import type { LoginCounts } from './login-counts.js';
import type { Login, LoginMethod, LoginRefusal } from './method.js';

export type PassedLogin = Login & { readonly authMethod: AuthMethod };

/** Refuses a login that its method has passed, if the user name is not safe to use. */
function withValidName(login: Login): Login | LoginRefusal {
  // Encoding turns every broken character into U+FFFD, so different users would share their topics and sessions.
  if (/[\p{Surrogate}\uFFFD\0]/u.test(login.username ?? ''))
    return { reason: 'the user name is not well-formed Unicode, or holds U+FFFD or U+0000', isFinal: true };
  return login;
}

/** Tries the methods in order, until one passes the client. Sets the client's `loginResult`, even if it throws. */
export async function firstLogin(
  methods: readonly LoginMethod[],
  client: Client,
  counts: LoginCounts,
  check: (method: LoginMethod) => ReturnType<LoginMethod['check']> | undefined,
): Promise<PassedLogin | LoginRefusal> {
  const refusals: LoginRefusal[] = [];
  const failures: { method: LoginMethod; error: unknown }[] = [];
  for (const method of methods) {
    try {
      const found = await check(method);
      if (!found) continue;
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
