import {
  type CloseCode,
  type CloseReason,
  Cut,
  disconnectReason,
  StreamAbort,
  WillWithdrawal,
} from '../hooks/close-reason.js';
import type { BrokerSession } from '../hooks/built-in-access.js';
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
  isSpoken,
  missedTurn,
  withLoss,
} from './close-policy.js';
import { Handshake, type HandshakeOwner } from './handshake/handshake.js';
import { Hold } from './link/flow-control.js';
import { Link, type LinkOwner, type Step, watchForStall } from './link/link.js';
import { DefectWatch } from './link/defect-watch.js';
import { Session, type SessionOwner, type SessionTerms } from './session/session.js';
import { type Action, type Event, moveFor, type State } from './states.js';

/** How long a closing connection may go without progress, for an accepted client and for any other. */
const STALL_TIME = { accepted: 30_000, refused: 1_000 };

type Address = Pick<Peer, 'address' | 'port'>;

export interface RelayHost {
  /** Opens the connection to its broker, or to `target`. Throws if that is no broker's address. */
  dial(client: Address, local: Address | undefined, target: Target | undefined): Dialled;
  /** Throws a CloseError to turn the client away. */
  admit(client: Client): void;
  /** The client is gone, though its last bytes may still be on their way. */
  dismiss(client: Client): void;
  /** Both streams are closed. */
  release(relay: Relay): void;
}

function eventFor(error: unknown): Event {
  if (error instanceof WillWithdrawal) return 'willWithdrawn';
  if (error instanceof StreamAbort) return 'streamAborted';
  return error instanceof Cut ? 'cut' : 'fault';
}

/**
 * One client's conversation with the broker, from accept to close. It turns what its parts tell it into the events
 * of states.ts, and carries out the actions that the table names.
 */
