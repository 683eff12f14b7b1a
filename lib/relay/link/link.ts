import type { AuditedClient } from '../../hooks/built-in-access.js';
import { type CloseCode, CloseError, type Side } from '../../hooks/close-reason.js';
import { GateFailure } from '../../hooks/gate-chain.js';
import type { Direction, FilterDecision, Outcome } from '../../hooks/handler.js';
import type { PacketFacts, PacketReason } from '../../hooks/packet-event.js';
import { type Budget, LARGE } from '../../memory/budget.js';
import type { ByteStream } from '../../transport/byte-stream.js';
import { shrinkToFit } from '../../wire/fit.js';
import { bytesOf, type Frame, frameOf, sizeOf, typeOf, WireError } from '../../wire/frame.js';
import { FramingError } from '../../wire/framer.js';
import { compacted } from '../../wire/retained.js';
import type { AckSampler } from './ack-sampler.js';
import { BackPressure, Hold, Holds } from './flow-control.js';
import { type BudgetShare, paceReading } from './budget-share.js';
import { Inbox } from './inbox.js';
import type { InterceptStage } from './intercept-stage.js';
import { LargePacket, NEEDS_BYTES } from './large-packet.js';
import { Outbox } from './outbox.js';
import type { Reporter } from './reporter.js';
import type { DefectWatch } from './defect-watch.js';
import { TimeSlice } from './time-slice.js';

/** The result of routing a packet: undefined if routing is done, or a promise if it is waiting, usually for a gate. */
export type Step = Promise<unknown> | undefined;

/** What a link needs from the relay that owns it. */
export interface LinkOwner {
  /** Routes `link.packet`. The link takes no other packet until the returned step is done. */
  route(link: Link): Step;
  /** Called when the next packet declares a size above the sender's limit. Either throws or holds the link. */
  oversize(link: Link): void;
  /** Whether a large PUBLISH may be streamed, instead of buffered whole. */
  mayStream(link: Link): boolean;
  /** Closes the connection, because the link has stalled while holding memory that others are waiting for. */
  evict(reason: string): void;
  /** Called when the link has routed all that it can for now, and has flushed its output. */
  flushed(link: Link): void;
  /** Called, possibly more than once, when a sender's connection has ended, failed or closed. */
  hungUp(): void;
  fail(error: unknown): void;
}

type FilterDecisions = readonly FilterDecision[] | undefined;

const NO_FACTS: PacketFacts = {};

/**
 * One direction of a connection: the uplink from client to broker, or the downlink from broker to client. The "sender"
 * is the peer that it reads from, and the "receiver" is the peer that it writes to.
 *
 * `pump` takes packets from the inbox in order, and has the owner route each one. Routing ends with a call to
 * `forward`, `rewrite`, `deny` or `absorb`. An outgoing packet then passes through any `intercept` hooks and into the
 * outbox. The other files in this folder are the parts of a link.
 */
export class Link {
  readonly inbox = new Inbox(this);
  readonly outbox: Outbox = new Outbox(this);
  readonly holds = new Holds(this);
  readonly pressure: BackPressure = new BackPressure(this);
  readonly limits = new SizeLimits();
  readonly timeSlice = new TimeSlice();
  /** The packet that is being routed. This is the framer itself, so its contents change with each packet. */
  readonly packet = this.inbox.framer;
  readonly direction: Direction;
  readonly sender: Side;
  /** The link for the opposite direction. The relay sets it once both links exist. */
  reverse: Link = this;
  /** Set once the CONNECT has been read. */
  client: AuditedClient | undefined;
  defects: DefectWatch | undefined;
  interception: InterceptStage | undefined;
  /** Set on the uplink, if the broker's answers are timed. */
  ackSampler: AckSampler | undefined;
  /** Set while the current packet is too large for the ordinary path, and is being streamed or buffered. */
  large: LargePacket | undefined;
  /** Set while the link uses the shared memory budget. */
  share: BudgetShare | undefined;
  /** Whether a packet was routed without being copied out of the latest chunk. A streamed packet's head is a copy. */
  hasRoutedInPlace = false;
  /** Whether a hook may keep a reference to a packet's bytes, by keeping its message or event. */
  sharesBytes = true;
  /** Whether any handler observes this client's packets. It can change while the client is connected. */
  isObserved = false;
  messageCount = 0;
  byteCount = 0;

  // The packet that the gates are deciding on. See `deciding`.
  private isDeciding = false;
  private decidingTopic: string | undefined;
  private decidingFilters: FilterDecisions;
  private isPumping = false;
  private isFlushScheduled = false;

