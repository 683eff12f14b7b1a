import { census, type Miss, type QueueName, QUEUES } from './stats.js';

/** A queue is overloaded while anyone in it has waited this many milliseconds. */
const SHORT_WAIT = 250;
/** Under overload, one turn in so many still goes to the oldest, so that everyone moves up. */
const OLDEST_SHARE = 16;
const MAX_LENGTH = 10_000;
/** Those who have left still hold their sockets, so they are looked for this often, in small batches. */
const SWEEP_INTERVAL = 20;

export interface Waiter {
  /** Whether work for it would be wasted. */
  readonly hasLeft?: boolean | undefined;
}

/** Those who wait for the same piece of work. */
export class Party extends Set<Waiter> implements Waiter {
  get hasLeft(): boolean {
    for (const member of this) if (!member.hasLeft) return false;
    return true;
  }
}

interface Entry {
  readonly waiter: Waiter;
  readonly since: number;
  readonly patience: number;
  readonly admit: () => void;
  readonly refuse: (error: TurnedAway) => void;
}

export class TurnedAway extends Error {
  constructor(
    readonly miss: Miss,
    queue: QueueName,
    patience: number,
  ) {
    const what = {
      left: 'left while it waited',
      timeout: `waited ${Math.round(patience)} ms`,
      full: `was the oldest of ${MAX_LENGTH} that waited`,
    };
    super(`the client ${what[miss]} for ${QUEUES[queue]}`);
  }
}

/**
 * A few places, and those who wait for one. All are served in order while waits are short. Under overload that would
 * serve each client just as it gives up, and nobody in time. So then those who have left are dropped, and the newest go first.
 */
export class Queue {
  private taken = 0;
  private turns = 0;
  /** The oldest comes first. */
  private entries: Entry[] = [];
  private sweeper: NodeJS.Timeout | undefined;

  constructor(
    private readonly name: QueueName,
    private readonly places: () => number,
    private readonly onIdle?: () => void,
  ) {}

  get length(): number {
    return this.entries.length;
  }

  /** How many hold a place. */
  get served(): number {
    return this.taken;
  }

  private get isOverloaded(): boolean {
    return performance.now() - (this.entries[0]?.since ?? Infinity) >= SHORT_WAIT;
  }

  /** Takes a place, which the caller must `free`. If it has to wait, the promise of one, which may reject with TurnedAway. */
  take(waiter: Waiter, patience: number): Promise<void> | undefined {
    if (this.length === 0 && this.taken < this.places()) {
      this.taken++;
      return undefined;
    }
    return new Promise((admit, refuse) => {
      this.entries.push({ waiter, since: performance.now(), patience, admit, refuse });
      census[this.name].waiting++;
      const surplus = this.length > MAX_LENGTH ? this.entries.shift() : undefined;
      if (surplus) this.dismiss(surplus, 'full');
      this.sweeper ??= setInterval(this.sweep.bind(this), SWEEP_INTERVAL);
    });
  }

  free(): void {
    this.taken--;
    const places = this.places();
    for (let entry; this.taken < places && (entry = this.next());) {
      this.taken++;
      this.dismiss(entry);
    }
    if (this.taken === 0) this.onIdle?.();
  }

  /** Holds a place while `task` runs. */
  async run<Result>(waiter: Waiter, patience: number, task: () => Promise<Result>): Promise<Result> {
    const turn = this.take(waiter, patience);
    if (turn) await turn;
    try {
      return await task();
    } finally {
      this.free();
    }
  }

  private next(): Entry | undefined {
    if (!this.isOverloaded) return this.entries.shift();
    const end = ++this.turns % OLDEST_SHARE === 0 ? 'shift' : 'pop';
    let entry;
    while ((entry = this.entries[end]())?.waiter.hasLeft) this.dismiss(entry, 'left');
    return entry;
  }

  private dismiss({ admit, refuse, patience }: Entry, miss?: Miss): void {
    const count = census[this.name];
    count.waiting--;
    if (miss === undefined) {
      admit();
    } else {
      count.turnedAway[miss]++;
      refuse(new TurnedAway(miss, this.name, patience));
    }
  }

  private sweep(): void {
    const { isOverloaded } = this;
    const now = performance.now();
    this.entries = this.entries.filter((entry) => {
      const isLate = now - entry.since >= entry.patience;
      const miss = isOverloaded && entry.waiter.hasLeft ? 'left' : isLate ? 'timeout' : undefined;
      if (miss) this.dismiss(entry, miss);
      return !miss;
    });
    if (this.length > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}
