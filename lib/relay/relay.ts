import type { Duplex } from 'node:stream';
import { DISCONNECT } from '../wire/codec.js';
import { CloseError, type CloseReason, WillWithdrawal } from './close-reason.js';
import type { RelayContext } from './context.js';
import {
  connackFor,
  disconnectFor,
  faultReason,
  goodbyeReason,
  hangUpReason,
  isPassing,
  SHUTDOWN,
} from './endings.js';
import { GateFailure } from './gate-chain.js';
import type { Client, Peer } from './handler.js';
import { Handshake, type HandshakeOwner } from './handshake.js';
import { linger } from './linger.js';
import { Block, Link, type LinkOwner, type Step } from './link.js';
import { Session, type SessionOwner } from './session.js';

/** How long a closing connection may go without progress, for an accepted client and for any other. */
const LINGER = { accepted: 30_000, refused: 1_000 };

type Address = Pick<Peer, 'address' | 'port'>;

export interface RelayHost {
  /** Opens the connection to the broker. It takes writes at once, and reports a failure as an 'error' event. */
  dial(client: Address, local: Address | undefined): Duplex;
  /** Throws a CloseError to turn the client away. */
  admit(client: Client): void;
  /** The client is gone, though its last bytes may still be on their way. */
  dismiss(client: Client): void;
  /** Both streams are closed. */
  release(relay: Relay): void;
}

/**
 * One client's conversation with the broker, from accept to close.
 *
 *   handshake ──CONNACK──► session ──a side hangs up, or shutdown──► draining ──► ended ──► released
 *       └─────────────────────┴──────────────a refusal or a fault──────────────────▲
 *
 * While draining, what was read still passes the gates. Once ended, nothing is routed, and the streams stay open
 * only to flush. The broker is sent no DISCONNECT of the proxy's own, unless a handler withdraws the will.
 */