  constructor(
    readonly owner: LinkOwner,
    private readonly reporter: Reporter,
    readonly budget: Budget,
  ) {
    this.direction = reporter.direction;
    this.sender = reporter.direction === 'uplink' ? 'client' : 'broker';
  }

  get isStopped(): boolean {
    return this.holds.has(Hold.stopped);
  }

  /** Whether all input has been routed, and no more will arrive. */
  get isDrained(): boolean {
    return (
      this.inbox.state !== 'open' &&
      !this.isPumping &&
      !this.holds.has(Hold.gate | Hold.intercept) &&
      !this.packet.hasBacklog
    );
  }

  /** The memory that this link keeps alive: its unread input, the packet in progress and its unwritten output. */
  get retainedBytes(): number {
    const { packet, inbox, outbox, pressure, large } = this;
    const input = (inbox.stream?.retained?.() ?? 0) + packet.retainedBytes + (large?.retainedBytes ?? 0);
    return input + pressure.postponedBytes + outbox.retainedBytes;
  }

  /** Makes `stream` this link's sender, and the receiver of the reverse link. */
  attach(stream: ByteStream): void {
    this.reverse.outbox.attach(stream);
    this.inbox.attach(stream);
  }

  /** Called when the inbox has pushed a chunk to the framer. Returns false if the chunk cannot be routed yet. */
  received(chunk: Buffer): boolean {
    const { inbox, outbox, holds } = this;
    this.timeSlice.begin(inbox.lastRead);
    this.interception?.clock.noteRead(chunk.length);
    if (!holds.isEmpty || this.isPumping) {
      this.timeSlice.noteWait();
      paceReading(this);
      return false;
    }
    this.hasRoutedInPlace = false;
    this.pump();
    // If the receiver stalls, the link will hold this partial packet plus all of the next read, so keep that read
    // small.
    if (!this.large && this.packet.gathered > LARGE / 2) inbox.stream?.shortenNextRead?.();
    // Let the transport reuse the chunk's memory, if only the writes to the receiver can still refer to it.
    if (!this.mayHookKeepChunk() && !holds.has(~Hold.receiver) && outbox.stream)
      inbox.stream?.release?.(chunk, outbox.stream);
    return true;
  }

  /** Called by the inbox, possibly more than once, when the sender's connection has ended, failed or closed. */
  hungUp(): void {
    this.owner.hungUp();
    // A closed stream will never drain.
    if (this.inbox.stream?.destroyed) this.reverse.pressure.relieve();
    this.pump();
  }

  /** Routes packets until the input runs out or a hold applies, then flushes the output. */
  pump(): void {
    if (this.isPumping) return;
    this.isPumping = true;
    const { packet, owner, holds, limits, timeSlice } = this;
    try {
      while (holds.isEmpty) {
        let step: Step | typeof NEEDS_BYTES;
        if (this.large) {
          step = this.large.advance();
        } else if (packet.next(limits.largeAbove)) {
          this.hasRoutedInPlace = true;
          step = owner.route(this);
        } else {
          step = LargePacket.begin(this);
        }
        if (step === NEEDS_BYTES) break;
        if (step !== undefined) this.wait(step);
        const pause = timeSlice.afterPacket();
        if (pause !== undefined) this.wait(pause, Hold.timeSlice);
      }
    } catch (error) {
      this.fail(error);
    }
    this.isPumping = false;
    timeSlice.noteWait();
    if (holds.has(Hold.gate)) this.flushSoon();
    else this.flush();
  }

  /** Holds the link until `step` is done. */
  wait(step: Promise<unknown>, hold: number = Hold.gate): void {
    this.holds.add(hold);
    step.then(
      () => {
        this.holds.remove(hold);
      },
      (error: unknown) => {
        this.fail(error);
      },
    );
  }

  /**
   * Records that the current packet is valid and that gates are deciding on it. If the connection ends before they
   * finish, the packet is reported as dropped.
   */
  deciding(topic?: string, filters?: FilterDecisions): void {
    this.isDeciding = true;
    this.decidingTopic = topic;
    this.decidingFilters = filters;
  }

  /** Sends the current packet unchanged, unless it must be shrunk to fit the receiver's size limit. */
  forward(topic?: string, filterDecisions?: FilterDecisions): void {
    const { packet } = this;
    if (sizeOf(packet) > this.limits.enforced) {
      this.rewrite(frameOf(bytesOf(packet)), { topic, filterDecisions });
      return;
    }
    this.decided();
    if (this.interception ?? this.large) {
      this.sendRouted('forwarded', { topic, filterDecisions });
      return;
    }
    this.outbox.add(packet.buffer, packet.start, packet.end);
    this.ackSampler?.sent(packet);
    this.reporter.count(this, packet);
    if (this.isObserved) this.reporter.notify(this, 'forwarded', packet, { topic, filterDecisions });
  }

