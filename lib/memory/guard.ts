// The last resort against running out of memory. docs/performance.md describes it for operators.

import { type MemoryGauge, type MemoryUsage, ProcessGauge } from './gauge.js';

/**
 * Thresholds, as shares of a limit. At `check`, garbage is collected to measure what is really in use. If that is
 * above `short`, there is a shortage, and connections are closed to bring usage down to `target`. Above `critical`,
 * `closeBusiest` may run. The container's thresholds are lower, because the kernel's socket buffers also count
 * against its limit.
 */
const HEAP = { check: 0.78, short: 0.7, critical: 0.75, target: 0.55 };
const CONTAINER = { check: 0.7, short: 0.6, critical: 0.75, target: 0.45 };
/** Resident memory that still grows beyond this share is a shortage, whatever it is used for. */
const RESIDENT_CEILING = 0.85;
/** How much memory must grow after one forced collection before the next, as a share of its limit. */
const CHECK_STEP = 0.03;
/** Less growth than this between two checks is noise. */
const MIN_GROWTH = 0.003;

/** A connection that retains less costs about as much as an idle one, and is never closed. */
const MIN_RETAINED = 16 * 1024;
/** If all larger connections together retain less than this share of the limit, closing them would not help. */
const MIN_USEFUL_SHARE = 0.01;
/** `closeBusiest` never closes a client that has sent fewer bytes than this since the shortage began. */
const MIN_RECEIVED = 64 * 1024;

/** The longest time between two readings under traffic and without it, in milliseconds. */
const SAMPLE_INTERVAL = { busy: 10, idle: 250 };
/** How fast memory grows when a handler keeps what a client sends at full speed, in bytes per millisecond. */
const FASTEST_GROWTH = 2 * 2 ** 20;
/** The share of the remaining memory that such growth may use up between two readings. */
const ROOM_PER_SAMPLE = 0.1;
/** During a shortage, the wait before garbage is collected again to see whether it is over. It doubles each time. */
const RECHECK_DELAY = { first: 1000, longest: 30_000 };

export interface MemoryHolder {
  readonly retainedBytes: number;
  /** The total number of bytes that the client has sent. */
  readonly receivedBytes: number;
  evict(message: string, code: 'memory-pressure'): void;
}

interface Shortage {
  readonly message: string;
  readonly limit: number;
  /** The bytes to free. */
  readonly excess: number;
  /** Whether usage is close to the limit, and has grown since the last check. */
  readonly isCritical: boolean;
  /** Whether the shortage has ended. `usage` may include garbage, which can only make this true later. */
  isOver(usage: MemoryUsage): boolean;
}

function describe(what: string, used: number, limit: number): string {
  const inMiB = (bytes: number): number => Math.round(bytes / 2 ** 20);
  return `the proxy is short of memory: it uses ${inMiB(used)} MiB of the ${what}'s ${inMiB(limit)} MiB`;
}

interface Ranked {
  readonly holder: MemoryHolder;
  readonly bytes: number;
}

function totalOf(ranked: readonly Ranked[]): number {
  return ranked.reduce((sum, { bytes }) => sum + bytes, 0);
}

/** The shortest prefix of the list that adds up to at least `bytes`. */
function takeUpTo(ranked: readonly Ranked[], bytes: number): Ranked[] {
  const taken: Ranked[] = [];
  let sum = 0;
  for (const entry of ranked) {
    if (sum >= bytes) break;
    taken.push(entry);
    sum += entry.bytes;
  }
  return taken;
}

/**
 * When the heap or the container nears its limit, closes the connections that retain the most and refuses new ones.
 */
