// A shared limit on the memory that all connections use for large packets and HTTP bodies. Three rules apply:
//
// Only bytes that have arrived are counted, so declaring a large packet takes no room from others.
//
// A holder may keep reading only while the rest of its packet would fit, so at least one holder can always finish.
//
// Once the budget is crowded, room is reserved for a few holders at a time. Otherwise all of them would be stuck
// half way.

/** A connection may hold this many bytes without using the budget. */
export const LARGE = 64 * 1024;

/** The budget is crowded once this share of it is committed. */
const CROWDED_SHARE = 1 / 4;
/** The most room that a claim must leave free for others, as a share of the budget. See `fits`. */
const HEADROOM_SHARE = 1 / 16;
/** Milliseconds between checks for slow and stalled holders, while anyone is waiting. */
const REVIEW_INTERVAL = 500;
/** Fewer bytes than this do not count as progress. */
const MIN_PROGRESS = 16 * 1024;
/**
 * Milliseconds that a holder may go without progress while others wait. A receiver gets longer, because kernel
 * buffers hide its progress for a while.
 */
const STALL_TIMEOUT = { sender: 10_000, receiver: 20_000 };
/** A holder keeps its reservation only if its rate over each `period` would fill it within `time`. Both are in ms. */
const RESERVATION = { time: 300_000, period: 1000 };

/** A holder's report of its current memory use, in bytes. */
export interface Holding {
  readonly held: number;
  /** The bytes that must still be read before anything can be released. */
  readonly lacking: number;
  /** Any byte count that changes, up or down, when the holder makes progress. */
  readonly progress: number;
  /**
   * What the holder is waiting for. Waiting for a gate never counts as a stall, since gates have their own timeout.
   */
  readonly awaits: 'sender' | 'receiver' | 'gate';
}

/** One direction of a connection, or an HTTP body. */
export interface Holder {
  holding(): Holding;
  /** Called when the holder may read again. */
  resume(): void;
  /** Called when the holder must release everything that it holds. */
  evict(reason: string): void;
}

export interface Buffered {
  readonly bytes: number;
  readonly limit: number;
  readonly holders: number;
  readonly waiters: number;
}

/** `free` may do one more read. `reserved` has room set aside to read to its end. `waiting` may not read. */
type ClaimState = 'free' | 'reserved' | 'waiting';

/** The budget's record of one holder. */
class Claim {
  state: ClaimState = 'waiting';
  /** Until it is admitted, the holder has only what any connection may hold, and its bytes are not counted. */
  isAdmitted = false;
  /** Whether it was too slow to keep its last reservation. */
  isSlow = false;
  /** This claim's contributions to the Budget's `bytes` and `committed`. */
  bytes = 0;
  committed = 0;
  /** When it last made progress, and the progress counter at that time. */
  private progressAt = performance.now();
  private lastProgress = 0;
  /** When the current state or measuring period began, and how many bytes were then left to read. */
  private since = { time: performance.now(), lacking: 0 };

  constructor(
    readonly holder: Holder,
    public holding: Holding,
  ) {}

  /** The additional room that it needs to finish. */
  get need(): number {
    return this.holding.held + this.holding.lacking - this.committed;
  }

  get idleTime(): number {
    return performance.now() - this.progressAt;
  }

  update(holding: Holding): void {
    this.holding = holding;
    if (holding.awaits !== 'gate' && Math.abs(holding.progress - this.lastProgress) < MIN_PROGRESS) return;
    this.progressAt = performance.now();
    this.lastProgress = holding.progress;
  }

  setState(state: ClaimState): void {
    if (state === this.state) return;
    const time = performance.now();
    // Time spent waiting for the budget does not count as idle time.
    if (this.state === 'waiting') this.progressAt = Math.min(time, this.progressAt + time - this.since.time);
    this.state = state;
    this.since = { time, lacking: this.holding.lacking };
  }

  /** Measures the read rate once per period, and returns true if it is too low to keep the reservation. */
  isTooSlowForReservation(): boolean {
    const { since, holding } = this;
    const time = performance.now();
    if (this.state !== 'reserved' || time - since.time < RESERVATION.period) return false;
    this.since = { time, lacking: holding.lacking };
    this.isSlow =
      since.lacking - holding.lacking < (holding.lacking * (time - since.time)) / RESERVATION.time;
    return this.isSlow;
  }
}

