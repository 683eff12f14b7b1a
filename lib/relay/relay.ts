import {
  type CloseCode,
  type CloseReason,
  Cut,
  disconnectReason,
  StreamAbort,
  WillWithdrawal,
} from '../hooks/close-reason.js';
import type { BrokerSession, ConnectionStats } from '../hooks/built-in-access.js';
import { GateFailure } from '../hooks/gate-chain.js';
import type { Client, Direction, Peer, Target } from '../hooks/handler.js';
import type { ByteStream, Dialled } from '../transport/byte-stream.js';
import { DISCONNECT } from '../wire/codec.js';
import { reasonNames } from '../wire/reason-codes.js';
import type { RelayContext } from './context.js';
import {
  connackFor,
  disconnectFor,
  drainReason,
  faultReason,
  shouldSendReason,
  queueRejection,
  withUnflushedNote,
} from './close-policy.js';
import { Handshake, type HandshakeOwner } from './handshake/handshake.js';
import { Hold } from './link/flow-control.js';
import { Link, type LinkOwner, type Step, watchForStall } from './link/link.js';
import { DefectWatch } from './link/defect-watch.js';
import { Session, type SessionOwner, type SessionParameters } from './session/session.js';
import { type Action, type Event, transitionFor, type State } from './states.js';

/** How many milliseconds a closing connection may go without progress, depending on whether the client was accepted. */
const STALL_TIMEOUT = { accepted: 30_000, refused: 1_000 };

type Address = Pick<Peer, 'address' | 'port'>;

/** What a relay needs from the proxy that created it. */
export interface RelayHost {
  /**
   * Connects to `target`, or to the default broker if there is none. Throws if `target` is not a valid broker address.
   */
  dial(client: Address, local: Address | undefined, target: Target | undefined): Dialled;
  /** Called when the CONNECT has been read. Throws a CloseError to refuse the client. */
  admit(client: Client): void;
  /** Called when the client's connection starts to close. Its streams may still be flushing. */
  dismiss(client: Client): void;
  /** Called when both streams have closed. */
  release(relay: Relay): void;
}

function eventFor(error: unknown): Event {
  if (error instanceof WillWithdrawal) return 'willWithdrawn';
  if (error instanceof StreamAbort) return 'streamAborted';
  return error instanceof Cut ? 'cut' : 'fault';
}

/**
 * One client's connection to the broker, from accept to close. It has two links: the uplink carries packets from the
 * client to the broker, and the downlink carries them back. The links, the handshake and the session call its methods,
 * which signal the events of the state machine in states.ts. Each action of that machine is a method here.
 */
export class Relay implements LinkOwner, HandshakeOwner, SessionOwner, Record<Action, () => void> {
  private state: State = 'awaitingConnect';
  private readonly uplink: Link;
  private readonly downlink: Link;
  /** Routes packets until the client is accepted. After that, `session` routes them. */
  private handshake: Handshake | undefined;
  private session: Session | undefined;
  /** The first reason to close that was recorded. Later ones are usually its consequences, and are ignored. */
  private firstCause: CloseReason | undefined;
  /** The event for the error that is closing the connection. It is signalled again after the `finishing` state. */
  private closeEvent: Event = 'fault';
  private finishTimer: NodeJS.Timeout | undefined;
  private stallTimer: NodeJS.Timeout | undefined;
  private readonly openedAt = performance.now();

  constructor(
    private readonly peer: Peer,
    /** The address that the client connected to. */
    private readonly local: Address | undefined,
    private readonly context: RelayContext,
    private readonly host: RelayHost,
  ) {
    this.uplink = new Link(this, context.uplinkReporter, context.budget);
    this.downlink = new Link(this, context.downlinkReporter, context.budget);
    this.uplink.reverse = this.downlink;
    this.downlink.reverse = this.uplink;
    this.updateObservation();
    this.handshake = new Handshake(this.uplink, peer, context, this);
  }

  start(stream: ByteStream, elapsed = 0): void {
    try {
      this.handshake?.start(stream, elapsed);
    } catch (error) {
      this.fail(error);
    }
  }

  get hasClientLeft(): boolean {
    return this.uplink.isStopped || (this.handshake?.isAbandoned ?? false);
  }

  /** An estimate of the memory that closing this connection would free, beyond what an idle one takes. */
  get retainedBytes(): number {
    return this.uplink.retainedBytes + this.downlink.retainedBytes + (this.session?.retainedBytes ?? 0);
  }

  get brokerSession(): BrokerSession | undefined {
    return this.session;
  }

  /** False once either side has sent DISCONNECT or the proxy has decided to close, since nothing may follow that. */
  get maySend(): boolean {
    return this.firstCause === undefined && !this.uplink.isStopped;
  }

