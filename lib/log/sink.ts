import type { Writable } from 'node:stream';

/**
 * Limits on the characters waiting to be written. Above the first, packet lines are dropped; above the second, all
 * lines.
 */
const PACKET_LINE_BACKLOG = 2 * 1024 * 1024;
const MAX_BACKLOG = 4 * 1024 * 1024;
const BATCH_SIZE = 32 * 1024;
/**
 * Lines are batched for this many milliseconds. One write per event loop iteration would cost as much as relaying does.
 */
const BATCH_TIME = 5;

/** The logger's destination. It writes in batches, never blocks, and drops lines when the output cannot keep up. */
export class LogSink {
  dropped = 0;
  /** Called when the output has caught up after lines were dropped. */
  onRecovery: ((dropped: number) => void) | undefined;
  private batch = '';
  private reportedDrops = 0;
  private isHeld = true;
  private timer: NodeJS.Timeout | undefined;

  /** `format` is given whole lines of JSON. */
  constructor(
    private readonly output: Writable,
    private readonly format: (lines: string) => string,
  ) {
    // A closed pipe must not crash the proxy. The callback of each failed write counts its lines as dropped.
    output.on('error', () => undefined);
  }

  /**
   * Starts the output; lines are buffered until this is called. What `writeFirst` logs goes before the buffered lines,
   * so that the log begins with the `listening` line.
   */
  open(writeFirst: () => void): void {
    const held = this.batch;
    this.batch = '';
    writeFirst();
    this.batch += held;
    this.isHeld = false;
    this.schedule();
  }

  /** Whether to drop the next packet line, which is then counted. Call it first, to avoid building a line in vain. */
  shedsPacketLine(): boolean {
    return this.dropIfBacklogged(PACKET_LINE_BACKLOG);
  }

  write(json: string): void {
    if (this.dropIfBacklogged(MAX_BACKLOG)) return;
    this.batch += json;
    // A full batch is written at once. Otherwise a burst within one tick would exceed the backlog and lose lines.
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

  /**
   * Writes the pending batch synchronously, when the process exits. It is skipped if the output still has queued data,
   * because the lines would then arrive out of order, if at all.
   */
  writeOnExit(writeNow: (text: string) => unknown): void {
    if (this.isHeld || this.batch === '' || this.output.writableLength > 0) return;
    try {
      writeNow(this.format(this.batch));
    } catch {
      // The output is closed or full, and there is no time left to retry.
    }
  }

  private dropIfBacklogged(backlog: number): boolean {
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
    const count = this.dropped - this.reportedDrops;
    if (count === 0 || this.output.writableLength > 0) return;
    this.reportedDrops = this.dropped;
    this.onRecovery?.(count);
  }
}
