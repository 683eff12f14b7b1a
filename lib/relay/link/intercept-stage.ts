import { Cut } from '../../hooks/close-reason.js';
import { GateFailure } from '../../hooks/gate-chain.js';
import type { Client, Outcome } from '../../hooks/handler.js';
import type { InterceptAction, Interceptors } from '../../hooks/interceptors.js';
import { LazyPacketEvent, type PacketFacts, type PacketReason } from '../../hooks/packet-event.js';
import { bytesOf, type Frame, frameOf } from '../../wire/frame.js';
import { Hold } from './flow-control.js';
import type { Link } from './link.js';

interface QueuedPacket {
  readonly outcome: Outcome;
  readonly frame: Frame;
  readonly facts: PacketFacts;
  /** When the packet was read or generated, by the stage's DelayClock. */
  readonly arrival: number;
}

/** Drops the details of any rewrite, for a packet that is dropped or replaced after the gates have passed it. */
function withoutRewrite({ topic, rest, filterDecisions }: PacketFacts): PacketFacts {
  return { topic, rest, filterDecisions };
}

/**
 * Runs the `intercept` hooks on each outgoing packet, in order, just before the outbox. A hook can delay, drop or
 * replace the packet, or cut the connection. A link has this stage only if a handler has such a hook.
 *
 * While a packet is delayed the link is held, so only packets that the proxy generates can queue behind it.
 * BackPressure bounds those.
 */
export class InterceptStage {
  readonly clock: DelayClock;
  private readonly queue: QueuedPacket[] = [];
  private isRunning = false;
  private endsWhenEmpty = false;
  private onEmpty: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly client: Client,
    private readonly interceptors: Interceptors,
    private readonly owner: { fail(error: unknown): void },
  ) {
    this.clock = new DelayClock(link.packet);
  }

  add(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const arrival = outcome === 'generated' ? this.clock.now : this.clock.arrivalOfPacket();
    this.queue.push({ outcome, frame: frameOf(bytesOf(frame)), facts, arrival });
    if (!this.isRunning) this.run();
  }

  /** Ends the outbox once the queue is empty. */
  end(): void {
    this.endsWhenEmpty = true;
    if (!this.isRunning) this.link.outbox.end();
  }

  /** Drops every queued packet. If a hook answers for one of them later, its answer is ignored. */
  abandon(why: PacketReason): void {
    for (const { frame, facts } of this.queue.splice(0))
      this.link.report('dropped', frame, { ...withoutRewrite(facts), why });
    this.notifyIfEmpty();
  }

  /** Calls `callback` once every queued packet has been reported to observers. */
  whenEmpty(callback: () => void): void {
    this.onEmpty = callback;
    this.notifyIfEmpty();
  }

  private notifyIfEmpty(): void {
    const callback = this.queue.length === 0 ? this.onEmpty : undefined;
    if (callback) this.onEmpty = undefined;
    callback?.();
  }

  private run(): void {
    this.isRunning = true;
    for (let next; (next = this.queue[0]);) {
      try {
        const action = this.interceptors.run(
          this.client,
          this.outgoingEvent(next),
          this.clock.now - next.arrival,
        );
        if (action instanceof Promise) {
          this.link.holds.add(Hold.intercept);
          void this.resume(next, action);
          return;
        }
        this.apply(next, action);
      } catch (error) {
        this.fail(error);
      }
    }
    this.isRunning = false;
    if (this.endsWhenEmpty) this.link.outbox.end();
    this.notifyIfEmpty();
  }

  /** Waits for an asynchronous hook, applies its answer, and continues with the queue. */
  private async resume(queued: QueuedPacket, pending: Promise<InterceptAction | undefined>): Promise<void> {
    const { link } = this;
    this.clock.start();
    try {
      this.apply(queued, await pending);
    } catch (error) {
      this.fail(error);
    }
    this.clock.stop();
    this.run();
    link.outbox.flush();
    if (this.queue.length > 0) return;
    link.pressure.afterIntercept();
  }

  /** The event that the hooks see: the packet as it would be sent, after any rewrite. */
  private outgoingEvent({
    outcome,
    frame,
    facts: { replacement, topic, topicAfter = topic, rest },
  }: QueuedPacket): LazyPacketEvent {
    const outgoing = replacement ?? frame;
    return new LazyPacketEvent(this.link.direction, outcome, outgoing, this.client.protocolVersion, {
      topic: topicAfter,
      rest,
    });
  }

  private apply(queued: QueuedPacket, action: InterceptAction | undefined): void {
    // The packet was abandoned while its hook was running.
    if (this.queue[0] !== queued) return;
    this.queue.shift();
    const { link } = this;
    const { outcome, frame, facts } = queued;
    const originalFacts = withoutRewrite(facts);
    // Even a dropped packet counts as written. Otherwise keep-alive would send a ping and hide the simulated loss.
    link.outbox.lastWrite = performance.now();
    if (!link.outbox.stream?.writable) {
      link.report('dropped', frame, { ...originalFacts, why: { reason: 'its connection had closed' } });
    } else if (!action) {
      link.put(outcome, frame, facts);
    } else if (action.kind === 'replace') {
      const why = { reason: 'intercept replaced it', handler: action.handler };
      link.outbox.add(action.bytes, 0, action.bytes.length);
      link.report('rewritten', frame, { ...originalFacts, replacement: frameOf(action.bytes), why });
    } else {
      link.report('dropped', frame, {
        ...originalFacts,
        why: { reason: action.reason, handler: action.handler },
      });
      if (action.kind === 'cut') this.cut(bytesOf(facts.replacement ?? frame), action);
    }
  }

  /** Sends the first `after` bytes of the packet, then cuts the connection. */
  private cut(packet: Buffer, { after, handler, reason }: InterceptAction & { kind: 'cut' }): void {
    if (after > 0) this.link.outbox.add(packet, 0, Math.min(after, packet.length));
    this.owner.fail(new Cut(`${handler} cut the connection: ${reason}`));
  }

  /** Drops the whole queue, because later packets must not overtake the one whose hook failed. */
  private fail(error: unknown): void {
    const handler = error instanceof GateFailure ? error.failure.handler : undefined;
    this.abandon({ reason: (error as Error).message, handler });
    this.owner.fail(error);
  }
}

