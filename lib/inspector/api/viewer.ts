import type { Writable } from 'node:stream';
import { isoTime } from '../../support/times.js';
import type { Filter } from '../filter.js';
import { summarize, summarizeInFull } from '../store/describe.js';
import type { HistoryEntry } from '../store/history.js';
import { TimeSlicer } from '../store/time-slicer.js';
import type { LiveListener, Recorder } from '../store/recorder.js';
import type { ConnectionEvent, Forgotten, Lost, PacketSummary, StreamEventName } from '../schema.js';

const FLUSH_INTERVAL = 50;
const MAX_FLUSH_CHARACTERS = 256 * 1024;
/** Keeps tunnels and load balancers from closing a quiet stream. */
const HEARTBEAT_INTERVAL = 15_000;

/** A connection event, or an entry's id. Queueing ids lets the history free the packets that it evicts. */
type Item = number | ConnectionEvent;

/** The matching packets from before a stream began. */
export interface Recent {
  readonly entries: readonly HistoryEntry[];
  /** Whether the history has earlier ones that match. */
  readonly isShortened: boolean;
}

/** JSON contains no line breaks, so text from a device cannot inject an event. */
function serverSentEvent(
  name: StreamEventName,
  data: PacketSummary | ConnectionEvent | Lost | Forgotten | Record<string, never>,
): string {
  return `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;
}

/** Sorts by packet id, with each connection event just before the packet that followed it. */
function inOrder(items: readonly Item[]): Item[] {
  const position = (item: Item): number => (typeof item === 'number' ? item : item.before - 0.5);
  return items.toSorted((a, b) => position(a) - position(b));
}

/**
 * One client of `/api/stream`. The packet path only queues ids, and a timer formats and writes them. A viewer that
 * reads too slowly, or matches more than `rate` packets a second, misses some and gets a `lost` event with the
 * count.
 */
export class Viewer implements LiveListener {
  private queue: Item[] = [];
  /** The number of items dropped since the queue was last empty. */
  private overflow = 0;
  /**
   * How many more items may be queued. It is refilled only when the queue is empty, so the dropped items always
   * come after the queued ones, and the `lost` event appears where the gap is.
   */
  private allowance: number;
  /**
   * A slow filter cannot run on the packet path, so `search` scans the history instead. This is the next id to
   * test.
   */
  private nextSearchId: number;
  private hasEnded = false;
  private lastTopUp = performance.now();
  private lastWrite = performance.now();

  constructor(
    private readonly recorder: Pick<Recorder, 'history' | 'decoder' | 'backlog' | 'now'>,
    private readonly filter: Filter,
    private readonly rate: number,
  ) {
    this.allowance = rate;
    this.nextSearchId = recorder.history.nextId;
  }

  offer(entry: HistoryEntry): void {
    if (!this.filter.slow && this.filter.quick(entry)) this.enqueue(entry.id);
  }

  offerEvent(event: ConnectionEvent): void {
    if (this.filter.event?.(event)) this.enqueue(event);
  }

  /** Writes the earlier entries and events, and then the live ones, until the output closes. */
  start(output: Writable, recent: Recent, events: readonly ConnectionEvent[] = []): void {
    this.queue = inOrder([...recent.entries.map(({ id }) => id), ...events, ...this.queue]);
    const { history } = this.recorder;
    const oldest = history.oldestId > 1 ? history.get(history.oldestId)?.time : undefined;
    const { range, wantsOmissions } = this.filter;
    const { from = wantsOmissions && !recent.isShortened ? -Infinity : Infinity } = range;
    if (oldest !== undefined && oldest > from)
      output.write(serverSentEvent('forgotten', { before: isoTime(oldest) }));
    if (wantsOmissions && recent.isShortened) output.write(serverSentEvent('shortened', {}));
    let isBusy = false;
    const flush = (): void => {
      if (isBusy) return;
      isBusy = true;
      void this.flush(output).finally(() => (isBusy = false));
    };
    const timer = setInterval(flush, FLUSH_INTERVAL);
    output.once('close', () => {
      clearInterval(timer);
    });
    flush();
  }

  private enqueue(item: Item): void {
    if (this.allowance < 1) {
      this.overflow++;
      return;
    }
    this.allowance--;
    this.queue.push(item);
  }

  private async search(): Promise<void> {
    const { history, backlog } = this.recorder;
    const end = history.nextId;
    await backlog.caughtUp();
    for (const slicer = new TimeSlicer(); this.nextSearchId < end; this.nextSearchId++) {
      if (slicer.shouldYield) await slicer.yieldToRelay();
      const entry = history.get(this.nextSearchId);
      // An entry that was evicted before it was tested might have matched, so it counts as lost.
      if (!entry) this.overflow++;
      else if (this.filter.matches(entry)) this.enqueue(entry.id);
    }
    this.queue = inOrder(this.queue);
  }

  private async flush(output: Writable): Promise<void> {
    if (output.writableNeedDrain) return;
    const isPastUntil = this.recorder.now() >= (this.filter.range.until ?? Infinity);
    if (this.filter.slow) await this.search();
    let text = '';
    // Work in time slices, and only on the items that are queued now, so that the flush ends.
    let remaining = this.queue.length;
    if (remaining > 0) await this.recorder.backlog.caughtUp();
    for (const slicer = new TimeSlicer(); remaining > 0 && text.length < MAX_FLUSH_CHARACTERS;) {
      if (slicer.shouldYield) await slicer.yieldToRelay();
      const [events, taken] = this.describe(slicer, remaining);
      text += events;
      remaining -= taken;
    }
    const now = performance.now();
    if (this.queue.length === 0) {
      if (this.overflow > 0) text += serverSentEvent('lost', { count: this.overflow });
      this.overflow = 0;
      if (isPastUntil && !this.hasEnded) text += serverSentEvent('end', {});
      this.hasEnded ||= isPastUntil;
      this.allowance = Math.min(this.allowance + ((now - this.lastTopUp) / 1000) * this.rate, this.rate);
      this.lastTopUp = now;
    }
    if (text === '' && now - this.lastWrite < HEARTBEAT_INTERVAL) return;
    this.lastWrite = now;
    output.write(text || ':\n\n');
  }

  /** Removes items from the queue for one time slice. Returns their events as text, and how many it removed. */
  private describe(slicer: TimeSlicer, maxItems: number): [text: string, taken: number] {
    const { history, decoder } = this.recorder;
    // The history evicts its oldest entries first, so evicted ids are at the front of the queue and are reported first.
    const isEvicted = (item: Item): boolean => typeof item === 'number' && !history.get(item);
    const kept = this.queue.filter((item) => !isEvicted(item));
    const evicted = this.queue.length - kept.length;
    let text = evicted > 0 ? serverSentEvent('lost', { count: evicted }) : '';
    let taken = 0;
    const describe = this.filter.wantsPayloads ? summarizeInFull : summarize;
    for (const item of kept) {
      const entry = typeof item === 'number' ? history.get(item) : undefined;
      if (entry) text += serverSentEvent('packet', describe(entry, decoder));
      else if (typeof item !== 'number') text += serverSentEvent('connection', item);
      taken++;
      if (slicer.shouldYield || evicted + taken >= maxItems) break;
    }
    this.queue = kept.slice(taken);
    return [text, evicted + taken];
  }
}
