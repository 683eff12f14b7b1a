// A host that translates addresses, as Docker and Kubernetes do, shows each segment to `tcpdump -i any` before and after.

import { crc32 } from 'node:zlib';
import { mostRecent } from '../../../support/recent.js';
import type { Flow } from './flow.js';
import { portOf, type Segment } from './segment.js';

/** A capture may start between a segment and its copy, so more than the first of a connection are compared. */
const COMPARED_SEGMENTS = 4;
/** What a large segment counts for, since the other side may show a whole burst of them as one. */
const PART_OF_BURST = 1 / 32;
/** A network card may cut a segment up, or join several, so copies agree only at their start. */
const COMPARED_BYTES = 256;
/** Real streams count from a random number, which is nearly always above this. Made-up ones all count alike. */
const RANDOM_NUMBER = 2 ** 24;
const MAX_DELAY = 1000;
const MAX_SIGHTINGS = 16_384;

interface Sighting extends Pick<Segment, 'from' | 'to' | 'time'> {
  readonly flow: Flow;
  readonly isFirst: boolean;
}

/** A translation changes an address or the server's port. Two clients on one host differ in neither. */
function mayTranslate(one: Sighting, other: Segment): boolean {
  const fixed = ({ from, to }: Pick<Segment, 'from' | 'to'>): string =>
    portOf(from) > portOf(to) ? from.slice(0, -1) + to : from + to.slice(0, -1);
  return fixed(one) !== fixed(other) && Math.abs(one.time - other.time) <= MAX_DELAY;
}

/** Knows a translated connection by what no translation changes: a segment's two numbers and its data. */
export class Translations {
  private readonly sightings = mostRecent<Sighting>(MAX_SIGHTINGS);

  /** Gives the segment to the flow that was seen first, and returns that one. */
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
    const [seen, isFirst] = [this.sightings.get(key), flow.compared === 0];
    // Each of a bridge's interfaces shows it again.
    if (seen?.flow === flow) return;
    flow.compared += data.length > COMPARED_BYTES ? PART_OF_BURST : 1;
    // Made-up streams, such as those of our own captures, all count from 0.
    if (sequence <= 1 || acknowledged <= 1) return;
    const isTelling = isFirst || (!flow.hasStart && Math.max(sequence, acknowledged) > RANDOM_NUMBER);
    if (!seen || !(seen.isFirst || isTelling) || !mayTranslate(seen, segment) || seen.flow.original) {
      this.sightings.set(key, { flow, from, to, time, isFirst });
      return;
    }
    const ends = new Map([
      [from, seen.from],
      [to, seen.to],
    ]);
    flow.original = { flow: seen.flow, ends };
    flow.leave(time);
  }
}
