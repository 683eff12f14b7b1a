import type { Writable } from 'node:stream';
import { NO_BYTES } from '../wire/frame.js';

const MIN_GATHERED_SIZE = 4096;

/** Collects whole packets for one receiver, so that those of one read leave in one write. */
export class Outbox {
  stream: Writable | undefined;
  lastWrite = 0;
  private parts: Buffer[] | undefined;
  // Packets that lay next to each other in a read form a run, which is written without a copy.
  private run = NO_BYTES;
  private runStart = 0;
  private runEnd = 0;

  get congested(): boolean {
    // A large write that went through at once still leaves the flag set until the next tick.
    return this.stream !== undefined && this.stream.writableLength > 0 && this.stream.writableNeedDrain;
  }

  add(buffer: Buffer, start: number, end: number): void {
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
    // Few large parts are gathered by the system call; for many small ones, copying is cheaper.
    const size = parts.reduce((sum, { length }) => sum + length, 0);
    stream.cork();
    for (const part of size >= parts.length * MIN_GATHERED_SIZE ? parts : [Buffer.concat(parts, size)])
      stream.write(part);
    stream.uncork();
  }

  /** Flushes, then tells the receiver that no more will come. */
  end(): void {
    this.flush();
    if (this.stream?.writable) this.stream.end();
  }

  private takeRun(): Buffer {
    const { run, runStart, runEnd } = this;
    this.run = NO_BYTES;
    return runEnd - runStart === run.length ? run : run.subarray(runStart, runEnd);
  }
}
