import type { Link } from './link.js';

/** Why a link takes no packets for now. Several can hold at once. */
export const Hold = {
  gate: 1,
  /** The receiver reads slowly. */
  receiver: 2,
  /** The sender does not read the answers that the proxy makes for it. */
  replies: 4,
  connack: 8,
  subscriptions: 16,
  rate: 32,
  /** The link has had its share of the event loop. */
  timeSlice: 64,
  intercept: 128,
  /** The connection is to close, once the other link's packet has ended. */
  closing: 256,
  stopped: 512,
} as const;

export class Holds {
  private bits = 0;

  constructor(private readonly link: Link) {}

  get isEmpty(): boolean {
    return this.bits === 0;
  }

  /** Whether any of these holds. */
  has(holds: number): boolean {
    return (this.bits & holds) !== 0;
  }

  add(hold: number): void {
    this.bits |= hold;
  }

  /** The link goes on if nothing else holds it. */
  remove(hold: number): void {
    if (!this.has(hold)) return;
    this.bits &= ~hold;
    this.link.pump();
  }
}

const MAX_UNREAD_REPLY_BYTES = 64 * 1024;
/** Injection is refused while this much waits for the receiver. Each injected message counts for some more. */
const MAX_WAITING_BYTES = 1024 * 1024;
const INJECTION_OVERHEAD = 256;
/** A postponed packet is kept with all that observers will be told of it. */
const POSTPONED_OVERHEAD = 512;

/** Holds up whoever causes the packets that a link's receiver is slow to take. */
export class BackPressure {
  /** The memory of the proxy's own packets that have not reached the outbox yet. */
  postponedBytes = 0;
  private unreadReplyBytes = 0;
  private unreadInjectedBytes = 0;

  constructor(private readonly link: Link) {}

  get isCongested(): boolean {
    return this.link.outbox.isCongested || this.isPostponing;
  }

  /** Whether a packet of the proxy's own would now have to wait before it reaches the outbox. */
  get isPostponing(): boolean {
    return this.link.holds.has(Hold.intercept) || this.isMidPacket;
  }

  /** The proxy's own packets then wait for its end. */
  private get isMidPacket(): boolean {
    return this.link.large?.isUnderWay ?? false;
  }

  get hasRoomToInject(): boolean {
    return this.unreadInjectedBytes + this.link.outbox.unwritten < MAX_WAITING_BYTES;
  }

  afterInjection(size: number): void {
    if (this.isCongested) this.unreadInjectedBytes += size + INJECTION_OVERHEAD;
    if (this.isPostponing) this.postponedBytes += size + POSTPONED_OVERHEAD;
  }

  afterFlush(): void {
    if (this.link.outbox.isCongested) this.link.holds.add(Hold.receiver);
  }

  /** The proxy has answered the receiver, whose own packets come over the reverse link. */
  afterReply(size: number): void {
    if (!this.isCongested) return;
    const cost = this.isPostponing ? size + POSTPONED_OVERHEAD : size;
    if (this.isPostponing) this.postponedBytes += cost;
    this.unreadReplyBytes += cost;
    if (this.unreadReplyBytes > MAX_UNREAD_REPLY_BYTES) this.link.reverse.holds.add(Hold.replies);
  }

  /** Nothing waits for `intercept` any longer. */
  afterIntercept(): void {
    if (!this.isMidPacket) this.postponedBytes = 0;
    this.afterFlush();
    this.ease(Hold.intercept, !this.link.outbox.isCongested);
  }

  afterStream(): void {
    if (!this.isPostponing) this.postponedBytes = 0;
    this.ease(0, !this.isCongested);
  }

  /** The receiver has caught up. */
  relieve(): void {
    this.ease(Hold.receiver, !this.link.holds.has(Hold.intercept));
  }

  private ease(hold: number, isDrained: boolean): void {
    const isAllTaken = isDrained && !this.isMidPacket;
    if (isAllTaken) this.unreadReplyBytes = this.unreadInjectedBytes = 0;
    this.link.holds.remove(hold);
    if (isAllTaken) this.link.reverse.holds.remove(Hold.replies);
  }
}