  get stats(): ConnectionStats {
    const { uplink, downlink } = this;
    return {
      durationMs: Math.round(performance.now() - this.openedAt),
      uplinkMessages: uplink.messageCount,
      uplinkBytes: uplink.byteCount,
      downlinkMessages: downlink.messageCount,
      downlinkBytes: downlink.byteCount,
    };
  }

  /** Asks the handlers whether they want this client's packets, so that nothing has to be asked for each packet. */
  updateObservation(): void {
    const { uplink, downlink } = this;
    const { hooks } = this.context;
    const client = this.session && uplink.client;
    uplink.isObserved = downlink.isObserved = hooks.observesPacketsOf(client);
    uplink.defects = downlink.defects = hooks.defects.areNeededFor(client)
      ? (uplink.defects ?? new DefectWatch(this.peer, hooks, uplink.client !== undefined))
      : undefined;
  }

  route(link: Link): Step {
    return this.session ? this.session.route(link) : this.handshake?.route(link);
  }

  oversize(link: Link): void {
    if (!this.handshake?.postpones(link)) throw link.limits.oversizeError(link.sender, link.packet.oversize);
  }

  mayStream({ direction }: Link): boolean {
    return !this.context.hooks.payloadNeeds[direction].isAlwaysNeeded;
  }

  dial(target: Target | undefined): Dialled {
    return this.host.dial(this.peer, this.local, target);
  }

  inject(direction: Direction, publish: Buffer, topic: string, reason: string): boolean {
    // The state is still 'open' after a DISCONNECT has been forwarded, but no packet may follow one.
    if (this.state !== 'open' || this.firstCause) return false;
    const isSent = this[direction].inject(publish, topic, reason);
    // The broker counts this packet as client activity, so it may not notice that the client is silent.
    if (isSent && direction === 'uplink') this.session?.keepAlive.review(this.downlink);
    return isSent;
  }

  disconnectReceived({ sender, packet, client }: Link): void {
    this.firstCause ??= disconnectReason(sender, reasonNames(packet, client?.protocolVersion ?? 4));
  }

  // Methods that signal events

  identified(client: Client): void {
    this.signal('connectRead');
    this.host.admit(client);
  }

  accepted(client: Client, parameters: SessionParameters): void {
    this.handshake = undefined;
    this.session = new Session(this.uplink, client, this.context, this, parameters);
    this.updateObservation();
    this.signal('accepted');
  }

  hungUp(): void {
    this.signal('hangUp');
    this.checkStreams();
  }

  /** Called when a link has processed all that it can for now. Signals an event if a side has no more input. */
  flushed(link: Link): void {
    const { uplink, downlink } = this;
    if (downlink.isDrained) this.signal('brokerDrained');
    else if (!uplink.isDrained) this.session?.keepAlive.review(link);
    else if (!uplink.client) this.signal('noConnect');
    else if (uplink.inbox.state === 'violated') this.signal('violation');
    else this.signal(uplink.inbox.stream?.writable ? 'clientDrained' : 'clientGone');
  }

  /** Delivers what has been read, then closes. */
  shutDown(): void {
    this.signal('shutdown');
  }

  /**
   * Closes the connection because of an error. If that needs a DISCONNECT on a link that is streaming a message, the
   * message is finished first.
   */
  fail(error: unknown): void {
    const event = eventFor(error);
    const endsAtOnce = event === 'cut' || event === 'streamAborted';
    if (!transitionFor(this.state, event) || (this.state === 'finishing' && !endsAtOnce)) return;
    this.firstCause ??= faultReason(error);
    if (error instanceof GateFailure && !queueRejection(error))
      this.context.hooks.reportFailure(this.uplink.client ?? this.peer, error.failure);
    this.closeEvent = event;
    this.signal(this.disconnectLink?.large?.isUnderWay ? 'midPacket' : event);
  }

  evict(message: string, code: CloseCode = 'stalled'): void {
    this.firstCause ??= { code, by: 'proxy', message };
    this.destroy();
  }

  /** Closes both streams at once, flushed or not. */
  destroy(): void {
    this.firstCause = withUnflushedNote(this.cause, this.uplink);
    this.signal('giveUp');
  }

  // Actions, which are described in states.ts

  openSession(): void {
    const { uplink } = this;
    // The `hangUp` event is ignored during the handshake, so signal it again now.
    if (uplink.inbox.hasHungUp || this.downlink.inbox.hasHungUp) this.signal('hangUp');
    if (uplink.client) this.context.hooks.connect.notify(uplink.client);
    uplink.holds.remove(Hold.connack);
    uplink.pump();
  }

