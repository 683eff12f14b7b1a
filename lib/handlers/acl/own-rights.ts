import type { Client } from '../../api.js';
import type { AclSource } from './source.js';

/** What a login may bring along. It comes before every other source. */
export interface OwnRights {
  readonly isSuperuser?: boolean;
  readonly acl?: AclSource | undefined;
  /** EMQX's `client_attrs`, for placeholders. */
  readonly attributes?: ReadonlyMap<string, string> | undefined;
}

const RIGHTS = Symbol('own rights');

export function grantRights(client: Client, { isSuperuser, acl, attributes }: OwnRights): void {
  if (isSuperuser === true || acl || attributes) client.state[RIGHTS] = { isSuperuser, acl, attributes };
}

export function rightsOf(client: Client): OwnRights | undefined {
  return client.state[RIGHTS] as OwnRights | undefined;
}
