// Every hook, with what the rest of the proxy needs to know about it. The gate chains, the observer lists, the check
// of a handler's shape, audit mode and streaming are all built from this table. The hooks' signatures are in
// handler.ts, and a hook that is in only one of the two files fails the type check.

import type { AuditedAction, Direction, GateName, Handler, HookName, Observers } from './handler.js';

interface HookInfo {
  /** The directions in which the hook can read a message's payload. */
  readonly seesPayload?: readonly Direction[];
}

interface GateInfo extends HookInfo {
  /** The name of the action that this gate allows or denies, as it appears in denials and audit reports. */
  readonly action: AuditedAction;
  /** Whether the handlers run last to first. */
  readonly isReversed?: boolean;
}

export const GATES = {
  authAccept: { action: 'accept' },
  authConnect: { action: 'connect' },
  authRenew: { action: 'connect' },
  authPublish: { action: 'publish', seesPayload: ['uplink'] },
  authSubscribe: { action: 'subscribe' },
  authUnsubscribe: { action: 'unsubscribe' },
  // Reversed, so that a handler sees the same topic names in both directions.
  authDeliver: { action: 'deliver', seesPayload: ['downlink'], isReversed: true },
} as const satisfies Record<GateName, GateInfo>;

const OBSERVERS: Record<keyof Observers, HookInfo> = {
  connect: {},
  loginRenewed: {},
  publish: { seesPayload: ['uplink'] },
  subscribe: {},
  unsubscribe: {},
  disconnect: {},
  packet: { seesPayload: ['uplink', 'downlink'] },
  denial: {},
  rateLimitWait: {},
  rejection: {},
  hookFailure: {},
  latency: {},
};

const HOOKS: Record<HookName, HookInfo | GateInfo> = {
  ...GATES,
  ...OBSERVERS,
  intercept: { seesPayload: ['uplink', 'downlink'] },
};

export const GATE_NAMES = Object.keys(GATES) as readonly GateName[];
export const OBSERVER_NAMES = Object.keys(OBSERVERS) as readonly (keyof Observers)[];
export const HOOK_NAMES = Object.keys(HOOKS) as readonly HookName[];

export function isHookName(name: string): name is HookName {
  return Object.hasOwn(HOOKS, name);
}

export function isGateName(name: string): name is GateName {
  return Object.hasOwn(GATES, name);
}

export function hasGate(handler: Handler): boolean {
  return GATE_NAMES.some((gate) => gate in handler);
}

/** The hooks that can read the payload of a message going in this direction, or in either if none is given. */
export function payloadHooks(direction?: Direction): HookName[] {
  return HOOK_NAMES.filter((hook) => HOOKS[hook].seesPayload?.some((seen) => seen === (direction ?? seen)));
}
