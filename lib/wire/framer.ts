import { type Frame, frameOf, MAX_HEADER_SIZE, NO_BYTES, WireError } from './frame.js';
import { compacted, retainedBy } from './retained.js';

/** The initial buffer size for a packet that spans chunks, unless the packet is smaller. */
const FIRST_ALLOCATION = 1024;
const BACKLOG_LIMITS = { bytes: 64 * 1024, chunks: 64 };

/** Thrown when the byte stream can no longer be split into packets. */
export class FramingError extends WireError {
  /** The offending bytes. */
  readonly header: Frame;

  constructor(message: string, header: Buffer) {
    super(message);
    this.header = frameOf(header);
  }
}

/**
 * Throws if the bytes start with the reserved packet type 0, as a stray line ending does. The next byte would be
 * read as a length and swallow the packets that follow. The empty packet `00 00` swallows nothing, so it is let
 * through for the receiver to refuse.
 */
export function checkNotStray(buffer: Buffer, start: number, end: number): void {
  const first = buffer[start] ?? 0;
  if (end > start && first >> 4 === 0 && (first !== 0 || (end > start + 1 && buffer[start + 1] !== 0)))
    throw new FramingError('its type is 0, which is reserved', buffer.subarray(start, start + 1));
}

/**
 * Splits a byte stream into packets. Call `push()` with each chunk, then `next()` until it returns false. After
 * `next()` returns true, the framer itself is the Frame of that packet, so nothing is allocated per packet. A
 * packet that lies within one chunk is never copied.
 *
 * `next()` stops at a packet that is over its limit. The caller can raise the limit, or stream the packet with
 * `peek()` and `nextPiece()`.
 */
export class Framer implements Frame {
  buffer = NO_BYTES;
  start = 0;
  body = 0;
  end = 0;
  /** The size that the next packet declares, if `next()` stopped because it is over the limit; else 0. */
  oversize = 0;

  /** The chunk being parsed. Chunks that arrive before it is used up wait in `queued`. */
  private chunk = NO_BYTES;
  private offset = 0;
  private readonly queued: Buffer[] = [];
  /** Collects a packet that spans chunks. It grows with the bytes that arrive, not with the declared length. */
  private partial = NO_BYTES;
  private partialLength = 0;
  private headerSize = 0;
  /** The bytes of a streamed packet that `nextPiece()` has yet to return. */
  private streamedBytesLeft = 0;

  /** Whether there are bytes that `next()` has not parsed yet. */
  get hasBacklog(): boolean {
    return this.offset < this.chunk.length || this.queued.length > 0;
  }

  get backlog(): number {
    return this.queued.reduce((sum, { length }) => sum + length, this.chunk.length - this.offset);
  }

  /** Reading ahead a little is useful, because a socket that is reset loses whatever was not yet read from it. */
  get isBacklogFull(): boolean {
    return this.backlog >= BACKLOG_LIMITS.bytes || this.queued.length >= BACKLOG_LIMITS.chunks;
  }

  /** The memory kept alive by the current packet, the partial packet and the backlog. */
  get retainedBytes(): number {
    return retainedBy([this.partial, this.buffer, this.chunk, ...this.queued]);
  }

  get isMidPacket(): boolean {
    return this.partialLength > 0 || this.streamedBytesLeft > 0;
  }

  /** The number of bytes collected so far of a packet that spans chunks. */
  get gathered(): number {
    return this.partialLength;
  }

  /** The type code of the packet at which `next()` stopped, if its first byte has arrived. */
  get nextCode(): number | undefined {
    const first = this.partialLength > 0 ? this.partial[0] : this.chunk[this.offset];
    return first === undefined ? undefined : first >> 4;
  }

  /** The start of the packet at which `next()` stopped: what has arrived of it, up to 1 KiB. */
  get unfinished(): Frame {
    const { partial, partialLength, chunk, offset } = this;
    return frameOf(
      (partialLength > 0 ? partial.subarray(0, partialLength) : chunk.subarray(offset)).subarray(
        0,
        Math.min(FIRST_ALLOCATION, this.oversize || Infinity),
      ),
    );
  }