export class Relay implements LinkOwner, HandshakeOwner, SessionOwner {
  private readonly uplink: Link;
  private readonly downlink: Link;
  private handshake: Handshake | undefined;
  private session: Session | undefined;
  /** The first cause of the close is the one that is reported. */
  private reason: CloseReason | undefined;
  private shuttingDown = false;
  private ended = false;
  private lingerTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly peer: Peer,
    /** Where the peer connected to. */
    private readonly local: Address | undefined,
    private readonly context: RelayContext,
    private readonly host: RelayHost,
  ) {
    this.uplink = new Link(this, context.uplinkMeter, context.hooks.packet);
    this.downlink = new Link(this, context.downlinkMeter, context.hooks.packet);
    this.uplink.reverse = this.downlink;
    this.downlink.reverse = this.uplink;
    this.handshake = new Handshake(this.uplink, peer, context, this);
  }

  start(stream: Duplex, elapsed = 0): void {
    try {
      this.handshake?.start(stream, elapsed);
    } catch (error) {
      this.fail(error);
    }
  }

  /** Delivers what has been read, then closes. */
  shutDown(): void {
    this.shuttingDown = true;
    this.uplink.seal();
    this.session?.hurry();
    this.uplink.pump();
  }

  /** Closes both streams at once, flushed or not. */
  destroy(): void {
    const cause = this.reason ?? this.causeOfDraining();
    const unflushed = [this.uplink, this.downlink].find(({ outbox }) => outbox.stream?.writableLength);
    if (unflushed) {
      const loss = `the ${unflushed.reverse.sender} did not take all that it was sent`;
      this.reason = { ...cause, message: `${cause.message}, and ${loss}` };
    }
    this.end(cause, true);
    this.uplink.source?.destroy();
    this.downlink.source?.destroy();
  }

  route(link: Link): Step {
    return this.session ? this.session.route(link) : this.handshake?.route(link);
  }

  oversize(link: Link): void {
    if (this.handshake?.postpones(link)) return;
    const message = `the ${link.sender} declared a packet of ${link.packet.oversize} bytes; the limit is ${link.limit}`;
    throw new CloseError('packet-too-large', link.sender, message);
  }

  identified(client: Client): void {
    this.host.admit(client);
  }

  dial(): Duplex {
    return this.host.dial(this.peer, this.local);
  }

  accepted(client: Client, keepalive: number): void {
    this.handshake = undefined;
    this.session = new Session(this.uplink, client, this.context, this, keepalive);
    if (this.shuttingDown) this.session.hurry();
    if (this.uplink.hasHungUp) this.linger();
    this.context.hooks.connect.notify(client);
    this.uplink.unblock(Block.connack);
    this.uplink.pump();
  }

  saidGoodbye(link: Link): void {
    this.reason ??= goodbyeReason(link);
  }

  rested(link: Link): void {
    if (this.ended) return;
    if (this.downlink.drained) this.end(this.causeOfDraining(), !this.session || !this.downlink.hasHungUp);
    else if (this.uplink.drained) this.uplinkDrained();
    else this.session?.keepAlive.review(link);
  }

  finishedWith(chunk: Buffer, link: Link): void {
    if (this.session?.keepsNothingOf(link)) this.context.recycle(chunk, link.outbox.stream);
  }

  hungUp(): void {
    if (this.ended) this.releaseIfClosed();
    else if (this.session) this.linger();
  }

  fail(error: unknown): void {
    if (this.ended) return;
    if (error instanceof GateFailure)
      this.context.hooks.reportFailure(this.uplink.client ?? this.peer, error.failure);
    const isWithdrawal = error instanceof WillWithdrawal;
    if (isWithdrawal && this.session && !this.reason) this.uplink.generate(DISCONNECT);
    this.end(faultReason(error), !isWithdrawal);
  }

  private uplinkDrained(): void {
    const { uplink, downlink, session } = this;
    // What waits behind a CONNECT still needs the broker's answer.
    if (uplink.client && !session) return;
    if (uplink.hasViolation) {
      this.end(this.causeOfDraining(), true);
    } else if (this.shuttingDown) {
      if (downlink.sealed) return;
      downlink.seal();
      downlink.pump();
    } else if (session && uplink.source?.writable) {
      // The client may have closed only its sending half, and wait for answers. The broker closes the rest.
      this.reason ??= this.causeOfDraining();
      session.keepAlive.stop();
      uplink.outbox.end();
      this.linger();
    } else {
      this.end(this.causeOfDraining(), false);
    }
  }

  private causeOfDraining(): CloseReason {
    const link = [this.downlink, this.uplink].find(({ hasHungUp }) => hasHungUp);
    return link ? hangUpReason(link, this.session !== undefined) : SHUTDOWN;
  }

  private end(cause: CloseReason, tellClient: boolean): void {
    if (this.ended) return;
    this.ended = true;
    const { uplink, downlink, session } = this;
    const { client } = uplink;
    const clientKnows = this.reason !== undefined;
    const reason = this.reason ?? cause;
    uplink.stop();
    downlink.stop();
    this.handshake?.stop();
    session?.stop();

    const refusalVersion = this.handshake?.refusalVersion;
    const isSilent = this.context.outageReply !== 'code' && isPassing(reason, session !== undefined);
    if (tellClient && !clientKnows && !isSilent) {
      if (refusalVersion !== undefined) downlink.generate(connackFor(reason, refusalVersion));
      else if (session && client?.protocolVersion === 5) downlink.generate(disconnectFor(reason));
    }
    downlink.outbox.end();
    // Without a session, a dial that is still under way must not deliver the CONNECT after all.
    if (session) uplink.outbox.end();
    else downlink.source?.destroy();

    if (client) this.host.dismiss(client);
    // Later, because a hook may have caused this, and other handlers have yet to see that hook's event.
    queueMicrotask(() => {
      if (client) this.context.hooks.disconnect.notify(client, reason);
      else this.context.hooks.rejection.notify(this.peer, reason);
      this.linger();
      this.releaseIfClosed();
    });
  }

  private linger(): void {
    this.lingerTimer ??= linger(
      this.uplink,
      this.context,
      this.session ? LINGER.accepted : LINGER.refused,
      this.destroy.bind(this),
    );
  }

  private releaseIfClosed(): void {
    if (![this.uplink, this.downlink].every(({ source }) => source?.destroyed ?? true)) return;
    clearInterval(this.lingerTimer);
    this.host.release(this);
  }
}
