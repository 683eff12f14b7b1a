import type { Writable } from 'node:stream';
import { NO_BYTES } from '../wire/frame.js';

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
    return this.stream?.writableNeedDrain ?? false;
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
    parts?.push(last);
    stream.write(parts ? Buffer.concat(parts) : last);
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