export class Budget {
  private bytes = 0;
  /** `bytes`, plus everything that holders have been allowed to read but have not read yet. */
  private committed = 0;
  private readonly claims = new Map<Holder, Claim>();
  private readonly waiting = new Set<Claim>();
  private isServeDue = false;
  /** Cancels the reservations of slow holders, and evicts stalled ones. */
  private reviewing: NodeJS.Timeout | undefined;

  constructor(private readonly limit: number) {}

  get buffered(): Buffered {
    const { bytes, limit, claims, waiting } = this;
    return { bytes, limit, holders: claims.size - waiting.size, waiters: waiting.size };
  }

  /** Records what a holder has now. If this returns false, the holder must stop reading until it is resumed. */
  mayRead(holder: Holder): boolean {
    const holding = holder.holding();
    const claim = this.claims.get(holder) ?? new Claim(holder, holding);
    // If more remains than before, the holder is on its next packet or its estimate was too low. The reservation
    // ends.
    const keepsReservation = claim.state === 'reserved' && holding.lacking <= claim.holding.lacking;
    this.claims.set(holder, claim);
    claim.update(holding);
    if (holding.lacking === 0) this.set(claim, 'free', this.fits(claim));
    else if (keepsReservation) this.set(claim, 'reserved');
    else if (this.committed < this.limit * CROWDED_SHARE && this.fits(claim)) this.set(claim, 'free');
    else this.set(claim, 'waiting', false);
    this.serveSoon();
    return claim.state !== 'waiting';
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

  /** A claim must also leave some room free, so that a few very large packets cannot shut out all smaller ones. */
  private fits({ need }: Claim): boolean {
    return need + Math.min(need, this.limit * HEADROOM_SHARE) <= this.limit - this.committed;
  }

  private set(claim: Claim, state: ClaimState, admit = true): void {
    const { held, lacking } = claim.holding;
    claim.setState(state);
    claim.isAdmitted ||= admit;
    const bytes = claim.isAdmitted ? held : 0;
    const allowed = state === 'reserved' ? lacking : state === 'free' ? Math.min(lacking, LARGE) : 0;
    this.bytes += bytes - claim.bytes;
    this.committed += bytes + allowed - claim.committed;
    claim.bytes = bytes;
    claim.committed = bytes + allowed;
    if (state === 'waiting') this.waiting.add(claim);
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

  /** Resumes the waiting holders that fit, starting with the smallest need. Those that lost a reservation go last. */
  private serve(): void {
    const queue = [...this.waiting].sort((a, b) => Number(a.isSlow) - Number(b.isSlow) || a.need - b.need);
    for (const claim of queue) if (this.waiting.has(claim) && this.fits(claim)) this.reserve(claim);
    // An HTTP body can outgrow its estimate, and a packet can be larger than the whole budget, so every holder may
    // end up waiting. One is then allowed to exceed the limit. Choosing the largest keeps it the same one until it
    // finishes.
    if (this.waiting.size < this.claims.size) return;
    const [fullest] = [...this.waiting].sort((a, b) => b.bytes - a.bytes || a.need - b.need);
    if (fullest) this.reserve(fullest);
  }

  private reserve(claim: Claim): void {
    this.set(claim, 'reserved');
    claim.holder.resume();
  }

  private review(): void {
    if (this.waiting.size === 0) {
      clearInterval(this.reviewing);
      this.reviewing = undefined;
      return;
    }
    for (const claim of this.claims.values()) {
      if (claim.state === 'waiting') continue;
      claim.update(claim.holder.holding());
      const { awaits, held } = claim.holding;
      if (claim.isTooSlowForReservation()) this.set(claim, 'free');
      if (awaits !== 'gate' && claim.idleTime >= STALL_TIMEOUT[awaits])
        claim.holder.evict(
          `it held ${held} bytes that others wait for, and their ${awaits} made no progress`,
        );
    }
    this.serve();
  }
}
