import type { Client, Handler, Verdict } from '../../api.js';
import { policyOf } from '../../policy/client-state.js';
import { type Check, Enforcement } from '../../policy/enforcement.js';
import type { Reloadable } from '../../support/reloading.js';
import { withOwnNeeds } from '../own-needs.js';
import { Guard } from './guard.js';
import type { AclSource } from '../../policy/acl.js';

/** A handler that denies what its source does not allow. `firstAcl` joins several. */
export interface AclHandler extends Check, Reloadable {
  readonly internals: { readonly enforcement: Enforcement; readonly sources: readonly AclSource[] };
}

/** For a login handler: a client's own `acl` holds even if no ACL handler is in the stack. */
export function ownRightsGuard(enforcement: Enforcement): Guard {
  const isLeftToIt = (client: Client): boolean =>
    policyOf(client).rights?.acl !== undefined &&
    policyOf(client).acls.every(({ sources }) => sources.length === 0);
  return new Guard([], enforcement, isLeftToIt);
}

export function aclHandler(sources: readonly AclSource[]): AclHandler {
  const enforcement = new Enforcement();
  const guard = new Guard(sources, enforcement);
  return withOwnNeeds({
    ...guard.gates,
    ...guard.observers,
    internals: { enforcement, sources },
    name: 'acl',
    authConnect: guard.watch.bind(guard),
    reload(): void {
      for (const { file } of sources) file?.reload();
    },
  });
}

/** Superuser, then the client's own `acl`, then these in order. The first decision wins; with none, it denies. */
export function firstAcl(acls: readonly AclHandler[]): AclHandler {
  return aclHandler(acls.flatMap((acl) => acl.internals.sources));
}

/** Enforces only the explicit denies of an ACL, for requests that need no grant. */
export function explicitDenies(acl: AclHandler): Handler {
  const guard = new Guard(acl.internals.sources, new Enforcement());
  return {
    name: 'acl',
    authPublish(client, message): Verdict {
      const denial = guard.explicitDenial(client, 'publish', message);
      return denial && { deny: denial.rule };
    },
  };
}