/**
 * Measures how long a packet has waited because `intercept` delayed earlier packets. The hook is given this time, so
 * that the delays of pipelined packets overlap, as network latency does, instead of adding up.
 *
 * The clock runs only while a packet is being delayed, and each read is stamped with the clock's time.
 */
class DelayClock {
  private elapsed = 0;
  private runningSince: number | undefined;
  private bytesRead = 0;
  /** The reads that the framer has not fully parsed, oldest first. `end` is a byte offset in the stream. */
  private readonly reads: { readonly end: number; readonly time: number }[] = [];

  constructor(private readonly framer: { readonly backlog: number }) {}

  get now(): number {
    return this.elapsed + (this.runningSince === undefined ? 0 : performance.now() - this.runningSince);
  }

  start(): void {
    this.runningSince = performance.now();
  }

  stop(): void {
    this.elapsed = this.now;
    this.runningSince = undefined;
  }

  /** Records a read. Call this after pushing it to the framer. */
  noteRead(size: number): void {
    this.bytesRead += size;
    this.reads.push({ end: this.bytesRead, time: this.now });
    this.forgetFinishedReads();
  }

  /** When the last byte of the framer's current packet was read. */
  arrivalOfPacket(): number {
    this.forgetFinishedReads();
    return this.reads[0]?.time ?? this.now;
  }

  private forgetFinishedReads(): void {
    const { reads } = this;
    if (reads.length < 2) return;
    const position = this.bytesRead - this.framer.backlog;
    while ((reads[0]?.end ?? Infinity) < position) reads.shift();
  }
}
