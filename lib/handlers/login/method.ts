import type { Client, ConnectRequest } from '../../api.js';
import type { OwnRights } from '../../policy/acl.js';
import type { LoginResult } from '../../policy/client-state.js';
import type { Check, Enforcement } from '../../policy/enforcement.js';
import type { Reloadable, Watched } from '../../support/reloading.js';

export interface Login extends OwnRights {
  readonly username: string | undefined;
  /** Whether the method saw to the client's password. If not, that is for a later judge. */
  readonly isSecretChecked: boolean;
  /** In Unix milliseconds. */
  readonly expiresAt?: number | undefined;
  /** Asked again whenever the method's file has changed. */
  readonly holds?: () => Promise<boolean>;
}

export interface NoLogin {
  /** For the log. The client is told no more than that its credentials are bad. */
  readonly because: string;
  /** Whether the method has ruled against the client, so that it may not come in as anonymous either. */
  readonly isFinal?: boolean;
  /** What the method is sure of. Without it, the credentials are wrong only if every method could tell. */
  readonly result?: Exclude<LoginResult, 'passed'> | undefined;
}

export interface LoginMethod {
  readonly name: string;
  /** Whether its logins can bring an ACL of their own. */
  readonly bringsRights?: boolean;
  readonly file?: Watched | undefined;
  /** Throws if it cannot tell. */
  check(client: Client, request: ConnectRequest): Promise<Login | NoLogin> | Login | NoLogin;
}

/** A handler that demands one kind of login. `anyLogin` joins several. */
export interface LoginHandler extends Check, Reloadable {
  readonly internals: { readonly enforcement: Enforcement; readonly methods: readonly LoginMethod[] };
}

export function hasCredentials({ username, password }: ConnectRequest): boolean {
  // Many devices send empty strings for "none".
  return Boolean(username) || Boolean(password?.length);
}
