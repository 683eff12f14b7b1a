import type { AuditedClient } from '../../hooks/built-in-access.js';
import { type CloseCode, CloseError, type Side } from '../../hooks/close-reason.js';
import { GateFailure } from '../../hooks/gate-chain.js';
import type { Direction, FilterDecision, Outcome } from '../../hooks/handler.js';
import type { PacketFacts, PacketReason } from '../../hooks/packet-event.js';
import { type Budget, LARGE } from '../../memory/budget.js';
import type { ByteStream } from '../../transport/byte-stream.js';
import { shrinkToFit } from '../../wire/fit.js';
import { bytesOf, type Frame, frameOf, typeOf, WireError } from '../../wire/frame.js';
import { FramingError } from '../../wire/framer.js';
import { compacted } from '../../wire/retained.js';
import { BackPressure, Hold, Holds } from './flow-control.js';
import { type BudgetShare, paceReading } from './budget-share.js';
import { Inbox } from './inbox.js';
import type { InterceptStage } from './intercept-stage.js';
import { LargePacket, NEEDS_BYTES } from './large-packet.js';
import { Outbox } from './outbox.js';
import type { Reporter } from './reporter.js';
import type { DefectWatch } from './defect-watch.js';
import { TimeSlice } from './time-slice.js';

/** Work on a packet: done, or waiting for a gate. */
export type Step = Promise<unknown> | undefined;

/** The relay, as a link and its parts know it. */
export interface LinkOwner {
  /** Deals with `link.packet`. The link takes no other until the step is done. */
  route(link: Link): Step;
  /** The next packet declares more than its sender may send. */
  oversize(link: Link): void;
  /** Whether a large PUBLISH may be routed by its head. */
  mayStream(link: Link): boolean;
  /** The link holds memory that others wait for, and gets nowhere. */
  evict(reason: string): void;
  /** The link has done what it can for now. */
  flushed(link: Link): void;
  /** A link's sender has ended, failed or closed. */
  hungUp(): void;
  fail(error: unknown): void;
}

type Filters = readonly FilterDecision[] | undefined;

const NO_FACTS: PacketFacts = {};

/** One direction of a connection: it takes packets from the inbox, in order, has each routed, and sends it on. */
export class Link {
  readonly inbox = new Inbox(this);
  readonly outbox: Outbox = new Outbox(this);
  readonly holds = new Holds(this);
  readonly pressure: BackPressure = new BackPressure(this);
  readonly limits = new SizeLimits();
  readonly timeSlice = new TimeSlice();
  /** The packet that is being routed. */
  readonly packet = this.inbox.framer;
  readonly direction: Direction;
  readonly sender: Side;
  reverse: Link = this;
  client: AuditedClient | undefined;
  defects: DefectWatch | undefined;
  interception: InterceptStage | undefined;
  /** The packet that is being taken, if it is too large to be taken like others. */
  large: LargePacket | undefined;
  share: BudgetShare | undefined;
  /** Whether a packet of the last chunk was routed where it lay. The head of a large one is a copy. */
  hasRoutedInPlace = false;
  /** Whether anyone may keep a packet's bytes, as a hook does by keeping a message or an event. */
  sharesBytes = true;

  private isDeciding = false;
  private decidingTopic: string | undefined;
  private decidingFilters: Filters;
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

  /** Whether all that was read has been dealt with, and no more will come. */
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

  received(chunk: Buffer): boolean {
    const { inbox, outbox, holds } = this;
    this.timeSlice.begin(inbox.lastRead);
    this.interception?.clock.noteRead(chunk.length);
    if (!holds.isEmpty || this.isPumping) {
      this.timeSlice.waits();
      paceReading(this);
      return false;
    }
    this.hasRoutedInPlace = false;
    this.pump();
    // Should the receiver stall, the link is left with this packet and all of the next read.
    if (!this.large && this.packet.gathered > LARGE / 2) inbox.stream?.shortenNextRead?.();
    if (!this.mayBeKept() && !holds.has(~Hold.receiver) && outbox.stream)
      inbox.stream?.release?.(chunk, outbox.stream);
    return true;
  }

