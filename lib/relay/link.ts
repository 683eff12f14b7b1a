import type { Duplex } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { fitted } from '../wire/fit.js';
import { bytesOf, codeOf, type Frame, frameOf, NO_BYTES, typeOf, WireError } from '../wire/frame.js';
import { Framer, FramingError } from '../wire/framer.js';
import { CloseError, type Side } from './close-reason.js';
import type { Refusal } from './gate-chain.js';
import type { Client, Direction, Outcome } from './handler.js';
import type { ObserverList } from './observer-list.js';
import { Outbox } from './outbox.js';
import { LazyPacketEvent, type PacketFacts } from './packet-event.js';
import type { TrafficMeter } from './traffic.js';

/** Why a link takes no packets for now. Several can hold at once. */
export const Block = {
  gate: 1,
  /** The receiver reads slowly. */
  receiver: 2,
  /** The sender does not read the answers that the proxy makes for it. */
  replies: 4,
  connack: 8,
  subscriptions: 16,
  rate: 32,
  /** The link has had its share of the event loop. */
  turn: 64,
  stopped: 128,
} as const;

/** Work on a packet: done, or waiting for a gate. */
export type Step = Promise<unknown> | undefined;

export interface LinkOwner {
  /** Deals with `link.packet`. The link takes no other until the step is done. */
  route(link: Link): Step;
  /** The next packet declares more than `link.limit` bytes. */
  oversize(link: Link): void;
  /** The link has done what it can for now, and has flushed. */
  rested(link: Link): void;
  /** Every packet of this chunk has been routed and flushed. */
  finishedWith(chunk: Buffer, link: Link): void;
  /** A link's sender has ended, failed or closed. */
  hungUp(): void;
  fail(error: unknown): void;
}

const MAX_UNREAD_REPLY_BYTES = 64 * 1024;
/** Milliseconds of work after which a link lets others go first. The clock is read once in so many packets. */
const TURN = { length: 4, packetsPerLook: 64 };

/** One direction of a connection: reads packets from the sender, in order, and writes to the receiver. */
export class Link {
  readonly packet = new Framer();
  readonly outbox = new Outbox();
  readonly direction: Direction;
  readonly sender: Side;
  reverse: Link = this;
  /** The largest packet that the sender may send. */
  limit = 0;
  /** The largest packet that the receiver accepts. */
  receiverLimit = Infinity;
  /** The same, if the sender was told a higher limit and so cannot keep to it. */
  enforcedLimit = Infinity;
  /** Packets are reported once there is a client to report them of. */
  client: Client | undefined;
  source: Duplex | undefined;
  lastRead = 0;
  /** No more input will be taken. */
  sealed = false;
  hasHungUp = false;
  hangUpError: Error | undefined;
  /** The sender broke its transport's rules, and can still be told so. */
  hasViolation = false;

  private blocks = 0;
  private turnStart = 0;
  private packetsUntilLook = 0;
  private pumping = false;
  private restScheduled = false;
  private unreadReplyBytes = 0;

  constructor(
    private readonly owner: LinkOwner,
    private readonly meter: TrafficMeter,
    private readonly observers: ObserverList<'packet'>,
  ) {
    this.direction = meter.direction;
    this.sender = meter.direction === 'uplink' ? 'client' : 'broker';
  }

  get stopped(): boolean {
    return this.isBlockedBy(Block.stopped);
  }

  /** Whether all that was read has been dealt with, and no more will come. */
  get drained(): boolean {
    return this.sealed && !this.pumping && !this.isBlockedBy(Block.gate) && !this.packet.hasBacklog;
  }

  isBlockedBy(blocks: number): boolean {
    return (this.blocks & blocks) !== 0;
  }

  /** Makes `stream` this link's sender, and the receiver of the reverse link. */
  attach(stream: Duplex): void {
    this.source = stream;
    this.reverse.outbox.stream = stream;
    const hangUp = this.hangUp.bind(this);
    stream.on('data', this.receive.bind(this)).on('drain', this.senderDrained.bind(this));
    // A transport that gathers messages of its own tells that the sender is alive, though it has nothing to give yet.
    stream.on('progress', this.receive.bind(this, NO_BYTES));
    stream.on('violation', this.violate.bind(this));
    stream.on('end', hangUp).on('error', hangUp).on('close', hangUp).resume();
  }

  block(block: number): void {
    this.blocks |= block;
  }

  unblock(block: number): void {
    if (!this.isBlockedBy(block)) return;
    this.blocks &= ~block;
    this.pump();
  }

  /** Takes no packet until `step` is done. */
  wait(step: Promise<unknown>): void {
    this.block(Block.gate);
    step.then(
      () => {
        this.unblock(Block.gate);
      },
      (error: unknown) => {
        this.fail(error);
      },
    );
  }

  /** Once the link's turn is up, a promise of its next one: one busy client must not hold up all others. */
  giveWay(): Promise<void> | undefined {
    if (performance.now() - this.turnStart < TURN.length) return undefined;
    return nextTurn().then(() => void (this.turnStart = performance.now()));
  }

  /** Takes in what the stream has already read, and nothing after it. */
  seal(): void {
    if (this.sealed) return;
    this.sealed = true;
    for (let unread; (unread = this.source?.read() as Buffer | null | undefined);) this.packet.push(unread);
  }

