import { TcpFlag } from '../../format.js';
import type { Budget } from '../budget.js';
import type { Segment } from './segment.js';

const MAX_OUT_OF_ORDER_SEGMENTS = 4096;
const MAX_OUT_OF_ORDER_BYTES = 8 * 1024 * 1024;
/** A FIN or ACK that is further ahead than this is assumed to belong to another connection. */
const MAX_FINAL_GAP = 256 * 1024 * 1024;
const SEGMENT_OVERHEAD = 256;
/** How long after its acknowledgement a segment may still appear in the capture, in milliseconds. */
const REORDER_TIME = 100;

export interface StreamReceiver {
  /** `data` is the part of `segment` that is new. */
  data(data: Buffer, segment: Segment): void;
  /** Reports that `size` bytes were sent but not captured. */
  gap(size: number): void;
}

/** The signed distance between two sequence numbers, which wrap around at 32 bits. */
function distance(from: number, to: number): number {
  return (to - from) | 0;
}

/** Puts the segments of one direction of a TCP connection in order, and removes retransmitted data. */
export class Reassembly {
  /** The sequence number of the next byte to deliver. */
  private next: number | undefined;
  /** Segments that arrived ahead of a hole, sorted by sequence number. */
  private readonly outOfOrder: Segment[] = [];
  private outOfOrderBytes = 0;
  /** The sequence number at which the stream ends, known from its FIN. */
  private end: number | undefined;
  private acknowledged: number | undefined;

  constructor(
    private readonly receiver: StreamReceiver,
    private readonly budget: Budget,
  ) {}

  get isWaiting(): boolean {
    return this.outOfOrderBytes > 0;
  }

  add(arrived: Segment): void {
    const segment =
      arrived.flags & TcpFlag.syn ? { ...arrived, sequence: (arrived.sequence + 1) >>> 0 } : arrived;
    // A keep-alive probe is one byte behind, so only a SYN or a data segment can set the starting sequence number.
    if (segment.size > 0 || segment !== arrived) this.next ??= segment.sequence;
    if (segment.flags & TcpFlag.fin) this.end = (segment.sequence + segment.size) >>> 0;
    if (segment.size === 0 || this.next === undefined) return;
    if (distance(this.next, segment.sequence) <= 0) this.deliver(segment);
    else this.buffer(segment);
    if (!this.isWaiting) return;
    this.release(
      () =>
        this.outOfOrder.length > MAX_OUT_OF_ORDER_SEGMENTS ||
        this.outOfOrderBytes > MAX_OUT_OF_ORDER_BYTES ||
        this.budget.left < 0,
    );
  }

  /**
   * Takes a segment from the opposite direction. Acknowledged data will not be retransmitted, so a hole before the
   * acknowledged number means that the capture missed it.
   */
  onPeerSegment({ acknowledged, flags, time }: Segment): void {
    if (!(flags & TcpFlag.ack)) return;
    this.acknowledged = acknowledged;
    if (this.isWaiting)
      this.release(
        (first) => distance(first.sequence, acknowledged) >= 0 && time - first.time > REORDER_TIME,
      );
  }

  /** Delivers all buffered segments and reports the gaps, including one at the very end of the stream. */
  flush(): void {
    this.release(() => true);
    const { next, end, acknowledged } = this;
    if (next === undefined) return;
    const missed = distance(next, end ?? acknowledged ?? next);
    // A FIN takes one sequence number, so an acknowledgement that is one ahead does not prove that data was missed.
    if (missed > (end === undefined ? 1 : 0) && missed < MAX_FINAL_GAP) this.receiver.gap(missed);
  }

  private buffer(segment: Segment): void {
    const index =
      this.outOfOrder.findLastIndex(({ sequence }) => distance(sequence, segment.sequence) >= 0) + 1;
    // Copy the data, so that it does not keep a whole chunk of the file in memory.
    this.outOfOrder.splice(index, 0, { ...segment, data: Buffer.from(segment.data) });
    this.trackMemory(segment.data.length + SEGMENT_OVERHEAD);
  }

  private trackMemory(bytes: number): void {
    this.outOfOrderBytes += bytes;
    this.budget.left -= bytes;
  }

  /** Delivers the buffered segments that are now in order, and those for which `shouldSkipGap` says to stop waiting. */
  private release(shouldSkipGap: (first: Segment) => boolean): void {
    for (
      let first;
      (first = this.outOfOrder[0]) && (distance(this.next ?? 0, first.sequence) <= 0 || shouldSkipGap(first));
    ) {
      this.outOfOrder.shift();
      this.trackMemory(-first.data.length - SEGMENT_OVERHEAD);
      this.deliver(first);
    }
  }

  private deliver(segment: Segment): void {
    const { sequence, size, data } = segment;
    const gapSize = distance(this.next ?? sequence, sequence);
    const duplicateBytes = Math.max(-gapSize, 0);
    if (duplicateBytes >= size) return;
    this.next = (sequence + size) >>> 0;
    if (gapSize > 0) this.receiver.gap(gapSize);
    if (duplicateBytes < data.length)
      this.receiver.data(duplicateBytes === 0 ? data : data.subarray(duplicateBytes), segment);
    if (size > data.length) this.receiver.gap(size - Math.max(data.length, duplicateBytes));
  }
}
