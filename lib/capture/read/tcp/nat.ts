// Detects connections that appear twice in a capture because of NAT. On a host that translates addresses, as Docker
// and Kubernetes do, `tcpdump -i any` shows each segment both before and after the translation.

import { crc32 } from 'node:zlib';
import { mostRecent } from '../../../support/recent.js';
import type { Flow } from './flow.js';
import { portOf, type Segment } from './segment.js';

/** A capture may start between a segment and its copy, so the first few segments of a connection are compared. */
const COMPARED_SEGMENTS = 4;
/**
 * A large segment counts as only this fraction of one, because the other interface may show a whole burst as one
 * segment.
 */
const LARGE_SEGMENT_WEIGHT = 1 / 32;
/** A network card may split or merge segments, so copies are compared only by their first bytes. */
const COMPARED_BYTES = 256;
/**
 * Real TCP stacks start from a random sequence number, nearly always above this. Synthetic streams all use the same
 * low numbers.
 */
const MIN_RANDOM_SEQUENCE = 2 ** 24;
/** The longest time between a segment and its translated copy, in milliseconds. */
const MAX_DELAY = 1000;
const MAX_SEEN_SEGMENTS = 16_384;

interface SeenSegment extends Pick<Segment, 'from' | 'to' | 'time'> {
  readonly flow: Flow;
  /** Whether this was the first data segment of its flow. */
  readonly isFirst: boolean;
}

/**
 * NAT changes an address or the server's port. If only the client's port differs, these are two clients on one host.
 */
function mayBeTranslation(earlier: SeenSegment, later: Segment): boolean {
  const withoutClientPort = ({ from, to }: Pick<Segment, 'from' | 'to'>): string =>
    portOf(from) > portOf(to) ? from.slice(0, -1) + to : from + to.slice(0, -1);
  return (
    withoutClientPort(earlier) !== withoutClientPort(later) &&
    Math.abs(earlier.time - later.time) <= MAX_DELAY
  );
}

/**
 * Recognises a translated connection by what NAT leaves unchanged: the sequence number, the acknowledgement number
 * and the data.
 */
export class NatDeduplicator {
  private readonly seenSegments = mostRecent<SeenSegment>(MAX_SEEN_SEGMENTS);

  /**
   * Adds the segment to its flow or, if that flow is a NAT copy, to the original flow. Returns the flow that received
   * it.
   */
  deliver(flow: Flow, segment: Segment): Flow {
    if (flow.compared < COMPARED_SEGMENTS && segment.size > 0) this.compare(flow, segment);
    const { original } = flow;
    if (!original) flow.add(segment);
    else original.flow.add({ ...segment, from: original.ends.get(segment.from) ?? '' });
    return original?.flow ?? flow;
  }

  private compare(flow: Flow, segment: Segment): void {
    const { from, to, time, sequence, acknowledged, data } = segment;
    if (flow.original) return;
    const key = `${sequence} ${acknowledged} ${crc32(data.subarray(0, COMPARED_BYTES))}`;
    const seen = this.seenSegments.get(key);
    const isFirst = flow.compared === 0;
    // A bridge shows the same segment once for each of its interfaces.
    if (seen?.flow === flow) return;
    flow.compared += data.length > COMPARED_BYTES ? LARGE_SEGMENT_WEIGHT : 1;
    // Synthetic streams, such as those in mproxy's own captures, all start from 0, so a match would prove nothing.
    if (sequence <= 1 || acknowledged <= 1) return;
    const isDistinctive =
      isFirst || (!flow.hasStart && Math.max(sequence, acknowledged) > MIN_RANDOM_SEQUENCE);
    if (!seen || !(seen.isFirst || isDistinctive) || !mayBeTranslation(seen, segment) || seen.flow.original) {
      this.seenSegments.set(key, { flow, from, to, time, isFirst });
      return;
    }
    const ends = new Map([
      [from, seen.from],
      [to, seen.to],
    ]);
    flow.original = { flow: seen.flow, ends };
    flow.close(time);
  }
}
