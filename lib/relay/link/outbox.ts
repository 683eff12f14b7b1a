import type { ByteStream } from '../../transport/byte-stream.js';
import { NO_BYTES } from '../../wire/frame.js';

/**
 * Few large parts are gathered by the system call, and many small ones copied together. Copying all makes a
 * pipelined message cost 2.5 times the CPU.
 */
const MIN_GATHERED_SIZE = 4096;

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

  get isCongested(): boolean {
    // A large write that went through at once still leaves the flag set until the next tick.
    return this.stream !== undefined && this.stream.writableLength > 0 && this.stream.writableNeedDrain;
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
    const last = this.takeRun();
    const { parts, stream } = this;
    this.parts = undefined;
    if (!stream?.writable) return;
    this.lastWrite = performance.now();
    if (!parts) {
      stream.write(last);
      return;
    }
    parts.push(last);
    const size = parts.reduce((sum, { length }) => sum + length, 0);
    const isGathered = size >= parts.length * MIN_GATHERED_SIZE;
    stream.cork();
    for (const part of isGathered ? parts : [Buffer.concat(parts, size)]) stream.write(part);
    stream.uncork();
  }

  /** Flushes, then tells the receiver that no more will come. */
  end(): void {
    this.flush();
    if (this.stream?.writable) this.stream.end();
  }

  /** Flushes, and resets the connection once that is written. */
  reset(): void {
    this.flush();
    const { stream } = this;
    const reset = (): void => {
      if (stream?.reset) stream.reset();
      else stream?.destroy();
    };
    if (stream?.writable && stream.writableLength > 0) stream.write(NO_BYTES, reset);
    else reset();
  }

  private takeRun(): Buffer {
    const { run, runStart, runEnd } = this;
    this.run = NO_BYTES;
    return runEnd - runStart === run.length ? run : run.subarray(runStart, runEnd);
  }
}
