// One bound on what all connections together hold of large packets and HTTP bodies.
//
// It counts the bytes that have arrived, so to declare much takes nothing from anyone. A holder reads on only while
// all that it still lacks would fit, so that some holder can always finish. And once the budget is crowded, its room
// is promised to a few at a time, or all would be half done together.

/** Up to this size, a connection holds what it likes. */
export const LARGE = 64 * 1024;

const CROWDED_SHARE = 1 / 4;
const SPARED_SHARE = 1 / 16;
const REVIEW_INTERVAL = 500;
/** Less than this is no progress. */
const STRIDE = 16 * 1024;
/** How long a holder may go without progress while others wait. System buffers hide a slow receiver's for a while. */
const PATIENCE = { sender: 10_000, receiver: 20_000 };
/** Room stays set aside only for a holder that is on course to fill it in this time, as seen over each period. */
const PROMISE = { time: 300_000, period: 1000 };

export interface Holding {
  readonly held: number;
  /** What must still be read before any of it can be let go. */
  readonly lacking: number;
  /** A count of bytes that moves, either way, as it gets on. */
  readonly gauge: number;
  /** Whom it waits for. A gate has a timeout of its own. */
  readonly awaits: 'sender' | 'receiver' | 'gate';
}

export interface Holder {
  holding(): Holding;
  /** It may read again. */
  resume(): void;
  /** It must let go of all that it holds. */
  evict(reason: string): void;
}

export interface Buffered {
  readonly bytes: number;
  readonly limit: number;
  readonly holders: number;
  readonly waiters: number;
}

/** `free` may read once more. `promised` may read to its end, and the room for that is set aside. */
type Standing = 'free' | 'promised' | 'waiting';

class Claim {
  standing: Standing = 'waiting';
  /** Until it is let in, it has no more than any connection may have, and that is not counted. */
  isLetIn = false;
  /** Whether it fell behind its last promise. */
  isSlow = false;
  /** Its parts of the budget's sums. */
  bytes = 0;
  committed = 0;
  private movedAt = performance.now();
  private mark = 0;
  /** When its standing, or the period of its promise, began, and what it then lacked. */
  private since = { time: performance.now(), lacking: 0 };

  constructor(
    readonly holder: Holder,
    public holding: Holding,
  ) {}

  /** The room that it needs to finish, beyond what it has. */
  get need(): number {
    return this.holding.held + this.holding.lacking - this.committed;
  }

  get idleTime(): number {
    return performance.now() - this.movedAt;
  }

  note(holding: Holding): void {
    this.holding = holding;
    if (holding.awaits !== 'gate' && Math.abs(holding.gauge - this.mark) < STRIDE) return;
    this.movedAt = performance.now();
    this.mark = holding.gauge;
  }

  become(standing: Standing): void {
    if (standing === this.standing) return;
    const time = performance.now();
    // To be kept waiting is not to be idle.
    if (this.standing === 'waiting') this.movedAt = Math.min(time, this.movedAt + time - this.since.time);
    this.standing = standing;
    this.since = { time, lacking: this.holding.lacking };
  }

  isBehindPromise(): boolean {
    const { since, holding } = this;
    const time = performance.now();
    if (this.standing !== 'promised' || time - since.time < PROMISE.period) return false;
    this.since = { time, lacking: holding.lacking };
    this.isSlow = since.lacking - holding.lacking < (holding.lacking * (time - since.time)) / PROMISE.time;
    return this.isSlow;
  }
}

export class Budget {
  private bytes = 0;
  /** Those bytes, and all that holders have been allowed to read. */
  private committed = 0;
  private readonly claims = new Map<Holder, Claim>();
  private readonly waiting = new Set<Claim>();
  private isServeDue = false;
  private reviewing: NodeJS.Timeout | undefined;

  constructor(private readonly limit: number) {}

  get buffered(): Buffered {
    const { bytes, limit, claims, waiting } = this;
    return { bytes, limit, holders: claims.size - waiting.size, waiters: waiting.size };
  }

