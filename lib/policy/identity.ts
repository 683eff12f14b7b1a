import { type AuthMethod, type Client, maskTokens } from '../api.js';
import { type Identity, NO_IDENTITY } from '../hooks/built-in-access.js';
import type { Claims } from './claims.js';

const MAX_NAMED_ROLES = 10;
const MAX_ROLE_LENGTH = 64;

/** Gives users roles by name, as the `member` lines of an ACL file do. */
export interface Memberships {
  /** Returns the same array for as long as the user's roles stay the same. */
  rolesOf(username: string | undefined): readonly string[];
}

/** Who a client is. This is what `client.authMethod`, `client.claims` and `client.roles` show. */
export class ClientIdentity implements Identity {
  authMethod: AuthMethod | undefined;
  claims: Claims;
  /** Grows with each login, so that checks can tell when a token has been renewed. */
  version = 0;
  /** Whether the client can replace its token while it is connected. */
  isRenewable = false;
  private loginRoles: readonly string[];
  private memberships: readonly Memberships[] = [];
  private merged: { readonly from: (readonly string[])[]; readonly roles: readonly string[] } | undefined;

  /** A test may pass a plain object as the client, with or without an identity of its own. */
  constructor(private readonly client: Partial<Client>) {
    this.authMethod = client.authMethod;
    this.claims = client.claims ?? NO_IDENTITY.claims;
    this.loginRoles = client.roles ?? NO_IDENTITY.roles;
  }

  /** This is worked out on demand, because a later handler may change the user name, and a reload the members. */
  get roles(): readonly string[] {
    if (this.memberships.length === 0) return this.loginRoles;
    const from = [this.loginRoles, ...this.memberships.map((source) => source.rolesOf(this.client.username))];
    if (from.some((roles, index) => roles !== this.merged?.from[index]) || !this.merged)
      this.merged = { from, roles: Object.freeze([...new Set(from.flat())]) };
    return this.merged.roles;
  }

  logIn({ authMethod, claims, roles }: Identity): void {
    this.authMethod = authMethod;
    this.claims = claims;
    this.loginRoles = Object.freeze(roles);
    this.version++;
  }

  addMemberships(source: Memberships): void {
    if (!this.memberships.includes(source)) this.memberships = [...this.memberships, source];
  }
}

/** A test may pass a plain object as the client, which has no roles. */
export function rolesOf({ roles = NO_IDENTITY.roles }: Partial<Client>): readonly string[] {
  return roles;
}

/** Names the client's login method and its first few roles, for a denial. */
export function describeIdentity(client: Client): string {
  const roles = rolesOf(client);
  const named = roles.slice(0, MAX_NAMED_ROLES).map((role) => maskTokens(role).slice(0, MAX_ROLE_LENGTH));
  const rest = roles.length > named.length ? ` and ${roles.length - named.length} more` : '';
  const login = client.authMethod ? `logged in by ${client.authMethod}` : 'passed no built-in login';
  return `the client ${login} and has ${roles.length === 0 ? 'no roles' : `the roles ${named.join(', ')}${rest}`}`;
}
