// A gate that allows does not say by which rule. `mproxy check` learns that here, and other clients pay nothing for it.

import type { Client } from '../../api.js';
import type { Answer, ClientAcl, Decision } from './source.js';

const TRACE = Symbol('ACL trace');

type Listener = (decision: Decision) => void;

/** Call before the client's first publish or subscription. */
export function traceDecisions(client: Client, listener: Listener): void {
  client.state[TRACE] = listener;
}

export function traced(client: Client, acl: ClientAcl): ClientAcl {
  const listener = client.state[TRACE] as Listener | undefined;
  if (!listener) return acl;
  const told = async (answer: Answer): Promise<Decision | undefined> => {
    const decision = await answer;
    if (decision) listener(decision);
    return decision;
  };
  return {
    name: acl.name,
    publish: (message) => told(acl.publish(message)),
    deliver: (message) => told(acl.deliver(message)),
    subscribe: (subscription) => told(acl.subscribe(subscription)),
    unsubscribe: acl.unsubscribe?.bind(acl),
  };
}
