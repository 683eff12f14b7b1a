import type { Client } from '../api.js';
import { setIdentity } from '../hooks/built-in-access.js';
import type { AuditedAction } from '../packets/audit-note.js';
import type { AclCheck, OwnRights } from './acl.js';
import { ClientIdentity } from './identity.js';
import type { Watch } from './recheck.js';
import type { Tracker } from './subscriptions/tracker.js';

/** A registered symbol, so that handlers from two installed copies of this package find the same state. */
const POLICY_STATE = Symbol.for('mproxy.policy');
const NONE: readonly never[] = [];

/** What became of the credentials that a client sent. `expired` also covers a genuine token that is not valid yet. */
export type LoginResult = 'passed' | 'wrong' | 'expired' | 'not checked';

/** A gate that allows something does not say by which rule. `mproxy check` sets a tracer to find that out. */
export interface Tracer {
  /** An ACL has allowed something by this rule. */
  allowed?(rule: string): void;
  /** A rule of the rules file has applied. */
  applied(label: string): void;
}

/** Everything that the built-in checks know about one client, and tell each other. */
export class PolicyState {
  /** Set by a login that knows more than its verdict can say. The limit on password guessing reads and clears it. */
  loginResult: LoginResult | undefined;
  /** Use it through `identityOf`. */
  identity: ClientIdentity | undefined;
  /** The rights that came with the login. */
  rights: OwnRights | undefined;
  /** The ACLs that have seen the client's CONNECT so far. The rules consult them about the names that they give. */
  acls: readonly AclCheck[] = NONE;
  subscriptions: Tracker | undefined;
  /** The checks that look at the client again after a reload. */
  watches: readonly Watch[] = NONE;
  /** The action of the audited gate that is running. An objection at any other time is not about a packet. */
  auditedAction: AuditedAction | undefined;
  tracer: Tracer | undefined;
  /** What single checks keep for themselves. Use it through `CheckState`. */
  own: readonly { readonly owner: object; readonly value: unknown }[] = NONE;
}

export function policyOf(client: Pick<Client, 'state'>): PolicyState {
  const known = client.state[POLICY_STATE] as PolicyState | undefined;
  return known ?? (client.state[POLICY_STATE] = new PolicyState());
}

export function identityOf(client: Client): ClientIdentity {
  const policy = policyOf(client);
  if (!policy.identity) {
    policy.identity = new ClientIdentity(client);
    setIdentity(client, policy.identity);
  }
  return policy.identity;
}

/**
 * A value that one check keeps for each client. A stack may have several checks of a kind, so this cannot be a field
 * of the policy state. It is read for every message, where a WeakMap would be slower.
 */
export class CheckState<Value> {
  get(client: Client): Value | undefined {
    const { own } = policyOf(client);
    // An iterator here would add about a tenth to the cost of a message under an ACL.
    for (let index = 0, entry; (entry = own[index]); index++)
      if (entry.owner === this) return entry.value as Value;
    return undefined;
  }

  set(client: Client, value: Value): Value {
    const policy = policyOf(client);
    policy.own = policy.own.filter(({ owner }) => owner !== this).concat({ owner: this, value });
    return value;
  }
}
