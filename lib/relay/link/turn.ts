import { setImmediate as nextTurn } from 'node:timers/promises';

/** Milliseconds of work after which a link lets others go first. */
const LENGTH = 4;
const PACKETS_PER_LOOK = 64;

/** A link's share of the event loop: one busy client must not hold up all others. */
export class Turn {
  private start = 0;
  private packetsUntilLook = 0;

  begin(now: number): void {
    this.start = now;
    this.packetsUntilLook = PACKETS_PER_LOOK;
  }

  /** Once the turn is up, a promise of the next one. */
  giveWay(): Promise<void> | undefined {
    if (performance.now() - this.start < LENGTH) return undefined;
    return nextTurn().then(() => void (this.start = performance.now()));
  }

  /** The same, but reading the clock only now and then. */
  afterPacket(): Promise<void> | undefined {
    if (--this.packetsUntilLook > 0) return undefined;
    this.packetsUntilLook = PACKETS_PER_LOOK;
    return this.giveWay();
  }
}
