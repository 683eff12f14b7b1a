// A gate that allows does not say by which rule. `mproxy check` learns that here, and other clients pay nothing for it.

import type { Client } from '../api.js';

const TRACE = Symbol('trace');

export interface Tracer {
  /** An ACL has allowed something by this rule. */
  allowed?(rule: string): void;
  /** A rule of the rules file has applied. */
  applied(label: string): void;
}

/** Call before the built-in checks first see the client. */
export function trace(client: Client, tracer: Tracer): void {
  client.state[TRACE] = tracer;
}

export function tracerOf(client: Client): Tracer | undefined {
  return client.state[TRACE] as Tracer | undefined;
}
