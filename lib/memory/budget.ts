// One bound on what all connections together hold of large packets, WebSocket messages and HTTP bodies.
//
// It counts the bytes that have arrived, so to declare much takes nothing from anyone. A holder reads on only while
// all that it still lacks would fit, so that some holder can always finish. And once the budget is crowded, its room
// is promised to a few at a time, or all would be half done together.

/** Up to this size, a connection holds what it likes. */
export const LARGE = 64 * 1024;

const CROWDED_SHARE = 1 / 4;
const REVIEW_INTERVAL = 500;
/** Less than this is no progress. */
const STRIDE = 16 * 1024;
/** How long a holder may go without progress while others wait. System buffers hide a slow receiver's for a while. */
const PATIENCE = { promise: 1000, sender: 10_000, receiver: 20_000 };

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

class Claim {
  /** Undefined until it is let in. What it has by then is no more than any connection may have. */
  counted: number | undefined;
  /** An overdraft holds even beyond the limit. */
  promise: 'none' | 'room' | 'overdraft' = 'none';
  private movedAt = performance.now();
  private mark = 0;

  constructor(
    readonly holder: Holder,
    public holding: Holding,
  ) {}

  get need(): number {
    return this.holding.lacking + (this.counted === undefined ? this.holding.held : 0);
  }

  get idleTime(): number {
    return performance.now() - this.movedAt;
  }

  note(holding: Holding): void {
    this.holding = holding;
    if (holding.lacking === 0) this.promise = 'none';
    if (holding.awaits === 'gate' || Math.abs(holding.gauge - this.mark) >= STRIDE) this.moved();
  }

  moved(): void {
    this.movedAt = performance.now();
    this.mark = this.holding.gauge;
  }
}

export class Budget {
  private bytes = 0;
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
    this.claims.set(holder, claim);
    claim.note(holding);
    if (claim.counted !== undefined) this.count(claim);
    const isNext =
      claim.promise === 'room' || (this.bytes < this.limit * CROWDED_SHARE && !this.waiting.has(claim));
    const fits = claim.need <= this.limit - this.bytes;
    const isLetIn = claim.promise === 'overdraft' || (fits && (isNext || holding.lacking === 0));
    if (isLetIn) this.count(claim);
    if (isLetIn || holding.lacking === 0) {
      this.waiting.delete(claim);
    } else {
      claim.promise = 'none';
      this.waiting.add(claim);
    }
    this.serveSoon();
    return !this.waiting.has(claim);
  }

  release(holder: Holder): void {
    const claim = this.claims.get(holder);
    if (!claim) return;
    this.bytes -= claim.counted ?? 0;
    this.claims.delete(holder);
    this.waiting.delete(claim);
    this.serveSoon();
  }

  private count(claim: Claim): void {
    this.bytes += claim.holding.held - (claim.counted ?? 0);
    claim.counted = claim.holding.held;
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

  /** In the order of their coming, but one that does not fit holds up none that does. */
  private serve(): void {
    let spare = this.limit - this.bytes;
    for (const { promise, need } of this.claims.values()) if (promise !== 'none') spare -= need;
    for (const claim of [...this.waiting]) {
      if (claim.need > spare) continue;
      spare -= claim.need;
      this.letIn(claim, 'room');
    }
    // A message may outgrow its estimate, or the whole budget. If all then wait for each other, one goes first.
    const [first] = this.waiting;
    if (first && this.waiting.size === this.claims.size) this.letIn(first, 'overdraft');
  }

  private letIn(claim: Claim, promise: Claim['promise']): void {
    if (!this.waiting.delete(claim)) return;
    claim.promise = promise;
    claim.moved();
    this.count(claim);
    claim.holder.resume();
  }

  private review(): void {
    if (this.waiting.size === 0) {
      clearInterval(this.reviewing);
      this.reviewing = undefined;
      return;
    }
    for (const claim of [...this.claims.values()].filter((one) => !this.waiting.has(one))) {
      claim.note(claim.holder.holding());
      const { awaits, held } = claim.holding;
      if (claim.idleTime >= PATIENCE.promise && claim.promise === 'room') claim.promise = 'none';
      if (awaits !== 'gate' && claim.idleTime >= PATIENCE[awaits])
        claim.holder.evict(
          `it held ${held} bytes that others wait for, and their ${awaits} made no progress`,
        );
    }
    this.serve();
  }
}
