import type { Client, Handler, Verdict } from '../../api.js';
import { Enforcement, ENFORCEMENT } from '../audit.js';
import { withOwnNeeds } from '../own-needs.js';
import { Guard, guardsOf } from './guard.js';
import { rightsOf } from './own-rights.js';
import { type AclHandler, type AclSource, SOURCES } from './source.js';

/** For a login handler: a client's own `acl` holds even if no ACL handler is in the stack. */
export function ownRightsGuard(enforcement: Enforcement): Guard {
  const isLeftToIt = (client: Client): boolean =>
    rightsOf(client)?.acl !== undefined && guardsOf(client).every(({ sources }) => sources.length === 0);
  return new Guard([], enforcement, isLeftToIt);
}

export function aclHandler(sources: readonly AclSource[]): AclHandler {
  const enforcement = new Enforcement();
  const guard = new Guard(sources, enforcement);
  return withOwnNeeds({
    ...guard.gates,
    ...guard.observers,
    [ENFORCEMENT]: enforcement,
    [SOURCES]: sources,
    name: 'acl',
    authConnect: guard.watch.bind(guard),
    reload(): void {
      for (const { file } of sources) file?.reload();
    },
  });
}

/** Superuser, then the client's own `acl`, then these in order. The first decision wins; with none, it denies. */
export function firstAcl(acls: readonly AclHandler[]): AclHandler {
  return aclHandler(acls.flatMap((acl) => acl[SOURCES]));
}

/** Enforces only the explicit denies of an ACL, for requests that need no grant. */
export function explicitDenies(acl: AclHandler): Handler {
  const guard = new Guard(acl[SOURCES], new Enforcement());
  return {
    name: 'acl',
    authPublish(client, message): Verdict {
      const denial = guard.explicitDenial(client, 'publish', message);
      return denial && { deny: denial.rule };
    },
  };
}
