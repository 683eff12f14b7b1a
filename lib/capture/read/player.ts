// The entry point for reading captures. Data passes through three layers: pcap/ reads frames from files, tcp/ turns
// the frames into ordered byte streams, and mqtt/ finds the packets in those streams and calls the listener.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../../support/clock.js';
import { mostRecent } from '../../support/recent.js';
import { type Identity, TcpFlag } from '../format.js';
import { Lookahead } from './mqtt/lookahead.js';
import { Conversation } from './mqtt/conversation.js';
import type { ReaderContext } from './mqtt/detector.js';
import { Flow } from './tcp/flow.js';
import { IpFragments } from './tcp/ip-fragments.js';
import type { CapturedFrame } from './pcap/frame.js';
import { Budget } from './budget.js';
import type { Listener } from './recorded.js';
import { Report } from './report.js';
import { type Segment, segmentOf } from './tcp/segment.js';
import { inOrder, type Source } from './pcap/sources.js';
import { NatDeduplicator } from './tcp/nat.js';

const MAX_OPEN = 200_000;
/** Closed connections are remembered so that a late retransmission is not mistaken for a new connection. */
const MAX_CLOSED = 4096;
/** How long the lookahead may hold packets back while it waits for more data from a pipe, in milliseconds. */
const MAX_PIPE_WAIT = 1000;
const EVICTION_REASON = 'the capture does not show its end, and too many other connections are open';

export interface PlayOptions {
  /** Stops before the first frame after this time. */
  readonly until?: number | undefined;
  /** Called and awaited between batches of frames, so that the listener can apply backpressure. */
  readonly pause?: (() => Promise<void> | void) | undefined;
}

/** Reads captures and calls a listener's hooks, as if the traffic were passing through a proxy now. */
export class Player implements ReaderContext {
  readonly report = new Report();
  readonly budget = new Budget();
  readonly lookahead = new Lookahead();
  listener: Listener = {};
  time = 0;
  /** The time of the packet that is being reported. After the last packet, it is the time at which the capture ends. */
  readonly now: Clock = () => this.time;
  private readonly closed = mostRecent<true>(MAX_CLOSED);
  private readonly flows = mostRecent<Flow>(MAX_OPEN, (flow, _key, cause) => {
    if (cause === 'evict') flow.close(this.report.last, EVICTION_REASON);
  });
  /** The conversations in mproxy's own captures, by run and connection number. They can continue in the next file. */
  private readonly ownConversations = mostRecent<Conversation>(MAX_OPEN);
  private readonly fragments = new IpFragments(this.report);
  private readonly nat = new NatDeduplicator();
  private pipeWaitLeft = MAX_PIPE_WAIT;
  private lastNumber = 0;
  /**
   * The id of the process that recorded every connection so far. Empty if there are several, or if it was not mproxy.
   */
  private soleRun: string | undefined;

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
        if (isLive && (await this.isPipeTooSlow(next))) {
          this.lookahead.advance(true);
          await pause?.();
        }
        const read = await next;
        if (read.done) break;
        end = read.value.findIndex(({ time }) => time > until);
        for (const frame of end === -1 ? read.value : read.value.slice(0, end)) this.readFrame(frame);
        await pause?.();
      }
    } finally {
      await batches.return(undefined);
    }
    this.fragments.flush();
    this.flows.rforEach((flow) => {
      flow.close(0);
    });
    this.lookahead.advance(true);
    this.time = Math.max(this.report.last, 0);
    await pause?.();
  }

  conversationFor(peer: Identity, run: string | undefined): Conversation {
    const key = peer.connection === undefined ? undefined : `${run ?? ''} ${peer.connection}`;
    const known = key === undefined ? undefined : this.ownConversations.get(key);
    if (known) return known;
    // A connection that ended before its CONNECT has no number, and must not use up the number of another.
    const isRejection = run !== undefined && key === undefined;
    const conversation = new Conversation(this, isRejection ? 0 : this.numberFor(peer.connection, run), peer);
    conversation.identify(peer);
    if (key !== undefined) this.ownConversations.set(key, conversation);
    return conversation;
  }

  /** Waits for the next batch. Returns true if packets have been held back too long and should be released. */
  private async isPipeTooSlow(next: Promise<unknown>): Promise<boolean> {
    if (this.lookahead.isEmpty) {
      this.pipeWaitLeft = MAX_PIPE_WAIT;
      return false;
    }
    const started = performance.now();
    const timer = new AbortController();
    const timeout = sleep(Math.max(this.pipeWaitLeft, 0), true, { signal: timer.signal });
    const hasTimedOut = await Promise.race([next.then(() => false), timeout]).finally(
      timer.abort.bind(timer),
    );
    this.pipeWaitLeft -= performance.now() - started;
    return hasTimedOut || this.pipeWaitLeft <= 0;
  }

  /** Connections keep the numbers that they have in the log, unless the captures come from several processes. */
  private numberFor(recorded: number | undefined, run = ''): number {
    this.soleRun = (this.soleRun ?? run) === run ? run : '';
    const number = this.soleRun === '' || recorded === undefined ? this.lastNumber + 1 : recorded;
    this.lastNumber = Math.max(this.lastNumber, number);
    return number;
  }

  private readFrame(frame: CapturedFrame): void {
    const { report } = this;
    report.first = Math.min(report.first, frame.time);
    report.last = Math.max(report.last, frame.time);
    const segment = segmentOf(frame, this.fragments);
    if (!segment) return;
    if ('what' in segment) report.count(segment.what, segment.example);
    else this.route(segment, frame.run);
    this.lookahead.advance();
  }

  /** Passes a segment to the flow of its TCP connection, and creates that flow if necessary. */
  private route(segment: Segment, run: string | undefined): void {
    const { from, to, sequence, flags } = segment;
    const key = (run ?? '') + (from < to ? from + to : to + from);
    let flow = this.flows.get(key);
    if (flow?.isReplacedBy(segment)) {
      flow.close(segment.time, run === undefined ? 'its ports were used again' : undefined);
      flow = undefined;
    }
    if (!flow) {
      if (flags & TcpFlag.syn) this.closed.delete(key);
      else if (segment.size === 0 || this.closed.has(key)) return;
      this.flows.set(key, (flow = new Flow(this, { from, to, sequence }, run)));
    }
    if (run !== undefined) flow.add(segment);
    else flow = this.nat.deliver(flow, segment);
    if (!flow.isClosed) return;
    this.flows.delete(key);
    this.closed.set(key, true);
  }
}