  /** Sends `edited` instead of the current packet. */
  rewrite(
    edited: Frame,
    { topic, topicAfter, why, rewrittenBy, filterDecisions }: PacketFacts = NO_FACTS,
  ): void {
    const replacement = this.fit(edited);
    this.decided();
    if (replacement)
      this.sendRouted('rewritten', { topic, topicAfter, replacement, why, rewrittenBy, filterDecisions });
  }

  /** Reports the current packet as denied, and sends nothing. */
  deny(why: PacketReason, topic?: string, filterDecisions?: FilterDecisions): void {
    this.decided();
    this.report('denied', this.packet, { topic, why, filterDecisions, rest: this.large?.rest });
  }

  /** Reports that the proxy has handled the current packet itself, and sends nothing. */
  absorb(): void {
    this.decided();
    this.report('absorbed', this.packet, NO_FACTS);
  }

  /** Sends the receiver a packet that the proxy generated. It is written at the next flush. */
  generate(packet: Buffer, why: PacketReason): void {
    const fitted = this.fit(frameOf(packet));
    if (!fitted) return;
    this.sendGenerated(fitted, { why });
    this.pressure.afterReply(sizeOf(fitted));
  }

  /** Sends a handler's message. Returns false if it is too large, or the receiver is closed or too far behind. */
  inject(publish: Buffer, topic: string, reason: string): boolean {
    const { limits, outbox, pressure } = this;
    if (publish.length > limits.receiver || !outbox.stream?.writable || !pressure.hasRoomToInject)
      return false;
    this.sendGenerated(frameOf(publish), { topic, why: { reason } });
    outbox.flush();
    pressure.afterInjection(publish.length);
    return true;
  }

  /** Adds a packet to the outbox and reports it, without running `intercept` hooks. */
  put(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const { replacement: sent = frame, rest } = facts;
    if (rest) {
      this.large?.sendHead(outcome, frame, facts);
      return;
    }
    this.outbox.add(sent.buffer, sent.start, sent.end);
    this.ackSampler?.sent(frame);
    this.report(outcome, frame, facts);
  }

  report(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    this.reporter.count(this, frame, facts.rest);
    if (this.isObserved) this.reporter.notify(this, outcome, frame, facts);
  }

  /** Routes what has already been read, and reads nothing more except the rest of a message that is being streamed. */
  drain(): void {
    if (this.large?.head) this.large.whenOver(this.inbox.close.bind(this.inbox));
    else this.inbox.close();
    this.pump();
  }

  /** Stops routing for good. A packet that is undecided or partly streamed is reported as dropped. */
  stop(why: PacketReason): void {
    this.holds.add(Hold.stopped);
    this.inbox.discard();
    this.dropUndecided(why);
    this.large?.cut(why);
  }

  /** Ends the stream to the receiver, after any packets that `intercept` is delaying. */
  end(): void {
    (this.interception ?? this.outbox).end();
  }

  private decided(): void {
    this.isDeciding = false;
    this.decidingFilters = undefined;
  }

  private mayHookKeepChunk(): boolean {
    return (this.sharesBytes || this.isObserved) && this.hasRoutedInPlace;
  }

  private sendRouted(outcome: Outcome, facts: PacketFacts): void {
    const { large } = this;
    if (large?.head) large.isUnderWay = true;
    // Copying `facts` for every packet would triple the cost of a rewritten small message.
    this.interceptOrPut(outcome, this.packet, large ? { ...facts, rest: large.rest } : facts);
  }

  /** Sends a generated packet. It waits for the end of any streamed packet, which it would otherwise corrupt. */
  private sendGenerated(packet: Frame, facts: PacketFacts): void {
    const frame = this.pressure.isPostponing ? frameOf(compacted(bytesOf(packet))) : packet;
    if (this.large?.isUnderWay)
      this.large.afterLastByte(this.interceptOrPut.bind(this, 'generated', frame, facts));
    else this.interceptOrPut('generated', frame, facts);
  }

  private interceptOrPut(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    if (this.interception) this.interception.add(outcome, frame, facts);
    else this.put(outcome, frame, facts);
  }

  private dropUndecided(why: PacketReason): void {
    if (!this.isDeciding) return;
    const { large, packet, decidingTopic: topic, decidingFilters: filterDecisions } = this;
    this.decided();
    this.report('dropped', large?.head ?? packet, { topic, why, filterDecisions, rest: large?.rest });
  }

