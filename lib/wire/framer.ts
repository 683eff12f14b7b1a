import { type Frame, NO_BYTES, WireError } from './frame.js';

const MAX_HEADER_SIZE = 5;
const FIRST_ALLOCATION = 1024;
const BACKLOG_LIMITS = { bytes: 64 * 1024, chunks: 64 };

/** The stream cannot be cut into packets at all. */
export class FramingError extends WireError {}

/**
 * Cuts a byte stream into whole packets. After `next()` returns true, the framer is that packet's Frame.
 * A packet that lies within one chunk is never copied.
 */
export class Framer implements Frame {
  buffer = NO_BYTES;
  start = 0;
  body = 0;
  end = 0;
  /** The size that the next packet declares, if `next()` stopped because it is over the limit; else 0. */
  oversize = 0;

  private chunk = NO_BYTES;
  private offset = 0;
  private readonly queued: Buffer[] = [];
  /** A packet that spans chunks. It grows with the bytes that arrive, not with the length declared. */
  private partial = NO_BYTES;
  private partialLength = 0;
  private headerSize = 0;

  /** Whether bytes wait that `next()` has not looked at. */
  get hasBacklog(): boolean {
    return this.offset < this.chunk.length || this.queued.length > 0;
  }

  /** Some backlog is welcome: when a socket is reset, what was not read from it is lost. */
  get isBacklogFull(): boolean {
    const bytes = this.queued.reduce((sum, { length }) => sum + length, this.chunk.length - this.offset);
    return bytes >= BACKLOG_LIMITS.bytes || this.queued.length >= BACKLOG_LIMITS.chunks;
  }

  get isMidPacket(): boolean {
    return this.partialLength > 0;
  }

  push(chunk: Buffer): void {
    if (this.hasBacklog) {
      this.queued.push(chunk);
    } else {
      this.chunk = chunk;
      this.offset = 0;
    }
  }

  /** Puts whole packets back in front of all that is unread. */
  unshift(packets: Buffer): void {
    this.queued.unshift(this.partial.subarray(0, this.partialLength), this.chunk.subarray(this.offset));
    this.chunk = packets;
    this.offset = 0;
    this.dropPartial();
  }

  next(limit: number): boolean {
    const { chunk, offset } = this;
    if (this.partialLength === 0) {
      const size = this.measure(chunk, offset, chunk.length);
      if (size > 0 && size <= limit && offset + size <= chunk.length) {
        this.offset = offset + size;
        return this.found(chunk, offset, size);
      }
    }
    return this.nextAcrossChunks(limit);
  }

  clear(): void {
    this.buffer = this.chunk = NO_BYTES;
    this.offset = this.queued.length = 0;
    this.dropPartial();
  }

  private nextAcrossChunks(limit: number): boolean {
    this.oversize = 0;
    for (;;) {
      const size = this.measure(this.partial, 0, this.partialLength);
      if (size > limit) {
        this.oversize = size;
        return false;
      }
      if (size > 0 && size === this.partialLength) {
        const packet = this.partial;
        this.dropPartial();
        return this.found(packet, 0, size);
      }
      if (this.offset < this.chunk.length) {
        this.gather(size);
      } else if (!this.nextChunk()) {
        return false;
      } else if (this.partialLength === 0 && this.chunk.length > 0) {
        return this.next(limit);
      }
    }
  }

  private nextChunk(): boolean {
    const chunk = this.queued.shift();
    // An idle connection must not keep its last read alive.
    this.buffer = this.chunk = chunk ?? NO_BYTES;
    this.offset = 0;
    return chunk !== undefined;
  }

  /** Moves bytes to the partial packet: one at a time while its size is unknown, then all that belong to it. */
  private gather(size: number): void {
    const wanted = size === 0 ? 1 : size - this.partialLength;
    const count = Math.min(wanted, this.chunk.length - this.offset);
    const needed = this.partialLength + count;
    if (needed > this.partial.length) {
      const capacity = size === 0 ? MAX_HEADER_SIZE : Math.min(size, Math.max(FIRST_ALLOCATION, needed * 4));
      const grown = Buffer.allocUnsafe(capacity);
      this.partial.copy(grown, 0, 0, this.partialLength);
      this.partial = grown;
    }
    this.chunk.copy(this.partial, this.partialLength, this.offset, this.offset + count);
    this.partialLength = needed;
    this.offset += count;
  }

  /** The size of the packet at `start`, or 0 while its fixed header is incomplete. */
  private measure(buffer: Buffer, start: number, available: number): number {
    let remaining = 0;
    for (let index = 1; start + index < available; index++) {
      const byte = buffer[start + index] ?? 0;
      remaining |= (byte & 0x7f) << (7 * (index - 1));
      if (byte < 0x80) {
        this.headerSize = index + 1;
        return index + 1 + remaining;
      }
      if (index === MAX_HEADER_SIZE - 1) throw new FramingError('its length takes more than four bytes');
    }
    return 0;
  }

  private found(buffer: Buffer, start: number, size: number): true {
    this.buffer = buffer;
    this.start = start;
    this.body = start + this.headerSize;
    this.end = start + size;
    return true;
  }

  private dropPartial(): void {
    this.partial = NO_BYTES;
    this.partialLength = 0;
  }
}
