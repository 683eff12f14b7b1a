import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../support/clock.js';
import { mostRecent } from '../../support/recent.js';
import { type Identity, TcpFlag } from '../format.js';
import { Lookahead } from './mqtt/lookahead.js';
import { Conversation } from './mqtt/conversation.js';
import type { Context } from './mqtt/detector.js';
import { Flow } from './tcp/flow.js';
import { Fragments } from './tcp/ip-fragments.js';
import type { CapturedFrame } from './pcap/frame.js';
import { Budget } from './budget.js';
import type { Listener } from './recorded.js';
import { Report } from './report.js';
import { type Segment, segmentOf } from './tcp/segment.js';
import { inOrder, type Source } from './pcap/sources.js';
import { Translations } from './tcp/nat.js';

const MAX_OPEN = 200_000;
/** Closed connections are remembered, so that a late repeat is not taken for a new one. */
const MAX_CLOSED = 4096;
/** How long packets are held back for what a pipe has yet to bring, in milliseconds. */
const PATIENCE = 1000;
const FORGOTTEN = 'the capture shows no end of it, and has too many others open';

export interface PlayOptions {
  /** Stops before the first frame after this time. */
  readonly until?: number | undefined;
  /** Called between batches of frames, and waited for. */
  readonly pause?: (() => Promise<void> | void) | undefined;
}

/** Plays captures to a listener, as if their traffic passed a proxy now. */
export class Player implements Context {
  readonly report = new Report();
  readonly budget = new Budget();
  readonly lookahead = new Lookahead();
  listener: Listener = {};
  time = 0;
  /** The time of the packet that is being told, and after the last that of the capture's end. */
  readonly now: Clock = () => this.time;
  private readonly closed = mostRecent<true>(MAX_CLOSED);
  private readonly flows = mostRecent<Flow>(MAX_OPEN, (flow, _key, cause) => {
    if (cause === 'evict') flow.leave(this.report.last, FORGOTTEN);
  });
  /** Those of our own captures, which go on in the next file. */
  private readonly noted = mostRecent<Conversation>(MAX_OPEN);
  private readonly fragments = new Fragments(this.report);
  private readonly translations = new Translations();
  private patience = PATIENCE;
  private lastNumber = 0;
  private onlyRun: string | undefined;

  async play(
    sources: readonly Source[],
    listener: Listener,
    { until = Infinity, pause }: PlayOptions = {},
  ): Promise<void> {
    this.listener = listener;
    const batches = inOrder(sources, this.report);
    const isLive = sources.some(({ size }) => size === undefined);
    try {
      for (let end = -1; end === -1;) {
        const next = batches.next();
        if (isLive && (await this.outlastsPatience(next))) {
          this.lookahead.advance(true);
          await pause?.();
        }
        const read = await next;
        if (read.done) break;
        end = read.value.findIndex(({ time }) => time > until);
        for (const frame of end === -1 ? read.value : read.value.slice(0, end)) this.take(frame);
        await pause?.();
      }
    } finally {
      await batches.return(undefined);
    }
    this.fragments.giveUp();
    this.flows.rforEach((flow) => {
      flow.leave(0);
    });
    this.lookahead.advance(true);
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

  private async outlastsPatience(next: Promise<unknown>): Promise<boolean> {
    if (this.lookahead.isEmpty) {
      this.patience = PATIENCE;
      return false;
    }
    const [started, timer] = [performance.now(), new AbortController()];
    const timeout = sleep(Math.max(this.patience, 0), true, { signal: timer.signal });
    const isOver = await Promise.race([next.then(() => false), timeout]).finally(timer.abort.bind(timer));
    this.patience -= performance.now() - started;
    return isOver || this.patience <= 0;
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
    const segment = segmentOf(frame, this.fragments);
    if (!segment) return;
    if ('what' in segment) report.count(segment.what, segment.example);
    else this.route(segment, frame.run);
    this.lookahead.advance();
  }

  private route(segment: Segment, run: string | undefined): void {
    const { from, to, sequence, flags } = segment;
    const key = (run ?? '') + (from < to ? from + to : to + from);
    let flow = this.flows.get(key);
    if (flow?.isReplacedBy(segment)) {
      flow.leave(segment.time, run === undefined ? 'its ports were used again' : undefined);
      flow = undefined;
    }
    if (!flow) {
      if (flags & TcpFlag.syn) this.closed.delete(key);
      else if (segment.size === 0 || this.closed.has(key)) return;
      this.flows.set(key, (flow = new Flow(this, { from, to, sequence }, run)));
    }
    if (run !== undefined) flow.add(segment);
    else flow = this.translations.deliver(flow, segment);
    if (!flow.isClosed) return;
    this.flows.delete(key);
    this.closed.set(key, true);
  }
}
