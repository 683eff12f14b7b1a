import { type Holder, type Holding, LARGE } from '../../memory/budget.js';
import { Hold } from './flow-control.js';
import type { Link } from './link.js';

/** Behind a congested receiver, a link stops reading once it retains this much, since the next read adds up to 64 KiB. */
const MAX_RETAINED_WHEN_CONGESTED = 32 * 1024;

/** A packet counts from its first 32 KiB, or a waiter would hold a second read too. */
function holdsLarge({ large }: Link): boolean {
  return (large?.heldWhole ?? 0) > LARGE / 2;
}

/** Tells the budget what a link holds, and has the link read on only if it can use more, and may have it. */
export function paceReading(link: Link): void {
  if (!link.share && holdsLarge(link)) link.share = new BudgetShare(link);
  if (link.share && !link.share.update()) link.share = undefined;
  const { inbox, packet, holds, large, share } = link;
  if (inbox.state !== 'open') return;
  if (holds.isEmpty && !share?.isWaiting) {
    inbox.resume();
  } else if (large ?? share) {
    // A backlog is of no use to a large packet, and a thousand of them are much memory.
    inbox.stream?.pause();
  } else if (holds.has(Hold.receiver) && link.retainedBytes >= MAX_RETAINED_WHEN_CONGESTED) {
    inbox.stream?.pause();
    packet.shrink();
  } else if (holds.has(Hold.intercept) && !packet.isBacklogFull) {
    // A packet's delay runs from when it is read.
    inbox.resume();
  }
}

/** What one link holds whole: a large packet from its first bytes until it is written. */
export class BudgetShare implements Holder {
  isWaiting = false;

  constructor(private readonly link: Link) {}

  holding(): Holding {
    const { large, inbox, outbox, packet, holds } = this.link;
    const unwritten = outbox.stream?.destroyed ? 0 : (outbox.stream?.writableLength ?? 0);
    const unread = packet.backlog;
    const whole = large?.heldWhole ?? 0;
    return {
      // A packet that was passed on is the one that is unwritten.
      held: unread + (large?.lacking ? whole + unwritten : Math.max(whole, unwritten)),
      lacking: inbox.state === 'open' ? Math.max((large?.lacking ?? 0) - unread, 0) : 0,
      progress: unread + whole - (outbox.stream?.unsent?.() ?? unwritten),
      awaits: holds.has(Hold.gate | Hold.rate) ? 'gate' : holds.isEmpty ? 'sender' : 'receiver',
    };
  }

  /** Returns false once it holds nothing large, and has left the budget. */
  update(): boolean {
    const isOver = !holdsLarge(this.link) && this.holding().held <= LARGE;
    if (isOver) this.release();
    else this.isWaiting = !this.link.budget.mayRead(this);
    return !isOver;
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
