import type { ByteStream } from '../../transport/byte-stream.js';
import { NO_BYTES } from '../../wire/frame.js';
import { compacted, retainedBy } from '../../wire/retained.js';
import type { Link } from './link.js';

/**
 * Parts of at least this average size are written with one vectored write (writev). Smaller ones are first copied into
 * one buffer. Always copying makes a pipelined message cost 2.5 times the CPU.
 */
const MIN_VECTORED_PART_SIZE = 4096;
/**
 * The receiver counts as congested at this many unwritten bytes. The stream's own high-water mark is not used, because
 * it differs between Node versions.
 */
const CONGESTED_SIZE = 16 * 1024;

/** The writing end of a link. It collects outgoing packets, so that all packets from one read leave in one write. */
export class Outbox {
  stream: ByteStream | undefined;
  /** When packets were last flushed, by `performance.now()`. */
  lastWrite = 0;
  /** The completed runs that are waiting for the next flush. */
  private parts: Buffer[] | undefined;
  // Packets that are adjacent in one buffer form a "run", which is written as one slice without copying. Without runs,
  // a pipelined message costs 1.8 times the CPU.
  private run = NO_BYTES;
  private runStart = 0;
  private runEnd = 0;
  // While the receiver is slow, small writes are copied into this buffer. In the stream's queue, each would be a
  // separate object, and would keep alive the whole read buffer that it came from.
  private joined = NO_BYTES;
  private joinedLength = 0;
  /** The number of writes whose callback is pending. Only writes that may congest the receiver have a callback. */
  private pendingWrites = 0;
  /** The memory kept alive by writes that the stream has not finished. */
  private writeMemory = 0;

  constructor(private readonly link: Link) {}

  get unwritten(): number {
    return (this.stream?.writableLength ?? 0) + this.joinedLength;
  }

  get isCongested(): boolean {
    // A closed stream may never call back.
    return this.pendingWrites > 0 && this.unwritten >= CONGESTED_SIZE && this.stream?.writable === true;
  }

  get retainedBytes(): number {
    return (this.stream?.writableLength ? this.writeMemory : 0) + this.joined.length;
  }

  attach(stream: ByteStream): void {
    this.stream = stream;
  }

  /** Adds a packet. For the head of a streamed packet, `rest` is how many bytes will follow through `addPiece`. */
  add(buffer: Buffer, start: number, end: number, rest = 0): void {
    this.stream?.announce?.(end - start + rest);
    this.addPiece(buffer, start, end);
  }

  addPiece(buffer: Buffer, start: number, end: number): void {
    if (buffer !== this.run || start !== this.runEnd) {
      if (this.run !== NO_BYTES) (this.parts ??= []).push(this.takeRun());
      this.run = buffer;
      this.runStart = start;
    }
    this.runEnd = end;
  }

  flush(): void {
    if (this.run === NO_BYTES) return;
    const { parts = [], stream } = this;
    parts.push(this.takeRun());
    this.parts = undefined;
    if (!stream?.writable) return;
    this.lastWrite = performance.now();
    let size = 0;
    for (const { length } of parts) size += length;
    if (this.pendingWrites > 0 && size < CONGESTED_SIZE) {
      this.join(parts, size);
      return;
    }
    this.writeJoined();
    const isVectored = parts.length === 1 || size >= parts.length * MIN_VECTORED_PART_SIZE;
    this.write(stream, isVectored ? parts : [Buffer.concat(parts, size)], size);
  }

  /** Flushes, then ends the writable side of the stream. */
  end(): void {
    this.flush();
    this.writeJoined();
    if (this.stream?.writable) this.stream.end();
  }

  /** Flushes, then resets the connection once everything is written. */
  reset(): void {
    this.flush();
    this.writeJoined();
    const { stream } = this;
    const reset = (): void => {
      if (stream?.reset) stream.reset();
      else stream?.destroy();
    };
    if (stream?.writable && stream.writableLength > 0) stream.write(NO_BYTES, reset);
    else reset();
  }

  private write(stream: ByteStream, parts: Buffer[], size: number): void {
    const isQueued = stream.writableLength > 0;
    const written = isQueued ? parts.map(compacted) : parts;
    // A callback costs a tick, and a small write to an idle socket does not need one.
    const callback = isQueued || size >= CONGESTED_SIZE ? this.afterWrite.bind(this) : undefined;
    if (callback) this.pendingWrites++;
    const hasSeveralParts = written.length > 1;
    if (hasSeveralParts) stream.cork();
    let partsLeft = written.length;
    for (const part of written) stream.write(part, --partsLeft === 0 ? callback : undefined);
    if (hasSeveralParts) stream.uncork();
    if (stream.writableLength > 0) this.writeMemory = (isQueued ? this.writeMemory : 0) + retainedBy(written);
  }

  private afterWrite(): void {
    if (--this.pendingWrites > 0) return;
    this.writeJoined();
    if (!this.isCongested) this.link.pressure.relieve();
  }

  private join(parts: readonly Buffer[], size: number): void {
    const needed = this.joinedLength + size;
    if (needed > this.joined.length) {
      const grown = Buffer.allocUnsafeSlow(Math.ceil(needed * 1.25));
      this.joined.copy(grown, 0, 0, this.joinedLength);
      this.joined = grown;
    }
    for (const part of parts) this.joinedLength += part.copy(this.joined, this.joinedLength);
  }

  private writeJoined(): void {
    const { stream, joined, joinedLength } = this;
    if (joinedLength === 0) return;
    this.joined = NO_BYTES;
    this.joinedLength = 0;
    if (stream?.writable) this.write(stream, [joined.subarray(0, joinedLength)], joinedLength);
  }

  private takeRun(): Buffer {
    const { run, runStart, runEnd } = this;
    this.run = NO_BYTES;
    return runEnd - runStart === run.length ? run : run.subarray(runStart, runEnd);
  }
}
