import { Cut } from '../../hooks/close-reason.js';
import { GateFailure } from '../../hooks/gate-chain.js';
import type { Client, Outcome } from '../../hooks/handler.js';
import type { InterceptAction, Interceptors } from '../../hooks/interceptors.js';
import { LazyPacketEvent, type PacketFacts, type PacketReason } from '../../hooks/packet-event.js';
import { bytesOf, type Frame, frameOf } from '../../wire/frame.js';
import { Hold } from './flow-control.js';
import type { Link } from './link.js';

interface Waiting {
  readonly outcome: Outcome;
  readonly frame: Frame;
  readonly facts: PacketFacts;
  /** When it was read or generated, by the stage's clock. */
  readonly arrival: number;
}

/** The facts that still hold for a packet that does not leave as the gates left it. */
function asArrived({ topic, rest, filterDecisions }: PacketFacts): PacketFacts {
  return { topic, rest, filterDecisions };
}

/**
 * The stage before the outbox of a link whose handlers intercept. While one waits, the link is held, so only the
 * proxy's own packets queue here, and BackPressure bounds those.
 */
export class InterceptStage {
  readonly clock: HoldClock;
  private readonly queue: Waiting[] = [];
  private isRunning = false;
  private endsWhenEmpty = false;
  private onEmpty: (() => void) | undefined;

  constructor(
    private readonly link: Link,
    private readonly client: Client,
    private readonly interceptors: Interceptors,
    private readonly owner: { fail(error: unknown): void },
  ) {
    this.clock = new HoldClock(link.packet);
  }

  add(outcome: Outcome, frame: Frame, facts: PacketFacts): void {
    const arrival = outcome === 'generated' ? this.clock.now : this.clock.arrivalOfPacket();
    this.queue.push({ outcome, frame: frameOf(bytesOf(frame)), facts, arrival });
    if (!this.isRunning) this.run();
  }

  /** Ends the outbox once all that waits here has left. */
  end(): void {
    this.endsWhenEmpty = true;
    if (!this.isRunning) this.link.outbox.end();
  }

  /** Loses all that waits. A late answer counts for nothing. */
  abandon(why: PacketReason): void {
    for (const { frame, facts } of this.queue.splice(0))
      this.link.report('dropped', frame, { ...asArrived(facts), why });
    this.tellIfEmpty();
  }

  /** Calls `act` once observers have heard of all that waits here. */
  whenEmpty(act: () => void): void {
    this.onEmpty = act;
    this.tellIfEmpty();
  }

  private tellIfEmpty(): void {
    const act = this.queue.length === 0 ? this.onEmpty : undefined;
    if (act) this.onEmpty = undefined;
    act?.();
  }

  private run(): void {
    this.isRunning = true;
    for (let next; (next = this.queue[0]);) {
      try {
        const act = this.interceptors.run(this.client, this.leaving(next), this.clock.now - next.arrival);
        if (act instanceof Promise) {
          this.link.holds.add(Hold.intercept);
          void this.resume(next, act);
          return;
        }
        this.apply(next, act);
      } catch (error) {
        this.fail(error);
      }
    }
    this.isRunning = false;
    if (this.endsWhenEmpty) this.link.outbox.end();
    this.tellIfEmpty();
  }

  private async resume(waiting: Waiting, pending: Promise<InterceptAction | undefined>): Promise<void> {
    const { link } = this;
    this.clock.start();
    try {
      this.apply(waiting, await pending);
    } catch (error) {
      this.fail(error);
    }
    this.clock.stop();
    this.run();
    link.outbox.flush();
    if (this.queue.length > 0) return;
    link.pressure.afterIntercept();
  }

  private leaving({
    outcome,
    frame,
    facts: { replacement, topic, topicAfter = topic, rest },
  }: Waiting): LazyPacketEvent {
    const leaving = replacement ? frameOf(replacement) : frame;
    return new LazyPacketEvent(this.link.direction, outcome, leaving, this.client.protocolVersion, {
      topic: topicAfter,
      rest,
    });
  }

  private apply(waiting: Waiting, act: InterceptAction | undefined): void {
    if (this.queue[0] !== waiting) return;
    this.queue.shift();
    const { link } = this;
    const { outcome, frame, facts } = waiting;
    const arrived = asArrived(facts);
    // To the rest of the relay it has left, so that keep-alive does not make up for a loss.
    link.outbox.lastWrite = performance.now();
    if (!link.outbox.stream?.writable) {
      link.report('dropped', frame, { ...arrived, why: { reason: 'its connection had closed' } });
    } else if (!act) {
      link.put(outcome, frame, facts);
    } else if (act.kind === 'replace') {
      const why = { reason: 'intercept replaced it', handler: act.handler };
      link.outbox.add(act.bytes, 0, act.bytes.length);
      link.report('rewritten', frame, { ...arrived, replacement: act.bytes, why });
    } else {
      link.report('dropped', frame, { ...arrived, why: { reason: act.reason, handler: act.handler } });
      if (act.kind === 'cut') this.cut(facts.replacement ?? frame.buffer, act);
    }
  }

  private cut(packet: Buffer, { after, handler, reason }: InterceptAction & { kind: 'cut' }): void {
    if (after > 0) this.link.outbox.add(packet, 0, Math.min(after, packet.length));
    this.owner.fail(new Cut(`${handler} cut the connection: ${reason}`));
  }

  /** What waits behind the packet goes too, or it would overtake. */
  private fail(error: unknown): void {
    const handler = error instanceof GateFailure ? error.failure.handler : undefined;
    this.abandon({ reason: (error as Error).message, handler });
    this.owner.fail(error);
  }
}

/**
 * Measures how long each packet has waited unrouted because `intercept` held those before it. The clock runs only
 * while one is held, and each read is stamped with its time.
 */
class HoldClock {
  private elapsed = 0;
  private runningSince: number | undefined;
  private bytesRead = 0;
  /** The reads that the framer has not finished, oldest first. `end` is a position in the stream. */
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

  /** Call once the read is in the framer. */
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
