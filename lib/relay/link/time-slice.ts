import { setImmediate as nextTurn } from 'node:timers/promises';

/** Milliseconds of work after which a link lets others go first. */
const LENGTH = 4;
const PACKETS_PER_LOOK = 64;
/** After this much work at one stretch, it lets them go on for a while, since a round trip takes more than one turn. */
const LONG_WORK = 20;
const REST = 3;

/** A link's share of the event loop: one busy client must not hold up all others. */
export class TimeSlice {
  private start = 0;
  private packetsUntilLook = 0;
  /** Whether some of the time since the start was no work, but a wait. */
  private hasWaited = false;

  begin(now: number): void {
    this.start = now;
    this.packetsUntilLook = PACKETS_PER_LOOK;
    this.hasWaited = false;
  }

  waits(): void {
    this.hasWaited = true;
  }

  /** The present packet may have taken long. */
  checkAfterThisPacket(): void {
    this.packetsUntilLook = 0;
  }

  /** Once the turn is up, a promise of the next one. */
  yieldIfExpired(): Promise<void> | undefined {
    const taken = performance.now() - this.start;
    if (taken < LENGTH) return undefined;
    return this.restUntil(taken < LONG_WORK || this.hasWaited ? 0 : this.start + taken + REST);
  }

  /** The same, but reading the clock only now and then. */
  afterPacket(): Promise<void> | undefined {
    if (--this.packetsUntilLook > 0) return undefined;
    this.packetsUntilLook = PACKETS_PER_LOOK;
    return this.yieldIfExpired();
  }

  private async restUntil(time: number): Promise<void> {
    do await nextTurn();
    while (performance.now() < time);
    this.begin(performance.now());
  }
}
