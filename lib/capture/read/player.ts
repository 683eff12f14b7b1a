import { LRUCache } from 'lru-cache';
import type { Clock } from '../../support/clock.js';
import { type Identity, TcpFlag } from '../format.js';
import { Conversation } from './conversation.js';
import { Flow, type FlowContext } from './flow.js';
import type { CapturedFrame } from './frame.js';
import { Budget } from './reassembly.js';
import type { Listener } from './recorded.js';
import { Report } from './report.js';
import { type Segment, segmentOf } from './segment.js';
import { inOrder, type Source } from './sources.js';

const MAX_OPEN = 200_000;
/** Closed connections are remembered, so that a late repeat is not taken for a new one. */
const MAX_CLOSED = 4096;
const FORGOTTEN = 'the capture shows no end of it, and has too many others open';

export interface PlayOptions {
  /** Stops before the first frame after this time. */
  readonly until?: number | undefined;
  /** Called between batches of frames, and waited for. */
  readonly pause?: (() => Promise<void> | void) | undefined;
}

/** Plays captures to a listener, as if their traffic passed a proxy now. */
export class Player implements FlowContext {
  readonly report = new Report();
  readonly budget = new Budget();
  listener: Listener = {};
  time = 0;
  /** The time of the packet that is being told, and after the last that of the capture's end. */
  readonly now: Clock = () => this.time;
  private readonly closed = new LRUCache<string, true>({ max: MAX_CLOSED });
  private readonly flows = new LRUCache<string, Flow>({
    maxSize: MAX_OPEN,
    sizeCalculation: (): number => 1,
    dispose: (flow, _key, cause): void => {
      if (cause === 'evict') flow.leave(FORGOTTEN);
    },
  });
  /** Those of our own captures, which go on in the next file. */
  private readonly noted = new LRUCache<string, Conversation>({
    maxSize: MAX_OPEN,
    sizeCalculation: (): number => 1,
  });
  private lastNumber = 0;
  private onlyRun: string | undefined;

  async play(
    sources: readonly Source[],
    listener: Listener,
    { until = Infinity, pause }: PlayOptions = {},
  ): Promise<void> {
    this.listener = listener;
    for await (const frames of inOrder(sources, this.report)) {
      const end = frames.findIndex(({ time }) => time > until);
      for (const frame of end === -1 ? frames : frames.slice(0, end)) this.take(frame);
      await pause?.();
      if (end !== -1) break;
    }
    this.flows.rforEach((flow) => {
      flow.leave();
    });
    this.time = Math.max(this.report.last, 0);
    await pause?.();
  }

  converse(peer: Identity, run: string | undefined): Conversation {
    const key = peer.connection === undefined ? undefined : `${run ?? ''} ${peer.connection}`;
    const known = key === undefined ? undefined : this.noted.get(key);
    if (known) return known;
    // One that ended before its CONNECT has no number, and must not take another's.
    const isRejection = run !== undefined && key === undefined;
    const conversation = new Conversation(this, isRejection ? 0 : this.numberFor(peer.connection, run), peer);
    conversation.identify(peer);
    if (key !== undefined) this.noted.set(key, conversation);
    return conversation;
  }

  /** Connections keep the numbers that the log has, as long as all come from one process. */
  private numberFor(noted: number | undefined, run = ''): number {
    this.onlyRun = (this.onlyRun ?? run) === run ? run : '';
    const number = this.onlyRun === '' || noted === undefined ? this.lastNumber + 1 : noted;
    this.lastNumber = Math.max(this.lastNumber, number);
    return number;
  }

  private take(frame: CapturedFrame): void {
    const { report } = this;
    report.first = Math.min(report.first, frame.time);
    report.last = Math.max(report.last, frame.time);
    const segment = segmentOf(frame);
    if (typeof segment === 'string') report.count(segment);
    else this.route(segment, frame.run);
  }

  private route(segment: Segment, run: string | undefined): void {
    const { from, to, sequence, flags } = segment;
    const key = (run ?? '') + (from < to ? from + to : to + from);
    let flow = this.flows.get(key);
    if (flow?.isReplacedBy(segment)) {
      this.time = segment.time;
      flow.leave(run === undefined ? 'its ports were used again' : undefined);
      flow = undefined;
    }
    if (!flow) {
      if (flags & TcpFlag.syn) this.closed.delete(key);
      else if (segment.size === 0 || this.closed.has(key)) return;
      this.flows.set(key, (flow = new Flow(this, { from, to, sequence }, run)));
    }
    flow.add(segment);
    if (!flow.isClosed) return;
    this.flows.delete(key);
    this.closed.set(key, true);
  }
}
