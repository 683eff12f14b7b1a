// Decides when a link reads from its socket. Reading depends on the link's holds and, while it buffers a large packet,
// on the memory budget that all connections share (see memory/budget.ts).

import { type Holder, type Holding, LARGE } from '../../memory/budget.js';
import { Hold } from './flow-control.js';
import type { Link } from './link.js';

/** While its receiver is congested, a link stops reading once it retains this much. One more read can add 64 KiB. */
const MAX_RETAINED_WHEN_CONGESTED = 32 * 1024;

/**
 * A large packet counts against the budget once 32 KiB of it are buffered. With a higher threshold, a link that has to
 * wait for the budget would already hold a second read.
 */
function isBufferingLargePacket({ large }: Link): boolean {
  return (large?.bufferedBytes ?? 0) > LARGE / 2;
}

/**
 * Reports the link's memory use to the budget, then pauses or resumes its socket. If no case below applies, the inbox
 * keeps reading until the framer's backlog is full.
 */
export function paceReading(link: Link): void {
  if (!link.share && isBufferingLargePacket(link)) link.share = new BudgetShare(link);
  if (link.share && !link.share.update()) link.share = undefined;
  const { inbox, packet, holds, large, share } = link;
  if (inbox.state !== 'open') return;
  if (holds.isEmpty && !share?.isWaiting) {
    inbox.resume();
  } else if (large ?? share) {
    // Reading ahead does not help a large packet, and would use a lot of memory across a thousand connections.
    inbox.stream?.pause();
  } else if (holds.has(Hold.receiver) && link.retainedBytes >= MAX_RETAINED_WHEN_CONGESTED) {
    inbox.stream?.pause();
    packet.shrink();
  } else if (holds.has(Hold.intercept) && !packet.isBacklogFull) {
    // Keep reading, because the delay of an intercepted packet is measured from when it was read.
    inbox.resume();
  }
}

/** A link's entry in the budget. It covers a buffered large packet, from its first bytes until it is written out. */
export class BudgetShare implements Holder {
  /** Whether the budget has told the link to stop reading. */
  isWaiting = false;

  constructor(private readonly link: Link) {}

  holding(): Holding {
    const { large, inbox, outbox, packet, holds } = this.link;
    const unwritten = outbox.stream?.destroyed ? 0 : (outbox.stream?.writableLength ?? 0);
    const unread = packet.backlog;
    const buffered = large?.bufferedBytes ?? 0;
    return {
      // A complete packet that was forwarded is the same memory as the unwritten bytes, so it is counted only once.
      held: unread + (large?.missingBytes ? buffered + unwritten : Math.max(buffered, unwritten)),
      lacking: inbox.state === 'open' ? Math.max((large?.missingBytes ?? 0) - unread, 0) : 0,
      progress: unread + buffered - (outbox.stream?.unsent?.() ?? unwritten),
      awaits: holds.has(Hold.gate) ? 'gate' : holds.isEmpty ? 'sender' : 'receiver',
    };
  }

  /** Updates the budget. Returns false if the link no longer holds anything large, and so has left the budget. */
  update(): boolean {
    const isFinished = !isBufferingLargePacket(this.link) && this.holding().held <= LARGE;
    if (isFinished) this.release();
    else this.isWaiting = !this.link.budget.mayRead(this);
    return !isFinished;
  }

  resume(): void {
    this.isWaiting = false;
    this.link.large?.reserve();
    this.link.pump();
  }

  evict(reason: string): void {
    this.link.owner.evict(reason);
  }

  release(): void {
    this.link.budget.release(this);
    this.isWaiting = false;
  }
}
