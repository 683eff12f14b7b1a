import { Hold } from './holds.js';
import type { Link } from './link.js';

const MAX_UNREAD_REPLY_BYTES = 64 * 1024;

/** Holds up whoever causes the packets that a link's receiver is slow to take. */
export class BackPressure {
  private unreadReplyBytes = 0;

  constructor(private readonly link: Link) {}

  get isCongested(): boolean {
    return this.link.outbox.isCongested;
  }

  afterFlush(): void {
    if (this.isCongested) this.link.holds.add(Hold.receiver);
  }

  /** The proxy has answered the receiver, whose own packets come over the reverse link. */
  afterReply(size: number): void {
    if (!this.isCongested) return;
    this.unreadReplyBytes += size;
    if (this.unreadReplyBytes > MAX_UNREAD_REPLY_BYTES) this.link.reverse.holds.add(Hold.replies);
  }

  /** The receiver has taken all. */
  relieve(): void {
    this.unreadReplyBytes = 0;
    this.link.holds.remove(Hold.receiver);
    this.link.reverse.holds.remove(Hold.replies);
  }
}
