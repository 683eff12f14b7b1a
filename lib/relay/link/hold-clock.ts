/**
 * Measures how long each packet has waited unrouted because `intercept` held those before it. The clock runs only
 * while one is held, and each read is stamped with its time.
 */
export class HoldClock {
  private elapsed = 0;
  private runningSince: number | undefined;
  private bytesRead = 0;
  /** The reads that the framer has not finished, oldest first. `end` is a position in the stream. */
  private readonly reads: { readonly end: number; readonly time: number }[] = [];

  constructor(private readonly framer: { readonly backlog: number }) {}

  get now(): number {
    return this.elapsed + (this.runningSince === undefined ? 0 : performance.now() - this.runningSince);
  }

  start(): void {
    this.runningSince = performance.now();
  }

  stop(): void {
    this.elapsed = this.now;
    this.runningSince = undefined;
  }

  /** Call once the read is in the framer. */
  noteRead(size: number): void {
    this.bytesRead += size;
    this.reads.push({ end: this.bytesRead, time: this.now });
    this.forgetFinishedReads();
  }

  /** When the last byte of the framer's current packet was read. */
  arrivalOfPacket(): number {
    this.forgetFinishedReads();
    return this.reads[0]?.time ?? this.now;
  }

  private forgetFinishedReads(): void {
    const { reads } = this;
    if (reads.length < 2) return;
    const position = this.bytesRead - this.framer.backlog;
    while ((reads[0]?.end ?? Infinity) < position) reads.shift();
  }
}
