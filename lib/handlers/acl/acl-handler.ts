import type { Client, Handler, Verdict } from '../../api.js';
import { policyOf } from '../../policy/client-state.js';
import { type Check, Enforcement } from '../../policy/enforcement.js';
import type { Reloadable } from '../../support/reloading.js';
import { asBuiltIn } from '../built-in.js';
import { Guard } from './guard.js';
import type { AclSource } from '../../policy/acl.js';

/** A handler that denies what its source does not allow. `firstAcl` joins several. */
export interface AclHandler extends Check, Reloadable {
  readonly internals: { readonly enforcement: Enforcement; readonly sources: readonly AclSource[] };
}

/** Lets a login handler enforce the `acl` that came with a client's login, if no ACL handler in the stack does. */
export function ownRightsGuard(enforcement: Enforcement): Guard {
  const hasNoAclHandler = (client: Client): boolean =>
    policyOf(client).rights?.acl !== undefined &&
    policyOf(client).acls.every(({ sources }) => sources.length === 0);
  return new Guard([], enforcement, hasNoAclHandler);
}

export function aclHandler(sources: readonly AclSource[]): AclHandler {
  const enforcement = new Enforcement();
  const guard = new Guard(sources, enforcement);
  return asBuiltIn({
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

/**
 * Combines ACLs. It asks whether the client is a superuser, then the client's own `acl`, then these in order. The
 * first decision wins, and if there is none, the action is denied.
 */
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
