import type { AuthMethod, Client, ConnectRequest } from '../../api.js';
import type { OwnRights } from '../../policy/acl.js';
import type { Claims } from '../../policy/claims.js';
import type { LoginResult } from '../../policy/client-state.js';
import type { Check, Enforcement } from '../../policy/enforcement.js';
import type { Reloadable, Watched } from '../../support/reloading.js';
import type { LoginCounts } from './login-counts.js';

export interface Login extends OwnRights {
  readonly username: string | undefined;
  /** What the method has verified about the client. */
  readonly claims?: Claims | undefined;
  /** Whether the method verified the client's password. If not, a later handler or the broker may still do so. */
  readonly isPasswordVerified: boolean;
  /** In Unix milliseconds. */
  readonly expiresAt?: number | undefined;
  /** Called after the method's file has changed. If it resolves to false, the client is disconnected. */
  readonly isStillValid?: () => Promise<boolean>;
}

export interface LoginRefusal {
  /** For the log only. The client learns no more than that its credentials were refused. */
  readonly reason: string;
  /** If true, the client may not connect anonymously either. */
  readonly isFinal?: boolean;
  /** Set if the method is certain of the result. Otherwise the credentials count as wrong only if no method failed. */
  readonly result?: Exclude<LoginResult, 'passed'> | undefined;
}

export interface LoginMethod {
  /** Names the method in a refusal. */
  readonly name: string;
  readonly authMethod: AuthMethod;
  /** Whether its logins can bring an ACL of their own. */
  readonly mayBringAcl?: boolean;
  readonly file?: Watched | undefined;
  /** Throws if it cannot decide, for example because a back end is down. */
  check(client: Client, request: ConnectRequest): Promise<Login | LoginRefusal> | Login | LoginRefusal;
  /** Like `check`, for a token that came as MQTT 5 authentication data. */
  checkToken?(client: Client, token: string): Promise<Login | LoginRefusal>;
  /** Starts to fetch what the method needs from its back end, and logs a failure. */
  warmUp?(): void;
}

/** A handler that requires one kind of login. `anyLogin` combines several. */
export interface LoginHandler extends Check, Reloadable {
  readonly internals: {
    readonly enforcement: Enforcement;
    readonly methods: readonly LoginMethod[];
    readonly counts: LoginCounts;
  };
}

export function hasCredentials({ username, password }: ConnectRequest): boolean {
  // Many devices send empty strings for "none".
  return Boolean(username) || Boolean(password?.length);
}