  /** Takes note of what a holder has now. If it may read no more, this returns false, and it is resumed later. */
  mayRead(holder: Holder): boolean {
    const holding = holder.holding();
    const claim = this.claims.get(holder) ?? new Claim(holder, holding);
    // If it has come to lack more, that is for its next packet, or its estimate was too low.
    const isPromised = claim.standing === 'promised' && holding.lacking <= claim.holding.lacking;
    this.claims.set(holder, claim);
    claim.note(holding);
    if (holding.lacking === 0) this.set(claim, 'free', this.fits(claim));
    else if (isPromised) this.set(claim, 'promised');
    else if (this.committed < this.limit * CROWDED_SHARE && this.fits(claim)) this.set(claim, 'free');
    else this.set(claim, 'waiting', false);
    this.serveSoon();
    return claim.standing !== 'waiting';
  }

  release(holder: Holder): void {
    const claim = this.claims.get(holder);
    if (!claim) return;
    this.bytes -= claim.bytes;
    this.committed -= claim.committed;
    this.claims.delete(holder);
    this.waiting.delete(claim);
    this.serveSoon();
  }

  /** Each leaves some room behind it, so that a few of the largest cannot shut out all that are smaller. */
  private fits({ need }: Claim): boolean {
    return need + Math.min(need, this.limit * SPARED_SHARE) <= this.limit - this.committed;
  }

  private set(claim: Claim, standing: Standing, letsIn = true): void {
    const { held, lacking } = claim.holding;
    claim.become(standing);
    claim.isLetIn ||= letsIn;
    const bytes = claim.isLetIn ? held : 0;
    const allowed = standing === 'promised' ? lacking : standing === 'free' ? Math.min(lacking, LARGE) : 0;
    this.bytes += bytes - claim.bytes;
    this.committed += bytes + allowed - claim.committed;
    [claim.bytes, claim.committed] = [bytes, bytes + allowed];
    if (standing === 'waiting') this.waiting.add(claim);
    else this.waiting.delete(claim);
  }

  private serveSoon(): void {
    if (this.isServeDue || this.waiting.size === 0) return;
    this.isServeDue = true;
    this.reviewing ??= setInterval(this.review.bind(this), REVIEW_INTERVAL).unref();
    setImmediate(() => {
      this.isServeDue = false;
      this.serve();
    });
  }

  /** Those that need the least go first: they are half done, or have not declared much. Those that left room unused go last. */
  private serve(): void {
    const queue = [...this.waiting].sort(
      (one, other) => Number(one.isSlow) - Number(other.isSlow) || one.need - other.need,
    );
    for (const claim of queue) if (this.waiting.has(claim) && this.fits(claim)) this.promise(claim);
    // An HTTP body may outgrow its estimate, and a packet the whole budget.
    // If all then wait for each other, one goes beyond it:
    // the one that has the most, so that it is the same one until it is done.
    if (this.waiting.size < this.claims.size) return;
    const [fullest] = [...this.waiting].sort(
      (one, other) => other.bytes - one.bytes || one.need - other.need,
    );
    if (fullest) this.promise(fullest);
  }

  private promise(claim: Claim): void {
    this.set(claim, 'promised');
    claim.holder.resume();
  }

  private review(): void {
    if (this.waiting.size === 0) {
      clearInterval(this.reviewing);
      this.reviewing = undefined;
      return;
    }
    for (const claim of this.claims.values()) {
      if (claim.standing === 'waiting') continue;
      claim.note(claim.holder.holding());
      const { awaits, held } = claim.holding;
      if (claim.isBehindPromise()) this.set(claim, 'free');
      if (awaits !== 'gate' && claim.idleTime >= PATIENCE[awaits])
        claim.holder.evict(
          `it held ${held} bytes that others wait for, and their ${awaits} made no progress`,
        );
    }
    this.serve();
  }
}