export class Relay implements LinkOwner, HandshakeOwner, SessionOwner, Record<Action, () => void> {
  private state: State = 'awaitingConnect';
  private readonly uplink: Link;
  private readonly downlink: Link;
  /** Routes packets until the client is accepted. The session does from then on. */
  private handshake: Handshake | undefined;
  private session: Session | undefined;
  private firstCause: CloseReason | undefined;
  private ending: Event = 'fault';
  private finishTimer: NodeJS.Timeout | undefined;
  private stallTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly peer: Peer,
    /** Where the peer connected to. */
    private readonly local: Address | undefined,
    private readonly context: RelayContext,
    private readonly host: RelayHost,
  ) {
    this.uplink = new Link(this, context.uplinkReporter, context.budget);
    this.downlink = new Link(this, context.downlinkReporter, context.budget);
    this.uplink.reverse = this.downlink;
    this.downlink.reverse = this.uplink;
    if (context.hooks.defects.areNeeded)
      this.uplink.defects = this.downlink.defects = new DefectWatch(peer, context.hooks);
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
    return this.uplink.isStopped || (this.handshake?.isPointless ?? false);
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
    // Nothing may follow a DISCONNECT, which passes while the connection is still open.
    if (this.state !== 'open' || this.firstCause) return false;
    const isSent = this[direction].inject(publish, topic, reason);
    // To the broker, this looks like life from the client.
    if (isSent && direction === 'uplink') this.session?.keepAlive.review(this.downlink);
    return isSent;
  }

  saidGoodbye({ sender, packet, client }: Link): void {
    this.firstCause ??= disconnectReason(sender, reasonNames(packet, client?.protocolVersion ?? 4));
  }

  // Events

  identified(client: Client): void {
    this.signal('connectRead');
    this.host.admit(client);
  }

  accepted(client: Client, terms: SessionTerms): void {
    this.handshake = undefined;
    this.session = new Session(this.uplink, client, this.context, this, terms);
    this.signal('accepted');
  }

  hungUp(): void {
    this.signal('hangUp');
    this.checkStreams();
  }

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

  fail(error: unknown): void {
    const event = eventFor(error);
    const endsAtOnce = event === 'cut' || event === 'streamAborted';
    if (!moveFor(this.state, event) || (this.state === 'finishing' && !endsAtOnce)) return;
    this.firstCause ??= faultReason(error);
    if (error instanceof GateFailure && !missedTurn(error))
      this.context.hooks.reportFailure(this.uplink.client ?? this.peer, error.failure);
    this.ending = event;
    this.signal(this.farewellLink?.large?.isUnderWay ? 'midPacket' : event);
  }

  evict(message: string, code: CloseCode = 'stalled'): void {
    this.firstCause ??= { code, by: 'proxy', message };
    this.destroy();
  }

  /** Closes both streams at once, flushed or not. */
  destroy(): void {
    this.firstCause = withLoss(this.cause, this.uplink);
    this.signal('giveUp');
  }

  // Actions

  openSession(): void {
    const { uplink } = this;
    // A hang-up during the handshake had to wait for its end.
    if (uplink.inbox.hasHungUp || this.downlink.inbox.hasHungUp) this.signal('hangUp');
    if (uplink.client) this.context.hooks.connect.notify(uplink.client);
    uplink.holds.remove(Hold.connack);
    uplink.pump();
  }

  liftRate(): void {
    this.session?.liftRate();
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
    const period = this.session ? STALL_TIME.accepted : STALL_TIME.refused;
    this.stallTimer ??= watchForStall(this.uplink, period, this.destroy.bind(this));
  }

  awaitPacketEnd(): void {
    const link = this.farewellLink;
    const end = this.signal.bind(this, this.ending);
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

  tellClient(): void {
    const { cause, session, downlink } = this;
    if (!isSpoken(cause, session !== undefined, this.context.outageReply)) return;
    const why = { reason: cause.message };
    const refusalVersion = this.handshake?.refusalVersion;
    if (refusalVersion !== undefined) downlink.generate(connackFor(cause, refusalVersion), why);
    else if (session && downlink.client?.protocolVersion === 5) downlink.generate(disconnectFor(cause), why);
  }

  endStreams(): void {
    this.downlink.end();
    // Without a session, a dial that is still under way must not deliver the CONNECT after all.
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
    // The close is the last that observers hear, so it waits for any packet that `intercept` still holds.
    const stages = [this.uplink, this.downlink].flatMap(({ interception }) => interception ?? []);
    let unheard = stages.length + 1;
    const tell = (): void => {
      if (--unheard > 0) return;
      if (client) this.context.hooks.disconnect.notify(client, cause);
      else if (defects) defects.reportRejection(cause);
      else this.context.hooks.rejection.notify(this.peer, cause);
    };
    // Later, because a hook may have caused this, and other handlers have yet to see that hook's event.
    queueMicrotask(() => {
      for (const stage of stages) stage.whenEmpty(tell);
      tell();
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

  /** What the close is, or would now be, put down to. */
  private get cause(): CloseReason {
    return this.firstCause ?? drainReason(this.uplink, this.session !== undefined);
  }

  /** The link on which the ending sends a DISCONNECT, if it sends one. */
  private get farewellLink(): Link | undefined {
    if (this.ending === 'willWithdrawn') return this.uplink;
    const isTold =
      this.downlink.client?.protocolVersion === 5 && isSpoken(this.cause, true, this.context.outageReply);
    return this.ending === 'fault' && isTold ? this.downlink : undefined;
  }

  private checkStreams(): void {
    const isClosed = ({ inbox }: Link): boolean => inbox.stream?.destroyed ?? true;
    if (isClosed(this.uplink) && isClosed(this.downlink)) this.signal('streamsClosed');
  }

  private signal(event: Event): void {
    const move = moveFor(this.state, event);
    if (!move) return;
    this.state = move.to ?? this.state;
    for (const action of move.does) this[action]();
  }
}
