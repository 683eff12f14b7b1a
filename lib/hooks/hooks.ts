import { Deadlines } from './deadlines.js';
import { GateChain, type Refusal } from './gate-chain.js';
import { checkHandler } from './handler-check.js';
import type {
  Client,
  ConnectRequest,
  Denial,
  Direction,
  GateName,
  Handler,
  HookFailure,
  Message,
  Observers,
  Peer,
  Subscription,
} from './handler.js';
import { Interceptors } from './interceptors.js';
import { ObserverList } from './observer-list.js';
import { PayloadNeeds } from './payload-needs.js';

/** A stack of handlers, sorted by hook once so that no packet pays for a hook that nobody has. */
export class Hooks {
  readonly authAccept: GateChain<Peer, undefined>;
  readonly authConnect: GateChain<Client, ConnectRequest>;
  readonly authPublish: GateChain<Client, Message>;
  readonly authSubscribe: GateChain<Client, Subscription>;
  readonly authUnsubscribe: GateChain<Client, Subscription>;
  readonly authDeliver: GateChain<Client, Message>;
  readonly intercept: Interceptors;
  readonly payloadNeeds: Record<Direction, PayloadNeeds>;
  readonly connect: ObserverList<'connect'>;
  readonly publish: ObserverList<'publish'>;
  readonly subscribe: ObserverList<'subscribe'>;
  readonly unsubscribe: ObserverList<'unsubscribe'>;
  readonly disconnect: ObserverList<'disconnect'>;
  readonly packet: ObserverList<'packet'>;
  readonly rejection: ObserverList<'rejection'>;
  readonly latency: ObserverList<'latency'>;
  /** Whether any handler `needsDefects`, the observers of those that do, and one of those that do not. */
  readonly defects: {
    readonly areNeeded: boolean;
    readonly packet: ObserverList<'packet'>;
    readonly disconnect: ObserverList<'disconnect'>;
    readonly othersRejection: ObserverList<'rejection'>;
  };
  private readonly denial: ObserverList<'denial'>;
  private readonly hookFailure: ObserverList<'hookFailure'>;

  constructor(handlers: readonly Handler[], timeout: number) {
    const named = handlers.map((handler, index) => {
      const name = (handler as Handler | undefined)?.name ?? `handler ${index + 1}`;
      checkHandler(handler, name);
      return { name, handler };
    });
    const observers = <Name extends keyof Observers>(hook: Name, among = named): ObserverList<Name> =>
      new ObserverList(hook, among, this.reportFailure.bind(this));
    this.hookFailure = new ObserverList('hookFailure', named, warn);
    this.connect = observers('connect');
    this.publish = observers('publish');
    this.subscribe = observers('subscribe');
    this.unsubscribe = observers('unsubscribe');
    this.disconnect = observers('disconnect');
    this.packet = observers('packet');
    this.denial = observers('denial');
    this.rejection = observers('rejection');
    this.latency = observers('latency');
    const needing = named.filter(({ handler }) => handler.needsDefects === true);
    this.defects = {
      areNeeded: needing.length > 0,
      packet: observers('packet', needing),
      disconnect: observers('disconnect', needing),
      othersRejection: observers(
        'rejection',
        named.filter((one) => !needing.includes(one)),
      ),
    };

    const deadlines = new Deadlines(timeout);
    const gates = <Source extends Peer, Subject>(hook: GateName, order = named): GateChain<Source, Subject> =>
      new GateChain(hook, order, deadlines, this.latency);
    this.authAccept = gates('authAccept');
    this.authConnect = gates('authConnect');
    this.authPublish = gates('authPublish');
    this.authSubscribe = gates('authSubscribe');
    this.authUnsubscribe = gates('authUnsubscribe');
    // Reversed, so that a handler sees the same topic names in both directions.
    this.authDeliver = gates('authDeliver', named.toReversed());
    this.intercept = new Interceptors(named);
    this.payloadNeeds = {
      uplink: new PayloadNeeds('uplink', named),
      downlink: new PayloadNeeds('downlink', named),
    };
  }

  reportDenial(
    client: Client,
    action: Denial['action'],
    topic: string | undefined,
    refusal: Pick<Refusal, 'reason' | 'handler'>,
  ): void {
    this.denial.notify(client, { action, topic, reason: refusal.reason, handler: refusal.handler });
  }

  reportFailure(source: Peer, failure: HookFailure): void {
    if (this.hookFailure.active) this.hookFailure.notify(source, failure);
    else warn(source, failure);
  }
}

function warn(_source: Peer, { hook, handler = 'a handler', message }: HookFailure): void {
  process.emitWarning(`${hook} of ${handler} failed: ${message}`, 'MproxyHookWarning');
}
