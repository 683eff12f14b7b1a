import { setImmediate as nextLoopIteration } from 'node:timers/promises';

/** The milliseconds of work after which a link yields to the event loop. */
const SLICE_MS = 4;
/** The clock is read only once in this many packets, to keep small packets cheap. */
const PACKETS_PER_CHECK = 64;
/**
 * After `LONG_WORK_MS` of uninterrupted work, a link keeps yielding for `PAUSE_MS`. Yielding once would not be enough,
 * because another client's round trip takes several iterations of the event loop.
 */
const LONG_WORK_MS = 20;
const PAUSE_MS = 3;

/** Limits how long a link runs without yielding to the event loop, so that one busy client cannot delay all others. */
export class TimeSlice {
  private start = 0;
  private packetsUntilCheck = 0;
  /** Whether the link was idle for part of this slice, in which case the elapsed time overstates its work. */
  private hasWaited = false;

  begin(now: number): void {
    this.start = now;
    this.packetsUntilCheck = PACKETS_PER_CHECK;
    this.hasWaited = false;
  }

  noteWait(): void {
    this.hasWaited = true;
  }

  /** Forces a check of the clock after the current packet, because that packet may have been slow to process. */
  checkAfterThisPacket(): void {
    this.packetsUntilCheck = 0;
  }

  /** If the slice is used up, returns a promise that resolves when the next slice begins. */
  yieldIfExpired(): Promise<void> | undefined {
    const elapsed = performance.now() - this.start;
    if (elapsed < SLICE_MS) return undefined;
    return this.yieldUntil(elapsed < LONG_WORK_MS || this.hasWaited ? 0 : this.start + elapsed + PAUSE_MS);
  }

  /** Like `yieldIfExpired`, but reads the clock only once in `PACKETS_PER_CHECK` packets. */
  afterPacket(): Promise<void> | undefined {
    if (--this.packetsUntilCheck > 0) return undefined;
    this.packetsUntilCheck = PACKETS_PER_CHECK;
    return this.yieldIfExpired();
  }

  private async yieldUntil(time: number): Promise<void> {
    do await nextLoopIteration();
    while (performance.now() < time);
    this.begin(performance.now());
  }
}
