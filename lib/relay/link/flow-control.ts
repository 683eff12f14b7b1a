// Flow control for one link: the reasons for which it can be paused, and the back pressure that pauses a fast sender
// when its receiver is slow.

import type { Link } from './link.js';

/** The reasons for which a link stops routing packets. They are bit flags, and several can apply at once. */
export const Hold = {
  /** A gate, a rate limit or another asynchronous step has not finished with the current packet. */
  gate: 1,
  /** The receiver reads slowly. */
  receiver: 2,
  /** The sender is not reading the replies that the proxy generates for it, such as acks of denied messages. */
  replies: 4,
  /** The client's next packets must wait until the broker has accepted its CONNECT. */
  connack: 8,
  /** Too many SUBSCRIBE or UNSUBSCRIBE packets are waiting for the broker's acknowledgement. */
  subscriptions: 16,
  /** The link has used up its time slice, and is letting other connections run. */
  timeSlice: 32,
  /** An `intercept` hook is delaying a packet. */
  intercept: 64,
  /** The connection will close as soon as the reverse link has finished streaming its packet. */
  closing: 128,
  /** The link has stopped for good. This hold is never removed. */
  stopped: 256,
} as const;

/** The holds that currently apply to a link. The link routes packets only while there are none. */
export class Holds {
  /** Changes whenever a hold is added. */
  addedCount = 0;
  private bits = 0;

  constructor(private readonly link: Link) {}

  get isEmpty(): boolean {
    return this.bits === 0;
  }

  /** Whether any of the given flags is set. */
  has(holds: number): boolean {
    return (this.bits & holds) !== 0;
  }

  add(hold: number): void {
    this.bits |= hold;
    this.addedCount++;
  }

  /** Removes a hold. The link resumes routing if no other hold remains. */
  remove(hold: number): void {
    if (!this.has(hold)) return;
    this.bits &= ~hold;
    this.link.pump();
  }
}

/** Once a peer has more unread replies from the proxy than this, the proxy stops routing that peer's packets. */
const MAX_UNREAD_REPLY_BYTES = 64 * 1024;
/** Handlers cannot inject messages while this many bytes are waiting for the receiver. */
const MAX_WAITING_BYTES = 1024 * 1024;
/** The bytes that are counted for each waiting injected message, in addition to its size. */
const INJECTION_OVERHEAD = 256;
/** The extra bytes that are counted for a postponed packet, because the details for observers are kept with it. */
const POSTPONED_OVERHEAD = 512;

/**
 * Bounds the data that waits for a link's receiver. That data has three sources, and each is limited differently:
 * - Relayed packets: the link is held until the receiver catches up.
 * - Replies that the proxy generates: the reverse link is held, because it carries the packets that cause them.
 * - Messages that handlers inject: further ones are refused.
 */
export class BackPressure {
  /** The memory used by generated packets that have not reached the outbox yet. See `isPostponing`. */
  postponedBytes = 0;
  private unreadReplyBytes = 0;
  private unreadInjectedBytes = 0;

  constructor(private readonly link: Link) {}

  get isCongested(): boolean {
    return this.link.outbox.isCongested || this.isPostponing;
  }

  /** Whether a packet generated now would have to wait, behind an intercepted packet or a streamed one. */
  get isPostponing(): boolean {
    return this.link.holds.has(Hold.intercept) || this.isMidPacket;
  }

  /** Whether a streamed packet is partly sent. Generated packets must wait until it ends. */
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

  /** Counts a reply that the proxy has generated for the receiver. */
  afterReply(size: number): void {
    if (!this.isCongested) return;
    const cost = this.isPostponing ? size + POSTPONED_OVERHEAD : size;
    if (this.isPostponing) this.postponedBytes += cost;
    this.unreadReplyBytes += cost;
    if (this.unreadReplyBytes > MAX_UNREAD_REPLY_BYTES) this.link.reverse.holds.add(Hold.replies);
  }

  /** Called when the last packet that `intercept` delayed has left its queue. */
  afterIntercept(): void {
    if (!this.isMidPacket) this.postponedBytes = 0;
    this.afterFlush();
    this.removeHold(Hold.intercept, !this.link.outbox.isCongested);
  }

  /** Called when a streamed packet has ended. This link has no hold to remove, but the reverse link may have one. */
  afterStream(): void {
    if (!this.isPostponing) this.postponedBytes = 0;
    this.removeHold(0, !this.isCongested);
  }

  /** Called when the receiver has caught up, or has closed. */
  relieve(): void {
    this.removeHold(Hold.receiver, !this.link.holds.has(Hold.intercept));
  }

  /**
   * Removes `hold`. If nothing is waiting for the receiver any more, also lifts the limits on replies and injection.
   */
  private removeHold(hold: number, isDrained: boolean): void {
    const hasCaughtUp = isDrained && !this.isMidPacket;
    if (hasCaughtUp) this.unreadReplyBytes = this.unreadInjectedBytes = 0;
    this.link.holds.remove(hold);
    if (hasCaughtUp) this.link.reverse.holds.remove(Hold.replies);
  }
}
