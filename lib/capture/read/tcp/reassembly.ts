import { TcpFlag } from '../../format.js';
import type { Budget } from '../budget.js';
import type { Segment } from './segment.js';

const MAX_EARLY_SEGMENTS = 4096;
const MAX_EARLY_BYTES = 8 * 1024 * 1024;
/** A number further ahead is taken for that of another connection. */
const MAX_MISSED_END = 256 * 1024 * 1024;
const SEGMENT_OVERHEAD = 256;
/** How long a segment that its receiver has acknowledged may still turn up in the capture, in milliseconds. */
const REORDER_TIME = 100;

export interface InOrder {
  /** `data` is the part of `segment` that is new. */
  data(data: Buffer, segment: Segment): void;
  /** So many bytes were sent, but not captured. */
  gap(size: number): void;
}

/** Sequence numbers wrap around. */
function distance(from: number, to: number): number {
  return (to - from) | 0;
}

/** Puts one direction of a TCP connection in order, without what was sent twice. */
export class Reassembly {
  private next: number | undefined;
  /** Those that came before their turn, in order. */
  private readonly early: Segment[] = [];
  private earlyBytes = 0;
  /** Where its FIN says that the stream ends. */
  private end: number | undefined;
  private acknowledged: number | undefined;

  constructor(
    private readonly receiver: InOrder,
    private readonly budget: Budget,
  ) {}

  get isWaiting(): boolean {
    return this.earlyBytes > 0;
  }

  add(arrived: Segment): void {
    const segment =
      arrived.flags & TcpFlag.syn ? { ...arrived, sequence: (arrived.sequence + 1) >>> 0 } : arrived;
    // A keep-alive probe is one byte behind, so only a SYN or data tells where the stream stands.
    if (segment.size > 0 || segment !== arrived) this.next ??= segment.sequence;
    if (segment.flags & TcpFlag.fin) this.end = (segment.sequence + segment.size) >>> 0;
    if (segment.size === 0 || this.next === undefined) return;
    if (distance(this.next, segment.sequence) <= 0) this.deliver(segment);
    else this.keep(segment);
    if (!this.isWaiting) return;
    this.release(
      () =>
        this.early.length > MAX_EARLY_SEGMENTS || this.earlyBytes > MAX_EARLY_BYTES || this.budget.left < 0,
    );
  }

  /** What the other side has acknowledged will not be sent again, so a hole before that is the capture's. */
  noteAnswer({ acknowledged, flags, time }: Segment): void {
    if (!(flags & TcpFlag.ack)) return;
    this.acknowledged = acknowledged;
    if (this.isWaiting)
      this.release(
        (first) => distance(first.sequence, acknowledged) >= 0 && time - first.time > REORDER_TIME,
      );
  }

  /** Waits no longer for what is missing, be it the last of the stream. */
  flush(): void {
    this.release(() => true);
    const { next, end, acknowledged } = this;
    if (next === undefined) return;
    const missed = distance(next, end ?? acknowledged ?? next);
    // An acknowledgement of one more may be that of a FIN.
    if (missed > (end === undefined ? 1 : 0) && missed < MAX_MISSED_END) this.receiver.gap(missed);
  }

  private keep(segment: Segment): void {
    const index = this.early.findLastIndex(({ sequence }) => distance(sequence, segment.sequence) >= 0) + 1;
    // A copy, so that it does not keep a whole chunk of the file alive.
    this.early.splice(index, 0, { ...segment, data: Buffer.from(segment.data) });
    this.weigh(segment.data.length + SEGMENT_OVERHEAD);
  }

  private weigh(bytes: number): void {
    this.earlyBytes += bytes;
    this.budget.left -= bytes;
  }

  private release(givesUp: (first: Segment) => boolean): void {
    for (
      let first;
      (first = this.early[0]) && (distance(this.next ?? 0, first.sequence) <= 0 || givesUp(first));
    ) {
      this.early.shift();
      this.weigh(-first.data.length - SEGMENT_OVERHEAD);
      this.deliver(first);
    }
  }

  private deliver(segment: Segment): void {
    const { sequence, size, data } = segment;
    const ahead = distance(this.next ?? sequence, sequence);
    const known = Math.max(-ahead, 0);
    if (known >= size) return;
    this.next = (sequence + size) >>> 0;
    if (ahead > 0) this.receiver.gap(ahead);
    if (known < data.length) this.receiver.data(known === 0 ? data : data.subarray(known), segment);
    if (size > data.length) this.receiver.gap(size - Math.max(data.length, known));
  }
}