  removeRateLimit(): void {
    this.session?.removeRateLimit();
  }

  drainClient(): void {
    this.uplink.drain();
  }

  drainBroker(): void {
    this.downlink.drain();
  }

  halfClose(): void {
    this.firstCause = this.cause;
    this.session?.keepAlive.stop();
    this.uplink.end();
  }

  watchForStall(): void {
    const period = this.session ? STALL_TIMEOUT.accepted : STALL_TIMEOUT.refused;
    this.stallTimer ??= watchForStall(this.uplink, period, this.destroy.bind(this));
  }

  awaitPacketEnd(): void {
    const link = this.disconnectLink;
    const end = this.signal.bind(this, this.closeEvent);
    link?.reverse.holds.add(Hold.closing);
    this.finishTimer = setTimeout(end, this.context.connectTimeout).unref();
    link?.large?.whenOver(end);
  }

  disconnectBroker(): void {
    if (this.session && this.cause.by === 'proxy')
      this.uplink.generate(DISCONNECT, { reason: this.cause.message });
  }

  stopRouting(): void {
    this.firstCause = this.cause;
    const why = { reason: this.cause.message };
    for (const link of [this.uplink, this.downlink]) {
      link.defects?.ended(link, this.cause);
      link.stop(why);
    }
    clearTimeout(this.finishTimer);
    this.handshake?.stop();
    this.session?.stop();
  }

  sendCloseReason(): void {
    const { cause, session, downlink } = this;
    if (!shouldSendReason(cause, session !== undefined, this.context.outageReply)) return;
    const why = { reason: cause.message };
    const refusalVersion = this.handshake?.refusalVersion;
    if (refusalVersion !== undefined) downlink.generate(connackFor(cause, refusalVersion), why);
    else if (session && downlink.client?.protocolVersion === 5) downlink.generate(disconnectFor(cause), why);
  }

  endStreams(): void {
    this.downlink.end();
    // If the client was never accepted, destroy the broker stream. Otherwise a connection attempt that is still in
    // progress could deliver the CONNECT.
    if (this.session) this.uplink.end();
    else this.downlink.inbox.stream?.destroy();
  }

  resetStreams(): void {
    for (const { interception, outbox } of [this.uplink, this.downlink]) {
      interception?.abandon({ reason: this.cause.message });
      outbox.reset();
    }
  }

  destroyStreams(): void {
    this.uplink.inbox.stream?.destroy();
    this.downlink.inbox.stream?.destroy();
  }

  reportClose(): void {
    const { client, defects } = this.uplink;
    const cause = defects?.explain(this.cause) ?? this.cause;
    if (client) this.host.dismiss(client);
    // The close must be the last event that observers get, so it waits for any packets that `intercept` still holds.
    const stages = [this.uplink, this.downlink].flatMap(({ interception }) => interception ?? []);
    let remaining = stages.length + 1;
    const notifyWhenDone = (): void => {
      if (--remaining > 0) return;
      if (client) this.context.hooks.disconnect.notify(client, cause);
      else if (defects) defects.reportRejection(cause);
      else this.context.hooks.rejection.notify(this.peer, cause);
    };
    // Deferred, because a hook may have caused the close, and the other handlers must get that hook's event first.
    queueMicrotask(() => {
      for (const stage of stages) stage.whenEmpty(notifyWhenDone);
      notifyWhenDone();
      this.checkStreams();
    });
  }

  release(): void {
    clearInterval(this.stallTimer);
    for (const { interception, share } of [this.uplink, this.downlink]) {
      interception?.abandon({ reason: this.cause.message });
      share?.release();
    }
    this.host.release(this);
  }

  /** The recorded close reason or, if there is none yet, the reason that would apply if the connection closed now. */
  private get cause(): CloseReason {
    return this.firstCause ?? drainReason(this.uplink, this.session !== undefined);
  }

  /** The link on which this close sends a DISCONNECT, if it sends one. */
  private get disconnectLink(): Link | undefined {
    if (this.closeEvent === 'willWithdrawn') return this.uplink;
    const sendsReason =
      this.downlink.client?.protocolVersion === 5 &&
      shouldSendReason(this.cause, true, this.context.outageReply);
    return this.closeEvent === 'fault' && sendsReason ? this.downlink : undefined;
  }

  private checkStreams(): void {
    const isClosed = ({ inbox }: Link): boolean => inbox.stream?.destroyed ?? true;
    if (isClosed(this.uplink) && isClosed(this.downlink)) this.signal('streamsClosed');
  }

  private signal(event: Event): void {
    const transition = transitionFor(this.state, event);
    if (!transition) return;
    this.state = transition.to ?? this.state;
    for (const action of transition.actions) this[action]();
  }
}
