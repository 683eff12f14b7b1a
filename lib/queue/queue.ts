// The queue in which clients wait for limited work, such as a TLS handshake, a password check or a webhook call.

import { queueStats, type DropReason, type QueueName, QUEUES } from './stats.js';

/** A queue is overloaded while its oldest entry has waited at least this many milliseconds. */
const OVERLOAD_WAIT = 250;
/** Under overload, every 16th slot still goes to the oldest entry, so that the queue keeps advancing. */
const OLDEST_EVERY = 16;
const MAX_LENGTH = 10_000;
/**
 * Milliseconds between sweeps. They are frequent because a disconnected client holds its socket until it is
 * dropped.
 */
const SWEEP_INTERVAL = 20;

export interface Waiter {
  /** True once the client has disconnected, so that work for it would be wasted. */
  readonly hasLeft?: boolean | undefined;
}

/** Several clients that share one queue entry. The group has left only when all of them have. */
export class WaiterGroup extends Set<Waiter> implements Waiter {
  get hasLeft(): boolean {
    for (const member of this) if (!member.hasLeft) return false;
    return true;
  }
}

interface QueueEntry {
  readonly waiter: Waiter;
  readonly since: number;
  readonly maxWait: number;
  readonly admit: () => void;
  readonly refuse: (error: TurnedAway) => void;
}

/** The error with which a waiter is dropped from a queue. */
export class TurnedAway extends Error {
  constructor(
    readonly dropReason: DropReason,
    queue: QueueName,
    maxWait: number,
  ) {
    const what = {
      left: 'left while it waited',
      timeout: `waited ${Math.round(maxWait)} ms`,
      full: `was the oldest of ${MAX_LENGTH} that waited`,
    };
    super(`the client ${what[dropReason]} for ${QUEUES[queue]}`);
  }
}

/**
 * A semaphore with a limited number of slots. It is first in, first out while waits are short. Under overload that
 * order would serve each client just as it gives up, so the queue then drops disconnected clients and serves the
 * newest first.
 */
export class Queue {
  private taken = 0;
  /** Counts the slots handed out under overload. */
  private overloadGrants = 0;
  /** The oldest comes first. */
  private entries: QueueEntry[] = [];
  /** Drops the entries that have timed out and, under overload, those whose clients have disconnected. */
  private sweeper: NodeJS.Timeout | undefined;

  /** `slots` returns the current limit, which may change. `onIdle` is called whenever the last slot in use is freed. */
  constructor(
    private readonly name: QueueName,
    private readonly slots: () => number,
    private readonly onIdle?: () => void,
  ) {}

  get length(): number {
    return this.entries.length;
  }

  /** The number of slots in use. */
  get active(): number {
    return this.taken;
  }

  private get isOverloaded(): boolean {
    return performance.now() - (this.entries[0]?.since ?? Infinity) >= OVERLOAD_WAIT;
  }

  /**
   * Takes a slot, which the caller must `free`. Returns undefined if one was available at once. Otherwise returns a
   * promise that resolves when the slot is granted, or rejects with TurnedAway. `maxWait` is in milliseconds.
   */
  take(waiter: Waiter, maxWait: number): Promise<void> | undefined {
    if (this.length === 0 && this.taken < this.slots()) {
      this.taken++;
      return undefined;
    }
    return new Promise((admit, refuse) => {
      this.entries.push({ waiter, since: performance.now(), maxWait, admit, refuse });
      queueStats[this.name].waiting++;
      const surplus = this.length > MAX_LENGTH ? this.entries.shift() : undefined;
      if (surplus) this.settle(surplus, 'full');
      this.sweeper ??= setInterval(this.sweep.bind(this), SWEEP_INTERVAL);
    });
  }

  free(): void {
    this.taken--;
    const slots = this.slots();
    for (let entry; this.taken < slots && (entry = this.next());) {
      this.taken++;
      this.settle(entry);
    }
    if (this.taken === 0) this.onIdle?.();
  }

  /** Holds a slot while `task` runs. */
  async run<Result>(waiter: Waiter, maxWait: number, task: () => Promise<Result>): Promise<Result> {
    const granted = this.take(waiter, maxWait);
    if (granted) await granted;
    try {
      return await task();
    } finally {
      this.free();
    }
  }

  private next(): QueueEntry | undefined {
    if (!this.isOverloaded) return this.entries.shift();
    const end = ++this.overloadGrants % OLDEST_EVERY === 0 ? 'shift' : 'pop';
    let entry;
    while ((entry = this.entries[end]())?.waiter.hasLeft) this.settle(entry, 'left');
    return entry;
  }

  /** Settles an entry that has been removed: it is rejected if there is a `dropReason`, and admitted otherwise. */
  private settle({ admit, refuse, maxWait }: QueueEntry, dropReason?: DropReason): void {
    const count = queueStats[this.name];
    count.waiting--;
    if (dropReason === undefined) {
      admit();
    } else {
      count.turnedAway[dropReason]++;
      refuse(new TurnedAway(dropReason, this.name, maxWait));
    }
  }

  private sweep(): void {
    const { isOverloaded } = this;
    const now = performance.now();
    this.entries = this.entries.filter((entry) => {
      const isLate = now - entry.since >= entry.maxWait;
      const dropReason = isOverloaded && entry.waiter.hasLeft ? 'left' : isLate ? 'timeout' : undefined;
      if (dropReason) this.settle(entry, dropReason);
      return !dropReason;
    });
    if (this.length > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }
}
