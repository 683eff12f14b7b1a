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

/** An entry's id, so that the queue keeps no packet alive, or a connection's event. */
type Item = number | ConnectionEvent;

/** JSON holds no line break, so a device's text cannot start an event of its own. */
function serverSentEvent(
  name: StreamEventName,
  data: PacketSummary | ConnectionEvent | Lost | Forgotten | Record<string, never>,
): string {
  return `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;
}

/** Each event in its place among the packets. */
function inOrder(items: readonly Item[]): Item[] {
  const place = (item: Item): number => (typeof item === 'number' ? item : item.before - 0.5);
  return items.toSorted((one, other) => place(one) - place(other));
}

/**
 * One reader of the live stream. The packet path only queues ids; a timer describes and writes them. A viewer
 * that reads too slowly, or is offered more than `rate` packets a second, loses some and is told how many.
 */
export class Viewer implements LiveListener {
  private queue: Item[] = [];
  /** Those that were turned away behind the queue. */
  private overflow = 0;
  /** How many more may be queued. It is topped up only when the queue is empty, which keeps gaps in place. */
  private allowance: number;
  /** A search decodes, so it runs behind the relay: this is the next entry that it has to look at. */
  private searchedTo: number;
  private hasEnded = false;
  private lastTopUp = performance.now();
  private lastWrite = performance.now();

  constructor(
    private readonly recorder: Pick<Recorder, 'history' | 'decoder' | 'backlog' | 'now'>,
    private readonly filter: Filter,
    private readonly rate: number,
  ) {
    this.allowance = rate;
    this.searchedTo = recorder.history.nextId;
  }

  offer(entry: HistoryEntry): void {
    if (!this.filter.slow && this.filter.quick(entry)) this.enqueue(entry.id);
  }

  offerEvent(event: ConnectionEvent): void {
    if (this.filter.event?.(event)) this.enqueue(event);
  }

  /** Writes what came earlier, and then what is offered, until the output closes. */
  start(output: Writable, earlier: readonly HistoryEntry[], events: readonly ConnectionEvent[] = []): void {
    this.queue = inOrder([...earlier.map(({ id }) => id), ...events, ...this.queue]);
    const { history } = this.recorder;
    const oldest = history.oldestId > 1 ? history.get(history.oldestId)?.time : undefined;
    if (oldest !== undefined && oldest > (this.filter.range.from ?? Infinity))
      output.write(serverSentEvent('forgotten', { before: isoTime(oldest) }));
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
    for (const pace = new TimeSlicer(); this.searchedTo < end; this.searchedTo++) {
      if (pace.shouldYield) await pace.yieldToRelay();
      const entry = history.get(this.searchedTo);
      // What left the history unsearched may have matched.
      if (!entry) this.overflow++;
      else if (this.filter.matches(entry)) this.enqueue(entry.id);
    }
    this.queue = inOrder(this.queue);
  }

  private async flush(output: Writable): Promise<void> {
    if (output.writableNeedDrain) return;
    const isPast = this.recorder.now() >= (this.filter.range.until ?? Infinity);
    if (this.filter.slow) await this.search();
    let text = '';
    // A slice at a time, and only what was queued at the start.
    let left = this.queue.length;
    if (left > 0) await this.recorder.backlog.caughtUp();
    for (const pace = new TimeSlicer(); left > 0 && text.length < MAX_FLUSH_CHARACTERS;) {
      if (pace.shouldYield) await pace.yieldToRelay();
      const [events, taken] = this.describe(pace, left);
      text += events;
      left -= taken;
    }
    const now = performance.now();
    if (this.queue.length === 0) {
      if (this.overflow > 0) text += serverSentEvent('lost', { count: this.overflow });
      this.overflow = 0;
      if (isPast && !this.hasEnded) text += serverSentEvent('end', {});
      this.hasEnded ||= isPast;
      this.allowance = Math.min(this.allowance + ((now - this.lastTopUp) / 1000) * this.rate, this.rate);
      this.lastTopUp = now;
    }
    if (text === '' && now - this.lastWrite < HEARTBEAT_INTERVAL) return;
    this.lastWrite = now;
    output.write(text || ':\n\n');
  }

  /** Takes one slice's worth off the queue. */
  private describe(pace: TimeSlicer, most: number): [text: string, taken: number] {
    const { history, decoder } = this.recorder;
    // The history forgets its oldest first, so the ids that it no longer has lead the queue.
    const isGone = (item: Item): boolean => typeof item === 'number' && !history.get(item);
    const kept = this.queue.filter((item) => !isGone(item));
    const gone = this.queue.length - kept.length;
    let text = gone > 0 ? serverSentEvent('lost', { count: gone }) : '';
    let taken = 0;
    const describe = this.filter.wantsPayloads ? summarizeInFull : summarize;
    for (const item of kept) {
      const entry = typeof item === 'number' ? history.get(item) : undefined;
      if (entry) text += serverSentEvent('packet', describe(entry, decoder));
      else if (typeof item !== 'number') text += serverSentEvent('connection', item);
      taken++;
      if (pace.shouldYield || gone + taken >= most) break;
    }
    this.queue = kept.slice(taken);
    return [text, gone + taken];
  }
}