  /** Drops all input from now on. Reading goes on, since closing a socket with unread bytes resets it. */
  stop(): void {
    this.block(Block.stopped);
    this.sealed = true;
    this.source?.resume();
  }

  pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    const { packet, owner } = this;
    try {
      while (this.blocks === 0) {
        if (!packet.next(this.limit)) {
          if (packet.oversize > 0) owner.oversize(this);
          break;
        }
        const step = owner.route(this);
        if (step !== undefined) this.wait(step);
        if (--this.packetsUntilLook <= 0) this.lookAtClock();
      }
    } catch (error) {
      this.fail(error);
    }
    this.pumping = false;
    if (this.isBlockedBy(Block.gate)) this.restSoon();
    else this.rest();
  }

  forward(topic?: string): void {
    const { packet } = this;
    if (packet.end - packet.start > this.enforcedLimit) {
      this.rewrite(bytesOf(packet), topic);
      return;
    }
    this.outbox.add(packet.buffer, packet.start, packet.end);
    this.meter.add(codeOf(packet), packet.end - packet.start);
    if (this.observers.active) this.report('forwarded', packet, { topic });
  }

  rewrite(bytes: Buffer, topic?: string, refusal?: Refusal): void {
    const replacement = this.fit(bytes);
    if (!replacement) return;
    this.outbox.add(replacement, 0, replacement.length);
    this.account('rewritten', this.packet, { topic, replacement, refusal });
  }

  deny(refusal: Refusal, topic?: string): void {
    this.account('denied', this.packet, { topic, refusal });
  }

  absorb(): void {
    this.account('absorbed', this.packet, {});
  }

  /** Sends the receiver a packet of the proxy's own. It leaves with the next flush. */
  generate(packet: Buffer): void {
    const bytes = this.fit(packet);
    if (!bytes) return;
    this.outbox.add(bytes, 0, bytes.length);
    this.account('generated', frameOf(bytes), {});
    if (!this.outbox.congested) return;
    this.unreadReplyBytes += bytes.length;
    if (this.unreadReplyBytes > MAX_UNREAD_REPLY_BYTES) this.reverse.block(Block.replies);
  }

  /** Ends the connection if the packet cannot be made to fit the receiver's limit (MQTT-3.1.2-24). */
  private fit(packet: Buffer): Buffer | undefined {
    const { receiverLimit, reverse } = this;
    if (packet.length <= receiverLimit) return packet;
    const frame = frameOf(packet);
    const shorter = fitted(frame, receiverLimit);
    if (shorter) return shorter;
    const message = `a ${typeOf(frame).toUpperCase()} has ${packet.length} bytes, and the ${reverse.sender} accepts ${receiverLimit}`;
    this.owner.fail(new CloseError('packet-too-large', 'proxy', message));
    return undefined;
  }

  private violate(error: Error): void {
    this.hasViolation ||= !this.hasHungUp;
    this.hangUp(error);
  }

  private lookAtClock(): void {
    this.packetsUntilLook = TURN.packetsPerLook;
    const pause = this.giveWay();
    if (!pause) return;
    this.block(Block.turn);
    void pause.then(this.unblock.bind(this, Block.turn));
  }

  private account(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    this.meter.add(codeOf(frame), frame.end - frame.start);
    if (this.observers.active) this.report(outcome, frame, facts);
  }

  private report(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const { client } = this;
    if (!client) return;
    this.observers.notify(
      client,
      new LazyPacketEvent(this.direction, outcome, frame, client.protocolVersion, facts),
    );
  }

  private receive(chunk: Buffer): void {
    if (this.sealed) return;
    this.turnStart = this.lastRead = performance.now();
    this.packetsUntilLook = TURN.packetsPerLook;
    if (chunk.length > 0) this.packet.push(chunk);
    if (this.blocks === 0 && !this.pumping) {
      this.pump();
      if (!this.isBlockedBy(~Block.receiver)) this.owner.finishedWith(chunk, this);
    } else if (this.packet.isBacklogFull) {
      this.source?.pause();
    }
  }

  private senderDrained(): void {
    this.reverse.unreadReplyBytes = 0;
    this.reverse.unblock(Block.receiver);
    this.unblock(Block.replies);
  }

  private hangUp(cause: unknown): void {
    this.seal();
    if (!this.hasHungUp && cause instanceof Error) this.hangUpError = cause;
    this.hasHungUp = true;
    this.owner.hungUp();
    // A closed stream will never drain.
    if (this.source?.destroyed) this.senderDrained();
    this.pump();
  }

  /** Gates that answer at once should not cost a write each, and slow ones must not hold back what has passed. */
  private restSoon(): void {
    if (this.restScheduled) return;
    this.restScheduled = true;
    setImmediate(() => {
      this.restScheduled = false;
      this.rest();
    });
  }

  private rest(): void {
    this.outbox.flush();
    this.reverse.outbox.flush();
    if (this.stopped) this.packet.clear();
    else if (this.outbox.congested) this.block(Block.receiver);
    else if (this.blocks === 0 && this.source?.isPaused()) this.source.resume();
    this.owner.rested(this);
  }

  private fail(error: unknown): void {
    if (!(error instanceof WireError)) {
      this.owner.fail(error);
      return;
    }
    const name = error instanceof FramingError ? 'packet' : typeOf(this.packet).toUpperCase();
    const message = `the ${this.sender} sent a malformed ${name}: ${error.message}`;
    this.owner.fail(new CloseError('malformed-packet', this.sender, message));
  }
}