export class MemoryGuard {
  private readonly groups = new Set<Iterable<MemoryHolder>>();
  private shortage: Shortage | undefined;
  /** The usage after the last forced collection, or the lowest since. */
  private baseline: MemoryUsage = { heap: 0, allocated: 0, resident: 0 };
  /** The bytes that `closeLargest` has released in this turn of the event loop. They are freed when it ends. */
  private beingFreed = 0;
  /** Each connection's `receivedBytes` when the current shortage began. */
  private readonly receivedBefore = new WeakMap<MemoryHolder, number>();
  private nextSample = 0;
  private earliestCheck = 0;
  private nextRecheck = 0;
  private recheckDelay = RECHECK_DELAY.first;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly gauge: MemoryGauge,
    private readonly now = (): number => performance.now(),
  ) {}

  /** Why new connections are refused, or undefined if they are not. */
  get refusal(): string | undefined {
    this.poll();
    return this.shortage?.message;
  }

  watch(connections: Iterable<MemoryHolder>): void {
    this.groups.add(connections);
    this.timer ??= setInterval(this.poll.bind(this), SAMPLE_INTERVAL.idle).unref();
  }

  unwatch(connections: Iterable<MemoryHolder>): void {
    this.groups.delete(connections);
    if (this.groups.size > 0) return;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  /** Call after each read. A timer alone is too late, since one turn of the event loop reads a thousand sockets. */
  poll(): void {
    const now = this.now();
    if (now < this.nextSample) return;
    // Prevents re-entry, since closing a connection calls `poll()` again.
    this.nextSample = Infinity;
    let interval = SAMPLE_INTERVAL.busy;
    try {
      const usage = this.gauge.read();
      interval = this.sampleInterval(usage);
      this.sample(usage, now);
    } finally {
      this.nextSample = this.now() + interval;
    }
  }

  /**
   * Usage is read more often as it nears a limit. Finding the client that a handler keeps data for takes two checks,
   * and at a fixed interval a small heap can be full before the second.
   */
  private sampleInterval({ heap, resident }: MemoryUsage): number {
    const room = Math.min(this.gauge.heapLimit - heap, this.gauge.containerLimit - resident);
    return Math.min(SAMPLE_INTERVAL.busy, (ROOM_PER_SAMPLE * room) / FASTEST_GROWTH);
  }

  private sample(usage: MemoryUsage, now: number): void {
    if (this.shortage?.isOver(usage)) this.shortage = undefined;
    this.baseline = {
      heap: Math.min(this.baseline.heap, usage.heap),
      allocated: Math.min(this.baseline.allocated, usage.allocated),
      resident: Math.min(this.baseline.resident, usage.resident),
    };
    if (now < this.earliestCheck) return;
    if (this.hasLastingGrowth(usage) || (this.shortage && now >= this.nextRecheck)) this.check();
  }

  /** Most growth is short-lived garbage, so the young generation is collected before the whole heap is. */
  private hasLastingGrowth(usage: MemoryUsage): boolean {
    if (!this.needsCheck(usage)) return false;
    this.gauge.collectYoungGarbage();
    return this.needsCheck(this.gauge.read());
  }

  /**
   * A forced collection pauses all traffic, so another is run only after usage has grown, not while it is merely
   * high.
   */
  private needsCheck({ heap, allocated, resident }: MemoryUsage): boolean {
    const { heapLimit, containerLimit } = this.gauge;
    const { baseline } = this;
    if (heap >= Math.max(HEAP.check * heapLimit, baseline.heap + CHECK_STEP * heapLimit)) return true;
    if (resident < CONTAINER.check * containerLimit) return false;
    const step = CHECK_STEP * containerLimit;
    // Buffers can fill the free memory that malloc has kept, without any change in the resident size.
    const hasRefilled = allocated >= Math.max(CONTAINER.check * containerLimit, baseline.allocated + step);
    return resident >= baseline.resident + step || hasRefilled;
  }

  private check(): void {
    const start = this.now();
    // Closed connections free their memory at the end of this event-loop turn. A collection now would only delay
    // that.
    if (this.beingFreed === 0) this.gauge.collectGarbage();
    const pause = this.now() - start;
    const usage = this.gauge.read();
    const found = this.heapShortage(usage) ?? this.containerShortage(usage) ?? this.residentShortage(usage);
    if (found && !this.shortage)
      for (const holder of this.holders()) this.receivedBefore.set(holder, holder.receivedBytes);
    const closed = found ? this.relieve(found) : 0;
    const isUnchanged = this.shortage !== undefined && closed === 0;
    // V8 aborts if the heap is nearly full and collections take most of the time. Forced ones count too.
    if (isUnchanged && !found?.isCritical) this.earliestCheck = this.now() + 2 * pause;
    this.recheckDelay = isUnchanged
      ? Math.min(2 * this.recheckDelay, RECHECK_DELAY.longest)
      : RECHECK_DELAY.first;
    this.nextRecheck = this.now() + this.recheckDelay;
    this.shortage = found ?? (this.shortage?.isOver(usage) ? undefined : this.shortage);
    this.baseline = usage;
  }

  private heapShortage({ heap }: MemoryUsage): Shortage | undefined {
    const limit = this.gauge.heapLimit;
    const isOver = (usage: MemoryUsage): boolean => usage.heap < HEAP.short * limit;
    if (heap < HEAP.short * limit) return undefined;
    return {
      message: describe('heap', heap, limit),
      limit,
      excess: heap - HEAP.target * limit,
      isCritical: heap >= Math.max(HEAP.critical * limit, this.baseline.heap + MIN_GROWTH * limit),
      isOver,
    };
  }

  /** Measures live objects too, because malloc keeps much of what is freed and the resident size stays high. */
  private containerShortage(usage: MemoryUsage): Shortage | undefined {
    const limit = this.gauge.containerLimit;
    const inUse = ({ allocated, resident }: MemoryUsage): number => Math.min(allocated, resident);
    const isOver = (later: MemoryUsage): boolean => inUse(later) < CONTAINER.short * limit;
    if (isOver(usage)) return undefined;
    const used = inUse(usage);
    return {
      message: describe('container', used, limit),
      limit,
      excess: used - CONTAINER.target * limit,
      isCritical: used >= Math.max(CONTAINER.critical * limit, inUse(this.baseline) + MIN_GROWTH * limit),
      isOver,
    };
  }

  /**
   * Catches memory that V8 does not count, such as TLS buffers. Only growth distinguishes it from memory that
   * malloc kept.
   */
  private residentShortage({ allocated, resident }: MemoryUsage): Shortage | undefined {
    const limit = this.gauge.containerLimit;
    const { baseline } = this;
    const minGrowth = MIN_GROWTH * limit;
    const isGrowing =
      baseline.resident >= CONTAINER.check * limit &&
      resident >= baseline.resident + minGrowth &&
      allocated >= baseline.allocated + minGrowth;
    if (resident < RESIDENT_CEILING * limit || !isGrowing) return undefined;
    return {
      message: describe('container', resident, limit),
      limit,
      excess: resident - CONTAINER.check * limit,
      isCritical: false,
      isOver: (later) => later.resident < CONTAINER.check * limit || later.allocated < 0.9 * allocated,
    };
  }

  /** Returns how many connections it closed. */
  private relieve(shortage: Shortage): number {
    const closed = this.closeLargest(shortage);
    const isUnexplained = closed === 0 && this.beingFreed === 0;
    return isUnexplained && shortage.isCritical && this.shortage ? this.closeBusiest(shortage) : closed;
  }

  private closeLargest({ message, limit, excess }: Shortage): number {
    const large = this.rank((holder) => holder.retainedBytes, MIN_RETAINED);
    if (totalOf(large) < MIN_USEFUL_SHARE * limit) return 0;
    const chosen = takeUpTo(large, excess - this.beingFreed);
    for (const { holder, bytes } of chosen)
      holder.evict(`${message}, and this connection held ${bytes} bytes`, 'memory-pressure');
    this.expectFreed(Math.ceil(totalOf(chosen)));
    return chosen.length;
  }

  /**
   * For when memory keeps growing although new connections are refused, and no connection's buffers explain it. A
   * handler may be storing what clients send. The process is about to run out of memory, so this closes the busiest
   * clients, which together sent half of the input since the shortage began. If memory grows further, it does so again
   * without waiting for their memory to be freed, because the other clients could fill the heap in that time.
   */
  private closeBusiest({ message }: Shortage): number {
    const busy = this.rank(
      (holder) => holder.receivedBytes - (this.receivedBefore.get(holder) ?? 0),
      MIN_RECEIVED,
    );
    const chosen = takeUpTo(busy, totalOf(busy) / 2);
    for (const { holder, bytes } of chosen)
      holder.evict(
        `${message}, and this client is among the busiest, with ${bytes} bytes sent during the shortage`,
        'memory-pressure',
      );
    return chosen.length;
  }

  /** The connections with at least `least` bytes, the largest first. */
  private rank(measure: (holder: MemoryHolder) => number, least: number): Ranked[] {
    const ranked: Ranked[] = [];
    for (const holder of this.holders()) {
      const bytes = measure(holder);
      if (bytes >= least) ranked.push({ holder, bytes });
    }
    return ranked.sort((a, b) => b.bytes - a.bytes);
  }

  private *holders(): Generator<MemoryHolder> {
    for (const group of this.groups) yield* group;
  }

  /** A socket frees its write queue in the event loop's close phase, which runs between two immediates. */
  private expectFreed(bytes: number): void {
    if (bytes === 0) return;
    this.beingFreed += bytes;
    setImmediate(() => {
      setImmediate(() => {
        this.beingFreed -= bytes;
      });
    });
  }
}

let shared: MemoryGuard | undefined;

/** All proxies in a process share its memory, and so one guard. */
export function memoryGuard(): MemoryGuard {
  return (shared ??= new MemoryGuard(new ProcessGauge()));
}
