import { Deadlines } from './deadlines.js';
import { GateChain, type Refusal } from './gate-chain.js';
import { checkHandler } from './handler-check.js';
import type {
  Client,
  Denial,
  Direction,
  GateName,
  Gates,
  Handler,
  HookFailure,
  Observers,
  Peer,
} from './handler.js';
import { GATE_NAMES, GATES, OBSERVER_NAMES } from './hook-table.js';
import { Interceptors } from './interceptors.js';
import { type NamedHandler, ObserverList } from './observer-list.js';
import { PayloadNeeds } from './payload-needs.js';

type GateChains = {
  readonly [Name in GateName]: GateChain<
    Parameters<Gates[Name]>[0],
    [...Parameters<Gates[Name]>, undefined][1]
  >;
};
type ObserverLists = { readonly [Name in keyof Observers]: ObserverList<Name> };

/** A stack of handlers, sorted by hook once, so that no packet pays for a hook that no handler has. */
export interface Hooks extends GateChains, ObserverLists {
  readonly intercept: Interceptors;
  readonly payloadNeeds: Record<Direction, PayloadNeeds>;
  readonly defects: {
    /** Whether any handler has `needsDefects`. */
    readonly areNeeded: boolean;
    /** The observers of the handlers that have it. */
    readonly packet: ObserverList<'packet'>;
    readonly disconnect: ObserverList<'disconnect'>;
    /** The `rejection` observers of the other handlers. */
    readonly othersRejection: ObserverList<'rejection'>;
  };
  reportDenial(
    client: Client,
    action: Denial['action'],
    topic: string | undefined,
    refusal: Pick<Refusal, 'reason' | 'kind' | 'handler'>,
  ): void;
  reportFailure(source: Peer, failure: HookFailure): void;
}

function warn(_source: Peer, { hook, handler = 'a handler', message }: HookFailure): void {
  process.emitWarning(`${hook} of ${handler} failed: ${message}`, 'MproxyHookWarning');
}

/** Throws if a handler is malformed. `timeout` is the milliseconds that one gate may take. */
export function createHooks(handlers: readonly Handler[], timeout: number): Hooks {
  const all = handlers.map((handler, index) => {
    const name = (handler as Handler | undefined)?.name ?? `handler ${index + 1}`;
    checkHandler(handler, name);
    return { name, handler };
  });
  const needingDefects = all.filter(({ handler }) => handler.needsDefects === true);

  function reportFailure(source: Peer, failure: HookFailure): void {
    if (observers.hookFailure.active) observers.hookFailure.notify(source, failure);
    else warn(source, failure);
  }

  function listOf<Name extends keyof Observers>(
    hook: Name,
    among: readonly NamedHandler[],
  ): ObserverList<Name> {
    // If the failure of a `hookFailure` observer were reported to it, that could go on for ever.
    return new ObserverList(hook, among, hook === 'hookFailure' ? warn : reportFailure);
  }

  const observers = Object.fromEntries(
    OBSERVER_NAMES.map((hook) => [hook, listOf(hook, all)]),
  ) as ObserverLists;
  const deadlines = new Deadlines(timeout);
  const gates = Object.fromEntries(
    GATE_NAMES.map((hook) => {
      const ordered = 'isReversed' in GATES[hook] ? all.toReversed() : all;
      return [hook, new GateChain(hook, ordered, deadlines, observers.latency)];
    }),
  ) as Record<GateName, GateChain<Peer, unknown>>;

  return {
    ...gates,
    ...observers,
    intercept: new Interceptors(all),
    payloadNeeds: { uplink: new PayloadNeeds('uplink', all), downlink: new PayloadNeeds('downlink', all) },
    defects: {
      areNeeded: needingDefects.length > 0,
      packet: listOf('packet', needingDefects),
      disconnect: listOf('disconnect', needingDefects),
      othersRejection: listOf(
        'rejection',
        all.filter((one) => !needingDefects.includes(one)),
      ),
    },
    reportDenial(client, action, topic, { reason, kind, handler }): void {
      observers.denial.notify(client, {
        action,
        topic,
        reason,
        handler,
        ...(kind !== undefined && { kind }),
      });
    },
    reportFailure,
  };
}