  hungUp(): void {
    this.owner.hungUp();
    // A closed stream will never drain.
    if (this.inbox.stream?.destroyed) this.reverse.pressure.relieve();
    this.pump();
  }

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
    timeSlice.waits();
    if (holds.has(Hold.gate)) this.flushSoon();
    else this.flush();
  }

  /** Takes no packet until `step` is done. */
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

  /** Whether any observer hears of packets. */
  get isObserved(): boolean {
    return this.reporter.isObserved;
  }

  /** The packet is well-formed, and now with the gates. Should the connection end first, it is reported as dropped. */
  deciding(topic?: string, filters?: Filters): void {
    this.isDeciding = true;
    this.decidingTopic = topic;
    this.decidingFilters = filters;
  }

  forward(topic?: string, filterDecisions?: Filters): void {
    const { packet } = this;
    if (packet.end - packet.start > this.limits.enforced) {
      this.rewrite(bytesOf(packet), { topic, filterDecisions });
      return;
    }
    this.decided();
    if (this.interception ?? this.large) {
      this.sendRouted('forwarded', { topic, filterDecisions });
      return;
    }
    this.outbox.add(packet.buffer, packet.start, packet.end);
    this.reporter.count(packet);
    if (this.reporter.isObserved) this.reporter.tell(this, 'forwarded', packet, { topic, filterDecisions });
  }

  rewrite(bytes: Buffer, { topic, topicAfter, why, filterDecisions }: PacketFacts = NO_FACTS): void {
    const replacement = this.fit(bytes);
    this.decided();
    if (replacement) this.sendRouted('rewritten', { topic, topicAfter, replacement, why, filterDecisions });
  }

  deny(why: PacketReason, topic?: string, filterDecisions?: Filters): void {
    this.decided();
    this.report('denied', this.packet, { topic, why, filterDecisions, rest: this.large?.rest });
  }

  absorb(): void {
    this.report('absorbed', this.packet, NO_FACTS);
  }

  /** Sends the receiver a packet of the proxy's own. It leaves with the next flush. */
  generate(packet: Buffer, why: PacketReason): void {
    const bytes = this.fit(packet);
    if (!bytes) return;
    this.send(bytes, { why });
    this.pressure.afterReply(bytes.length);
  }

  /** Sends the receiver a handler's message, unless it is too large or too much waits already. */
  inject(publish: Buffer, topic: string, reason: string): boolean {
    const { limits, outbox, pressure } = this;
    if (publish.length > limits.receiver || !outbox.stream?.writable || !pressure.hasRoomToInject)
      return false;
    this.send(publish, { topic, why: { reason } });
    outbox.flush();
    pressure.afterInjection(publish.length);
    return true;
  }

  /** Hands a packet to the outbox, past any `intercept`. */
  put(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const { replacement, rest } = facts;
    if (rest) {
      this.large?.open(outcome, frame, facts);
      return;
    }
    if (replacement) this.outbox.add(replacement, 0, replacement.length);
    else this.outbox.add(frame.buffer, frame.start, frame.end);
    this.report(outcome, frame, facts);
  }

  report(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    this.reporter.count(frame, facts.rest);
    if (this.reporter.isObserved) this.reporter.tell(this, outcome, frame, facts);
  }

  /** Deals with what has been read, and reads no more than the rest of a streamed message. */
  drain(): void {
    if (this.large?.head) this.large.whenOver(this.inbox.close.bind(this.inbox));
    else this.inbox.close();
    this.pump();
  }

  /** Routes nothing from now on. */
  stop(why: PacketReason): void {
    this.holds.add(Hold.stopped);
    this.inbox.discard();
    this.dropUndecided(why);
    this.large?.cut(why);
  }

  /** Tells the receiver that no more will come. */
  end(): void {
    (this.interception ?? this.outbox).end();
  }

  private decided(): void {
    this.isDeciding = false;
    this.decidingFilters = undefined;
  }

  private mayBeKept(): boolean {
    return this.sharesBytes && this.hasRoutedInPlace;
  }

  private sendRouted(outcome: Outcome, facts: PacketFacts): void {
    const { large } = this;
    if (large?.head) large.isUnderWay = true;
    // A copy for every packet would triple the cost of a rewritten small message.
    this.pass(outcome, this.packet, large ? { ...facts, rest: large.rest } : facts);
  }

  /** Nothing of the proxy's own may enter a packet that is under way. */
  private send(packet: Buffer, facts: PacketFacts): void {
    const frame = frameOf(this.pressure.isPostponing ? compacted(packet) : packet);
    if (this.large?.isUnderWay) this.large.afterLastByte(this.pass.bind(this, 'generated', frame, facts));
    else this.pass('generated', frame, facts);
  }

  private pass(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    if (this.interception) this.interception.add(outcome, frame, facts);
    else this.put(outcome, frame, facts);
  }

  private dropUndecided(why: PacketReason): void {
    if (!this.isDeciding) return;
    const { large, packet, decidingTopic: topic, decidingFilters: filterDecisions } = this;
    this.decided();
    this.report('dropped', large?.head ?? packet, { topic, why, filterDecisions, rest: large?.rest });
  }

  private fit(packet: Buffer): Buffer | undefined {
    const fitted = this.limits.fit(packet, this.reverse.sender);
    if (!(fitted instanceof CloseError)) return fitted;
    this.owner.fail(fitted);
    return undefined;
  }

  /**
   * A slow gate must not hold back what has passed. But with a write for each, a pipelined message under an async
   * gate that answers at once costs 20 times the CPU.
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
    this.owner.fail(reject(this, error));
  }
}

/** The largest packets on one link. */
class SizeLimits {
  /** What the sender may send. */
  sender = 0;
  /** What is taken whole with no more ado. A larger packet is streamed, or falls under the budget. */
  largeAbove = 0;
  /** What the receiver accepts. */
  receiver = Infinity;
  /** The same, if the sender was told a higher limit and so cannot keep to it. */
  enforced = Infinity;

