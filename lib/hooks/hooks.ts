import type { SelectiveObserver } from './built-in-access.js';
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

/** A chain for each gate, typed by that gate's parameters. The subject is undefined if the gate has only one. */
type GateChains = {
  readonly [Name in GateName]: GateChain<
    Parameters<Gates[Name]>[0],
    [...Parameters<Gates[Name]>, undefined][1]
  >;
};
type ObserverLists = { readonly [Name in keyof Observers]: ObserverList<Name> };

/**
 * The hooks of all the handlers, as the relay calls them. They are grouped by hook name once, when the handlers are
 * registered, so that a hook that no handler has costs nothing per packet.
 */
export interface Hooks extends GateChains, ObserverLists {
  readonly intercept: Interceptors;
  readonly payloadNeeds: Record<Direction, PayloadNeeds>;
  /** Whether any `packet` observer wants this client's packets. See `SelectiveObserver`. */
  observesPacketsOf(client: Client | undefined): boolean;
  readonly defects: {
    /** Whether any handler that wants this client's packets sets `needsDefects`. */
    areNeededFor(client: Client | undefined): boolean;
    /** The `packet` and `disconnect` observers of the handlers that set `needsDefects`. */
    readonly packet: ObserverList<'packet'>;
    readonly disconnect: ObserverList<'disconnect'>;
    /** The `rejection` observers of the handlers that do not set `needsDefects`. */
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

/** Reports a hook failure as a process warning, when no `hookFailure` observer can take it. */
function warn(_source: Peer, { hook, handler = 'a handler', message }: HookFailure): void {
  process.emitWarning(`${hook} of ${handler} failed: ${message}`, 'MproxyHookWarning');
}

function wantsClient({ handler }: NamedHandler, client: Client | undefined): boolean {
  const { packet }: { packet?: SelectiveObserver } = handler;
  return packet?.wants?.(client) ?? true;
}

/** Throws if a handler is malformed. `timeout` is the time that one async gate may take, in milliseconds. */
export function createHooks(handlers: readonly Handler[], timeout: number): Hooks {
  const all = handlers.map((handler, index) => {
    const name = (handler as Handler | undefined)?.name ?? `handler ${index + 1}`;
    checkHandler(handler, name);
    return { name, handler };
  });
  const observingPackets = all.filter(({ handler }) => handler.packet !== undefined);
  const needingDefects = all.filter(({ handler }) => handler.needsDefects === true);

  function reportFailure(source: Peer, failure: HookFailure): void {
    if (observers.hookFailure.active) observers.hookFailure.notify(source, failure);
    else warn(source, failure);
  }

  function observerList<Name extends keyof Observers>(
    hook: Name,
    namedHandlers: readonly NamedHandler[],
  ): ObserverList<Name> {
    // A failure of a `hookFailure` observer becomes a warning. Reporting it to that observer could loop forever.
    return new ObserverList(hook, namedHandlers, hook === 'hookFailure' ? warn : reportFailure);
  }

  const observers = Object.fromEntries(
    OBSERVER_NAMES.map((hook) => [hook, observerList(hook, all)]),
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
    observesPacketsOf: (client) => observingPackets.some((named) => wantsClient(named, client)),
    defects: {
      areNeededFor: (client) => needingDefects.some((named) => wantsClient(named, client)),
      packet: observerList('packet', needingDefects),
      disconnect: observerList('disconnect', needingDefects),
      othersRejection: observerList(
        'rejection',
        all.filter((named) => !needingDefects.includes(named)),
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
