// Finds where packets start in bytes from the middle of a stream. A payload or another protocol can look like one
// packet by chance, so it takes a run of them that is unbroken and keeps meeting the ends of segments.

import type { Direction } from '../../../api.js';
import { declaredSize, typeAt } from '../../../packets/framing.js';
import type { PacketType } from '../../../wire/frame.js';
import { isLegalFirstByte, weightOf } from './plausibility.js';
import { opensWithConnect } from './preamble.js';

/** So many packets that end with their segment are no chance, whatever follows. */
const SURE_ENDS = 4;
/** So many are waited for, since the MQTT version is guessed from them. */
const WANTED_ENDS = 12;

const ONE_WAY: Partial<Record<PacketType, Direction>> = {
  subscribe: 'uplink',
  unsubscribe: 'uplink',
  pingreq: 'uplink',
  connack: 'downlink',
  suback: 'downlink',
  unsuback: 'downlink',
  pingresp: 'downlink',
};

/** Some segments of one stream, with nothing missed between them. */
export interface Stretch {
  readonly data: Buffer;
  /** Where segments start and end, in rising order. */
  readonly edges: ReadonlySet<number>;
  /** Whether there is no waiting for more. */
  readonly isFinal: boolean;
}

export interface Terms {
  /** Where a run may start: with a CONNECT, with a segment, or at any byte. */
  readonly scope: 'connect' | 'edges' | 'anywhere';
  readonly takesConnect: boolean;
  /** The least evidence that will do. */
  readonly needed: number;
}

export interface Run {
  readonly packets: Buffer[];
  evidence: number;
  direction: Direction | undefined;
  readonly isConnect: boolean;
}

/** No packet starts before `at`. Without a run, what follows cannot be judged yet. */
export interface Finding {
  readonly at: number;
  readonly run?: Run;
}

export function stretchOf(segments: readonly Buffer[], isFinal: boolean, startsSegment = true): Stretch {
  const edges = new Set(startsSegment ? [0] : []);
  let size = 0;
  for (const { length } of segments) edges.add((size += length));
  const [only] = segments;
  return { data: only?.length === size ? only : Buffer.concat(segments, size), edges, isFinal };
}

/** Samples of a quiet signal repeat themselves, as pings and acknowledgements in one segment do not. */
function mayFollow(previous: Buffer | undefined, packet: Buffer, weight: number, isAtEdge: boolean): boolean {
  if (!previous) return true;
  if (typeAt(previous) === 'disconnect') return false;
  return weight > 0 || isAtEdge || !previous.equals(packet);
}

/** `tried` holds the packets of runs that failed, and keeps the search linear. */
function runFrom(
  { data, edges, isFinal }: Stretch,
  start: number,
  needed: number,
  tried: Set<number>,
): Run | 'open' | undefined {
  const startsSegment = edges.has(start);
  let run: Run | undefined;
  let [at, ends] = [start, 0];
  while (at < data.length) {
    const size = isLegalFirstByte(data.readUInt8(at)) ? declaredSize(data, at) : -1;
    const weight = size > 0 ? weightOf(data, at, size) : size === 0 ? 0 : undefined;
    if (weight === undefined || tried.has(at)) break;
    const isWhole = size > 0 && at + size <= data.length;
    // The end of a payload passes for a small packet too easily, and any part of it for the start of a large one.
    if (!run && (isWhole ? weight === 0 && !startsSegment : isFinal && (weight === 0 || !startsSegment)))
      break;
    const packet = data.subarray(at, isWhole ? at + size : data.length);
    const direction = ONE_WAY[typeAt(packet)];
    run ??= { packets: [], evidence: Number(startsSegment), direction, isConnect: false };
    if (direction && direction !== (run.direction ??= direction)) break;
    if (!mayFollow(run.packets.at(-1), packet, weight, edges.has(at))) break;
    tried.add(at);
    run.packets.push(packet);
    at += packet.length;
    const endsSegment = Number(isWhole && edges.has(at));
    run.evidence += weight + endsSegment;
    ends += endsSegment;
  }
  if (!run) return undefined;
  if (at === data.length && !isFinal && ends < WANTED_ENDS) return 'open';
  return (at === data.length || ends >= SURE_ENDS) && run.evidence >= needed ? run : undefined;
}

export function findRun(stretch: Stretch, { scope, takesConnect, needed }: Terms): Finding {
  const { data, edges, isFinal } = stretch;
  const isConnect = takesConnect && edges.has(0) && opensWithConnect(data);
  if (isConnect) return { at: 0, run: { packets: [], evidence: Infinity, direction: 'uplink', isConnect } };
  if (isConnect === undefined && !isFinal) return { at: 0 };
  if (scope === 'connect') return { at: data.length };

  const tried = new Set<number>();
  const tryAt = (at: number): Finding | undefined => {
    const run = runFrom(stretch, at, needed, tried);
    return run && (run === 'open' ? { at } : { at, run });
  };
  let at = 0;
  for (const edge of edges) {
    for (; scope === 'anywhere' && at < edge; at++) {
      const byte = data[at] ?? 0;
      const found = (byte >> 4 === 3 || byte === 0x82 || byte === 0xa2) && tryAt(at);
      if (found) return found;
    }
    const found = tryAt(edge);
    if (found) return found;
    at = edge + 1;
  }
  return { at: data.length };
}