  /**
   * Shrinks a packet to the receiver's size limit. If that is impossible, fails the connection and returns undefined.
   */
  private fit(packet: Frame): Frame | undefined {
    const fitted = this.limits.fit(packet, this.reverse.sender);
    if (!(fitted instanceof CloseError)) return fitted;
    this.owner.fail(fitted);
    return undefined;
  }

  /**
   * Flushes on the next iteration of the event loop, so that a slow gate does not delay packets that have already
   * passed. Flushing at once would mean one write per packet, and a pipelined message under an async gate that answers
   * immediately would cost 20 times the CPU.
   */
  private flushSoon(): void {
    if (this.isFlushScheduled) return;
    this.isFlushScheduled = true;
    setImmediate(() => {
      this.isFlushScheduled = false;
      this.flush();
    });
  }

  private flush(): void {
    this.outbox.flush();
    this.reverse.outbox.flush();
    this.pressure.afterFlush();
    if (this.isStopped) this.packet.clear();
    paceReading(this);
    this.owner.flushed(this);
  }

  private fail(error: unknown): void {
    if (error instanceof GateFailure)
      this.dropUndecided({ reason: error.message, kind: error.reason.code, handler: error.failure.handler });
    this.owner.fail(rejectPacket(this, error));
  }
}

/** The packet size limits of one link, in bytes. */
class SizeLimits {
  /** The largest packet that the sender may send. */
  sender = 0;
  /** Packets up to this size take the ordinary path. Larger ones are handled by LargePacket. */
  largeAbove = 0;
  /** The largest packet that the receiver accepts: its Maximum Packet Size. */
  receiver = Infinity;
  /**
   * The limit that the proxy applies to forwarded packets. It equals `receiver` if the sender was told a higher limit,
   * and so cannot be expected to respect the real one.
   */
  enforced = Infinity;

  /** Returns the packet, shrunk to the receiver's limit if necessary (MQTT-3.1.2-24), or the error to close with. */
  fit(packet: Frame, receiver: Side): Frame | CloseError {
    if (sizeOf(packet) <= this.receiver) return packet;
    const shrunk = shrinkToFit(packet, this.receiver);
    if (shrunk) return frameOf(shrunk);
    const message = `a ${typeOf(packet).toUpperCase()} has ${sizeOf(packet)} bytes, and the ${receiver} accepts ${this.receiver}`;
    return new CloseError('packet-too-large', 'proxy', message);
  }

  oversizeError(sender: Side, size: number): CloseError {
    const message = `the ${sender} declared a packet of ${size} bytes; the limit is ${this.sender}`;
    return new CloseError('packet-too-large', sender, message);
  }
}

/** The close codes that are caused by one particular packet. */
const PACKET_CLOSE_CODES: readonly CloseCode[] = [
  'protocol-error',
  'unsupported-version',
  'packet-too-large',
];

/**
 * Takes an error from routing, and reports the current packet as rejected if that packet caused it. Returns the error
 * to close the connection with.
 */
function rejectPacket(link: Link, error: unknown): unknown {
  const { sender, packet, defects } = link;
  if (error instanceof WireError) {
    const isFramingError = error instanceof FramingError;
    const message = `the ${sender} sent a malformed ${isFramingError ? 'packet' : typeOf(packet).toUpperCase()}: ${error.message}`;
    defects?.rejected(link, isFramingError ? error.header : packet, {
      reason: message,
      kind: 'malformed-packet',
    });
    return new CloseError('malformed-packet', sender, message);
  }
  if (
    error instanceof CloseError &&
    error.reason.by === sender &&
    PACKET_CLOSE_CODES.includes(error.reason.code)
  )
    defects?.rejected(link, error.reason.code === 'packet-too-large' ? packet.unfinished : packet, {
      reason: error.message,
      kind: error.reason.code,
    });
  return error;
}

/**
 * A number that keeps changing while a closing link makes progress. Waiting for a gate or for the rate limit counts as
 * progress.
 */
function progressOf({ isStopped, holds, inbox, outbox: { lastWrite, stream } }: Link): number {
  if (!isStopped && holds.has(Hold.gate)) return performance.now();
  return inbox.state !== 'open' && stream ? lastWrite + (stream.unsent?.() ?? stream.writableLength) : 0;
}

/** Calls `giveUp` once a closing connection has made no progress for a whole period. */
export function watchForStall(uplink: Link, period: number, giveUp: () => void): NodeJS.Timeout {
  const progress = (): number => progressOf(uplink) + progressOf(uplink.reverse);
  let last = progress();
  return setInterval(() => {
    const now = progress();
    if (now === last) giveUp();
    last = now;
  }, period).unref();
}
