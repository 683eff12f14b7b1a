import type { Writable } from 'node:stream';

/** Characters that may wait for the output. Packet lines are dropped beyond the first, and all beyond the second. */
const PACKET_LINE_BACKLOG = 2 * 1024 * 1024;
const MAX_BACKLOG = 4 * 1024 * 1024;

/** Where log lines go. It writes in batches, never waits, and drops lines when the output cannot keep up. */
export class LogSink {
  dropped = 0;
  /** Called when the output has caught up after lines were dropped. */
  onRecovery: ((dropped: number) => void) | undefined;
  private batch = '';
  private reported = 0;
  private isWriting = false;
  private isHeld = true;
  private whenIdle: (() => void) | undefined;

  constructor(
    private readonly output: Writable,
    private readonly format: (json: string) => string,
  ) {
    // A reader that has gone away is no reason to stop serving; each failed write counts its lines.
    output.on('error', () => undefined);
  }

  /** Lines are held until now, so that what `writeFirst` logs can open the log. */
  open(writeFirst: () => void): void {
    const held = this.batch;
    this.batch = '';
    writeFirst();
    this.batch += held;
    this.isHeld = false;
    this.schedule();
  }

  /** Asked before a packet line is built, so that dropping one costs nothing. */
  shedsPacketLine(): boolean {
    if (this.batch.length < PACKET_LINE_BACKLOG) return false;
    this.dropped++;
    return true;
  }

  write(json: string): void {
    if (this.batch.length >= MAX_BACKLOG) {
      this.dropped++;
      return;
    }
    this.batch += this.format(json);
    this.schedule();
  }

  /** Resolves once all lines have been written. */
  flush(): Promise<void> {
    return this.isWriting ? new Promise((resolve) => (this.whenIdle = resolve)) : Promise.resolve();
  }

  private schedule(): void {
    if (this.isWriting || this.isHeld) return;
    this.isWriting = true;
    setImmediate(this.writeBatch.bind(this));
  }

  private writeBatch(): void {
    const { batch } = this;
    this.batch = '';
    this.output.write(batch, (error) => {
      this.isWriting = false;
      if (error) this.dropped += batch.split('\n').length - 1;
      else this.reportDrops();
      if (this.batch === '') this.whenIdle?.();
      else this.schedule();
    });
  }

  private reportDrops(): void {
    const count = this.dropped - this.reported;
    if (count === 0 || this.batch.length >= MAX_BACKLOG) return;
    this.reported = this.dropped;
    this.onRecovery?.(count);
  }
}
