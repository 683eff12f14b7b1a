import type { Writable } from 'node:stream';

/** Characters that may wait for the output. Packet lines are dropped beyond the first, and all beyond the second. */
const PACKET_LINE_BACKLOG = 2 * 1024 * 1024;
const MAX_BACKLOG = 4 * 1024 * 1024;
const BATCH_SIZE = 32 * 1024;
/** A write for each turn of the event loop would cost as much as the relaying. */
const BATCH_TIME = 5;

/** Where log lines go. It writes in batches, never waits, and drops lines when the output cannot keep up. */
export class LogSink {
  dropped = 0;
  /** Called when the output has caught up after lines were dropped. */
  onRecovery: ((dropped: number) => void) | undefined;
  private batch = '';
  private reported = 0;
  private isHeld = true;
  private timer: NodeJS.Timeout | undefined;

  /** `format` is given whole lines of JSON. */
  constructor(
    private readonly output: Writable,
    private readonly format: (lines: string) => string,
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
    return this.sheds(PACKET_LINE_BACKLOG);
  }

  write(json: string): void {
    if (this.sheds(MAX_BACKLOG)) return;
    this.batch += json;
    // Not only by the timer: one turn's burst would look like a slow output.
    if (this.batch.length >= BATCH_SIZE) this.writeBatch();
    else this.schedule();
  }

  /** Resolves once all lines have been written. */
  flush(): Promise<void> {
    this.writeBatch();
    return new Promise((resolve) => {
      this.output.write('', () => {
        resolve();
      });
    });
  }

  /** For the process's last moment. An output that is behind would get it out of order, if at all. */
  writeLast(writeNow: (text: string) => unknown): void {
    if (this.isHeld || this.batch === '' || this.output.writableLength > 0) return;
    try {
      writeNow(this.format(this.batch));
    } catch {
      // The reader has gone, or takes no more.
    }
  }

  private sheds(backlog: number): boolean {
    if (this.batch.length + this.output.writableLength < backlog) return false;
    this.dropped++;
    return true;
  }

  private schedule(): void {
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      this.writeBatch();
    }, BATCH_TIME);
  }

  private writeBatch(): void {
    const { batch } = this;
    if (this.isHeld || batch === '') return;
    this.batch = '';
    this.output.write(this.format(batch), (error) => {
      if (error) this.dropped += batch.split('\n').length - 1;
      else this.reportDrops();
    });
  }

  private reportDrops(): void {
    const count = this.dropped - this.reported;
    if (count === 0 || this.output.writableLength > 0) return;
    this.reported = this.dropped;
    this.onRecovery?.(count);
  }
}
