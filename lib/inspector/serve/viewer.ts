import type { Writable } from 'node:stream';
import { summarize } from '../record/describe.js';
import type { Entry, EntryFilter, History } from '../record/history.js';
import type { Lost, PacketSummary } from '../schema.js';

const FLUSH_INTERVAL = 50;
const MAX_FLUSH_CHARACTERS = 256 * 1024;
/** Keeps tunnels and load balancers from closing a quiet stream. */
const HEARTBEAT_INTERVAL = 15_000;

/** JSON holds no line break, so a device's text cannot start an event of its own. */
function serverSentEvent(name: 'packet' | 'lost', data: PacketSummary | Lost): string {
  return `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`;
}

/**
 * One reader of the live stream. The packet path only queues ids; a timer describes and writes them. A viewer
 * that reads too slowly, or is offered more than `rate` packets a second, loses some and is told how many.
 */
export class Viewer {
  private queue: number[] = [];
  /** Those that were turned away behind the queue. */
  private overflow = 0;
  /** How many more ids may be queued. It is topped up only when the queue is empty, which keeps gaps in place. */
  private allowance: number;
  private lastTopUp = performance.now();
  private lastWrite = performance.now();

  constructor(
    private readonly history: History,
    private readonly matches: EntryFilter,
    private readonly rate: number,
  ) {
    this.allowance = rate;
  }

  offer(entry: Entry): void {
    if (!this.matches(entry)) return;
    if (this.allowance < 1) {
      this.overflow++;
      return;
    }
    this.allowance--;
    this.queue.push(entry.id);
  }

  /** Writes `earlier`, and then what is offered, until the output closes. */
  start(output: Writable, earlier: readonly Entry[]): void {
    this.queue = [...earlier.map(({ id }) => id), ...this.queue];
    const timer = setInterval(() => {
      this.flush(output);
    }, FLUSH_INTERVAL);
    output.once('close', () => {
      clearInterval(timer);
    });
    this.flush(output);
  }

  private flush(output: Writable): void {
    if (output.writableNeedDrain) return;
    const now = performance.now();
    const text = this.takeEvents();
    if (this.queue.length === 0) {
      this.allowance = Math.min(this.allowance + ((now - this.lastTopUp) / 1000) * this.rate, this.rate);
      this.lastTopUp = now;
    }
    if (text === '' && now - this.lastWrite < HEARTBEAT_INTERVAL) return;
    this.lastWrite = now;
    output.write(text || ':\n\n');
  }

  private takeEvents(): string {
    // The history forgets its oldest first, so the ids that it no longer has lead the queue.
    const firstKept = this.queue.findIndex((id) => this.history.get(id));
    let taken = firstKept === -1 ? this.queue.length : firstKept;
    let text = taken > 0 ? serverSentEvent('lost', { count: taken }) : '';
    for (
      let entry;
      text.length < MAX_FLUSH_CHARACTERS && (entry = this.history.get(this.queue[taken] ?? 0));
      taken++
    )
      text += serverSentEvent('packet', summarize(entry));

    this.queue = this.queue.slice(taken);
    if (this.queue.length > 0 || this.overflow === 0) return text;
    const count = this.overflow;
    this.overflow = 0;
    return text + serverSentEvent('lost', { count });
  }
}
