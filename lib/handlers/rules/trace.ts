import type { Client } from '../../api.js';

const TRACE = Symbol('rule trace');

type Tracer = (label: string) => void;

/** Has `tracer` told of each rule that applies to something of this client's. */
export function traceRules(client: Client, tracer: Tracer): void {
  client.state[TRACE] = tracer;
}

export function traceRule(client: Client, label: string): void {
  (client.state[TRACE] as Tracer | undefined)?.(label);
}