  push(chunk: Buffer): void {
    if (this.hasBacklog) {
      this.queued.push(compacted(chunk));
    } else {
      this.chunk = chunk;
      this.offset = 0;
    }
  }

  /** Puts whole packets back in front of the unread bytes. */
  unshift(packets: Buffer): void {
    this.queued.unshift(this.partial.subarray(0, this.partialLength), this.chunk.subarray(this.offset));
    this.chunk = packets;
    this.offset = 0;
    this.dropPartial();
  }

  /** Advances to the next packet. Returns false if it is incomplete, or larger than `limit` (see `oversize`). */
  next(limit: number): boolean {
    const { chunk, offset } = this;
    if (this.partialLength === 0) {
      const size = this.measure(chunk, offset, chunk.length);
      if (size > 0 && size <= limit && offset + size <= chunk.length) {
        this.offset = offset + size;
        return this.setFrame(chunk, offset, size);
      }
      if (size > limit && this.nextCode !== 0) {
        this.oversize = size;
        return false;
      }
    }
    return this.nextAcrossChunks(limit);
  }

  /**
   * Sets the Frame to at least the first `count` bytes of an oversize packet, which must be longer than `count`.
   * Returns false if they have not all arrived.
   */
  peek(count: number): boolean {
    while (this.partialLength < count) {
      if (this.offset < this.chunk.length) this.gather(count);
      else if (!this.nextChunk()) return false;
    }
    this.measure(this.partial, 0, this.partialLength);
    return this.setFrame(this.partial, 0, this.partialLength);
  }

  /**
   * Returns the next bytes of the packet after its peeked start, without copying. `size` is the whole packet's
   * size.
   */
  nextPiece(size: number): Buffer | undefined {
    if (this.partialLength > 0) {
      this.streamedBytesLeft = size - this.partialLength;
      this.dropPartial();
    }
    while (this.offset === this.chunk.length) if (!this.nextChunk()) return undefined;
    const piece = this.chunk.subarray(this.offset, this.offset + this.streamedBytesLeft);
    this.offset += piece.length;
    this.streamedBytesLeft -= piece.length;
    return piece;
  }

  /** Enlarges the buffer for a packet that spans chunks. */
  grow(capacity: number): void {
    if (capacity <= this.partial.length) return;
    const grown = Buffer.allocUnsafe(capacity);
    this.partial.copy(grown, 0, 0, this.partialLength);
    this.partial = grown;
  }

  /** Releases the unused part of that buffer. */
  shrink(): void {
    if (this.partialLength > 0) this.partial = compacted(this.partial.subarray(0, this.partialLength));
  }

  clear(): void {
    this.buffer = this.chunk = NO_BYTES;
    this.offset = this.queued.length = 0;
    this.dropPartial();
  }

  private nextAcrossChunks(limit: number): boolean {
    this.oversize = 0;
    for (;;) {
      checkNotStray(this.partial, 0, this.partialLength);
      const size = this.measure(this.partial, 0, this.partialLength);
      if (size > limit) {
        this.oversize = size;
        return false;
      }
      if (size > 0 && size === this.partialLength) {
        const packet = this.partial;
        this.dropPartial();
        return this.setFrame(packet, 0, size);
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

  /** Copies bytes into the partial packet: one at a time while `size` is 0 (unknown), then up to `size`. */
  private gather(size: number): void {
    const wanted = size === 0 ? 1 : size - this.partialLength;
    const count = Math.min(wanted, this.chunk.length - this.offset);
    const needed = this.partialLength + count;
    if (needed > this.partial.length)
      this.grow(size === 0 ? MAX_HEADER_SIZE : Math.min(size, Math.max(FIRST_ALLOCATION, needed * 4)));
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
      if (index === MAX_HEADER_SIZE - 1)
        throw new FramingError(
          'its length takes more than four bytes',
          buffer.subarray(start, start + MAX_HEADER_SIZE),
        );
    }
    return 0;
  }

  private setFrame(buffer: Buffer, start: number, size: number): true {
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