  /** The packet, cut down to what the receiver accepts (MQTT-3.1.2-24), or the error that ends the connection. */
  fit(packet: Buffer, receiver: Side): Buffer | CloseError {
    if (packet.length <= this.receiver) return packet;
    const frame = frameOf(packet);
    const message = `a ${typeOf(frame).toUpperCase()} has ${packet.length} bytes, and the ${receiver} accepts ${this.receiver}`;
    return shrinkToFit(frame, this.receiver) ?? new CloseError('packet-too-large', 'proxy', message);
  }

  oversizeError(sender: Side, size: number): CloseError {
    const message = `the ${sender} declared a packet of ${size} bytes; the limit is ${this.sender}`;
    return new CloseError('packet-too-large', sender, message);
  }
}

const ABOUT_A_PACKET: readonly CloseCode[] = ['protocol-error', 'unsupported-version', 'packet-too-large'];

/** Has the packet recorded, if it is the cause of what its routing threw. Returns the error to close with. */
function reject(link: Link, error: unknown): unknown {
  const { sender, packet, defects } = link;
  if (error instanceof WireError) {
    const isUnframed = error instanceof FramingError;
    const message = `the ${sender} sent a malformed ${isUnframed ? 'packet' : typeOf(packet).toUpperCase()}: ${error.message}`;
    defects?.rejected(link, isUnframed ? error.header : packet, {
      reason: message,
      kind: 'malformed-packet',
    });
    return new CloseError('malformed-packet', sender, message);
  }
  if (error instanceof CloseError && error.reason.by === sender && ABOUT_A_PACKET.includes(error.reason.code))
    defects?.rejected(link, error.reason.code === 'packet-too-large' ? packet.unfinished : packet, {
      reason: error.message,
      kind: error.reason.code,
    });
  return error;
}

/** A number that moves for as long as a closing link gets anywhere. */
function progressOf({ isStopped, holds, inbox, outbox: { lastWrite, stream } }: Link): number {
  if (!isStopped && holds.has(Hold.gate | Hold.rate)) return performance.now();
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
