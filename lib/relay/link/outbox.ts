import type { ByteStream } from '../../transport/byte-stream.js';
import { NO_BYTES } from '../../wire/frame.js';
import { compacted, retainedBy } from '../../wire/retained.js';
import type { Link } from './link.js';

/**
 * Few large parts are gathered by the system call, and many small ones copied together. Copying all makes a
 * pipelined message cost 2.5 times the CPU.
 */
const MIN_GATHERED_SIZE = 4096;
/** The receiver is congested from this many unwritten bytes. A stream's own limit differs between Node versions. */
const CONGESTED_SIZE = 16 * 1024;

/** Collects packets for one receiver, so that those of one read leave in one write. */
export class Outbox {
  stream: ByteStream | undefined;
  lastWrite = 0;
  private parts: Buffer[] | undefined;
  // Packets that lay next to each other in a read form a run, which is written without a copy. Without runs, a
  // pipelined message costs 1.8 times the CPU.
  private run = NO_BYTES;
  private runStart = 0;
  private runEnd = 0;
  // Small writes for a slow receiver are joined here. In the stream's queue, each would be an object of its own, and
  // would keep alive the read that it came from.
  private joined = NO_BYTES;
  private joinedLength = 0;
  /** How many writes have yet to call back. Only those that may leave the receiver congested ask for that. */
  private awaitedWrites = 0;
  /** The memory behind the writes that the stream has not finished. */
  private writeMemory = 0;

  /** `relieve` is called when the receiver has caught up. */
  constructor(private readonly link: Link) {}

  get unwritten(): number {
    return (this.stream?.writableLength ?? 0) + this.joinedLength;
  }

  get isCongested(): boolean {
    // A closed stream may never call back.
    return this.awaitedWrites > 0 && this.unwritten >= CONGESTED_SIZE && this.stream?.writable === true;
  }

  get retainedBytes(): number {
    return (this.stream?.writableLength ? this.writeMemory : 0) + this.joined.length;
  }

  attach(stream: ByteStream): void {
    this.stream = stream;
  }

  /** Adds a packet, or the start of one whose other `rest` bytes follow through `addPiece`. */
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
    if (this.awaitedWrites > 0 && size < CONGESTED_SIZE) {
      this.join(parts, size);
      return;
    }
    this.writeJoined();
    const isGathered = parts.length === 1 || size >= parts.length * MIN_GATHERED_SIZE;
    this.write(stream, isGathered ? parts : [Buffer.concat(parts, size)], size);
  }

  /** Flushes, then tells the receiver that no more will come. */
  end(): void {
    this.flush();
    this.writeJoined();
    if (this.stream?.writable) this.stream.end();
  }

  /** Flushes, and resets the connection once that is written. */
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
    // A callback costs a tick, which a small write to an idle socket can do without.
    const callback = isQueued || size >= CONGESTED_SIZE ? this.afterWrite.bind(this) : undefined;
    if (callback) this.awaitedWrites++;
    const isSeveral = written.length > 1;
    if (isSeveral) stream.cork();
    let left = written.length;
    for (const part of written) stream.write(part, --left === 0 ? callback : undefined);
    if (isSeveral) stream.uncork();
    if (stream.writableLength > 0) this.writeMemory = (isQueued ? this.writeMemory : 0) + retainedBy(written);
  }

  private afterWrite(): void {
    if (--this.awaitedWrites > 0) return;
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
