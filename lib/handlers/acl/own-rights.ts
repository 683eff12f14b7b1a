import type { Client } from '../../api.js';
import type { AclSource } from './source.js';

/** What a login may bring along. It comes before every other source. */
export interface OwnRights {
  readonly isSuperuser?: boolean;
  readonly acl?: AclSource | undefined;
}

const RIGHTS = Symbol('own rights');

export function grantRights(client: Client, { isSuperuser, acl }: OwnRights): void {
  if (isSuperuser === true || acl) client.state[RIGHTS] = { isSuperuser, acl };
}

export function rightsOf(client: Client): OwnRights | undefined {
  return client.state[RIGHTS] as OwnRights | undefined;
}
