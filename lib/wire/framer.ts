import { type Frame, frameOf, MAX_HEADER_SIZE, NO_BYTES, WireError } from './frame.js';
import { compacted, retainedBy } from './retained.js';

const FIRST_ALLOCATION = 1024;
const BACKLOG_LIMITS = { bytes: 64 * 1024, chunks: 64 };

/** The stream cannot be cut into packets at all. */
export class FramingError extends WireError {
  /** The bytes at fault. */
  readonly header: Frame;

  constructor(message: string, header: Buffer) {
    super(message);
    this.header = frameOf(header);
  }
}

/**
 * Throws at a stray byte such as a line end, whose "length" would swallow all that follows. Of the reserved type 0,
 * only the empty packet swallows nothing, and is the receiver's to refuse.
 */
export function checkNotStray(buffer: Buffer, start: number, end: number): void {
  const first = buffer[start] ?? 0;
  if (end > start && first >> 4 === 0 && (first !== 0 || (end > start + 1 && buffer[start + 1] !== 0)))
    throw new FramingError('its type is 0, which is reserved', buffer.subarray(start, start + 1));
}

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
  /** What is still to come of a packet that is taken in pieces. */
  private owed = 0;

  /** Whether bytes wait that `next()` has not looked at. */
  get hasBacklog(): boolean {
    return this.offset < this.chunk.length || this.queued.length > 0;
  }

  get backlog(): number {
    return this.queued.reduce((sum, { length }) => sum + length, this.chunk.length - this.offset);
  }

  /** Some backlog is welcome: when a socket is reset, what was not read from it is lost. */
  get isBacklogFull(): boolean {
    return this.backlog >= BACKLOG_LIMITS.bytes || this.queued.length >= BACKLOG_LIMITS.chunks;
  }

  /** The memory behind the current packet, the unfinished one and the backlog. */
  get retainedBytes(): number {
    return retainedBy([this.partial, this.buffer, this.chunk, ...this.queued]);
  }

  get isMidPacket(): boolean {
    return this.partialLength > 0 || this.owed > 0;
  }

  /** How much has been copied together of a packet that spans chunks. */
  get gathered(): number {
    return this.partialLength;
  }

  /** The type of the packet that `next()` has stopped at, if any of it has come. */
  get nextCode(): number | undefined {
    const first = this.partialLength > 0 ? this.partial[0] : this.chunk[this.offset];
    return first === undefined ? undefined : first >> 4;
  }

  /** The start of that packet, as far as it has come. */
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
      if (size > limit && this.nextCode !== 0) {
        this.oversize = size;
        return false;
      }
    }
    return this.nextAcrossChunks(limit);
  }

  /** For a packet that is over the limit, and longer than `count`: makes the Frame its first `count` bytes, or more. */
  peek(count: number): boolean {
    while (this.partialLength < count) {
      if (this.offset < this.chunk.length) this.gather(count);
      else if (!this.nextChunk()) return false;
    }
    this.measure(this.partial, 0, this.partialLength);
    return this.found(this.partial, 0, this.partialLength);
  }

  /** What has come of that packet beyond its peeked start. It is not copied. `size` is the whole packet's. */
  nextPiece(size: number): Buffer | undefined {
    if (this.partialLength > 0) {
      this.owed = size - this.partialLength;
      this.dropPartial();
    }
    while (this.offset === this.chunk.length) if (!this.nextChunk()) return undefined;
    const piece = this.chunk.subarray(this.offset, this.offset + this.owed);
    this.offset += piece.length;
    this.owed -= piece.length;
    return piece;
  }

  /** Makes room for a packet that spans chunks. */
  grow(capacity: number): void {
    if (capacity <= this.partial.length) return;
    const grown = Buffer.allocUnsafe(capacity);
    this.partial.copy(grown, 0, 0, this.partialLength);
    this.partial = grown;
  }

  /** Gives back the room that an unfinished packet does not use yet. */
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
