// Finds packet boundaries in bytes from the middle of a stream. A payload or another protocol can look like one
// packet by chance, so a match needs a "run": consecutive plausible packets, which score higher when they end where
// TCP segments end.

import type { Direction } from '../../../api.js';
import { declaredSize, typeAt } from '../../../packets/framing.js';
import type { PacketType } from '../../../wire/frame.js';
import { isLegalFirstByte, evidenceOf } from './plausibility.js';
import { opensWithConnect } from './preamble.js';

/** A run in which this many packets end at a segment boundary is accepted even if invalid bytes follow it. */
const CONCLUSIVE_ALIGNED_ENDS = 4;
/** The search waits for this many such packets if it can, because the MQTT version is guessed from them. */
const WANTED_ALIGNED_ENDS = 12;

const DIRECTION_BY_TYPE: Partial<Record<PacketType, Direction>> = {
  subscribe: 'uplink',
  unsubscribe: 'uplink',
  pingreq: 'uplink',
  connack: 'downlink',
  suback: 'downlink',
  unsuback: 'downlink',
  pingresp: 'downlink',
};

/** Consecutive segments of one stream, with no gap between them. */
export interface SegmentWindow {
  readonly data: Buffer;
  /** The offsets in `data` at which segments start and end, in ascending order. */
  readonly boundaries: ReadonlySet<number>;
  /** True if the search must decide now, and cannot wait for more data. */
  readonly isFinal: boolean;
}

export interface SearchOptions {
  /** Where a run may start: only with a CONNECT, at a segment boundary, or at any byte. */
  readonly scope: 'connect' | 'boundaries' | 'anywhere';
  readonly acceptsConnect: boolean;
  /** The minimum evidence score for a run. */
  readonly needed: number;
}

/**
 * Consecutive plausible packets. `evidence` sums their scores, plus one for each segment boundary that they align
 * with.
 */
export interface PacketRun {
  readonly packets: Buffer[];
  evidence: number;
  direction: Direction | undefined;
  readonly isConnect: boolean;
}

/** No packet starts before `at`. If `run` is absent, more data is needed to classify the bytes from `at` on. */
export interface SearchResult {
  readonly at: number;
  readonly run?: PacketRun;
}

export function windowOf(segments: readonly Buffer[], isFinal: boolean, startsSegment = true): SegmentWindow {
  const boundaries = new Set(startsSegment ? [0] : []);
  let size = 0;
  for (const { length } of segments) boundaries.add((size += length));
  const [only] = segments;
  return { data: only?.length === size ? only : Buffer.concat(segments, size), boundaries, isFinal };
}

/**
 * Whether `packet` can plausibly follow `previous`. Nothing follows a DISCONNECT. Identical topic-less packets within
 * one segment are more likely to be repetitive binary data, such as samples of a quiet signal, than pings or
 * acknowledgements.
 */
function mayFollow(
  previous: Buffer | undefined,
  packet: Buffer,
  score: number,
  isAtBoundary: boolean,
): boolean {
  if (!previous) return true;
  if (typeAt(previous) === 'disconnect') return false;
  return score > 0 || isAtBoundary || !previous.equals(packet);
}

/**
 * Follows packets from `start`. `tried` holds the offsets that earlier runs visited, which keeps the whole search
 * linear.
 */
function runFrom(
  { data, boundaries, isFinal }: SegmentWindow,
  start: number,
  needed: number,
  tried: Set<number>,
): PacketRun | 'undecided' | undefined {
  const startsSegment = boundaries.has(start);
  let run: PacketRun | undefined;
  let at = start;
  let alignedEnds = 0;
  while (at < data.length) {
    const size = isLegalFirstByte(data.readUInt8(at)) ? declaredSize(data, at) : -1;
    const score = size > 0 ? evidenceOf(data, at, size) : size === 0 ? 0 : undefined;
    if (score === undefined || tried.has(at)) break;
    const isWhole = size > 0 && at + size <= data.length;
    // The first packet needs more evidence. The end of a payload easily looks like a small packet, and any part of a
    // payload can look like the start of a large one.
    if (!run && (isWhole ? score === 0 && !startsSegment : isFinal && (score === 0 || !startsSegment))) break;
    const packet = data.subarray(at, isWhole ? at + size : data.length);
    const direction = DIRECTION_BY_TYPE[typeAt(packet)];
    run ??= { packets: [], evidence: Number(startsSegment), direction, isConnect: false };
    if (direction && direction !== (run.direction ??= direction)) break;
    if (!mayFollow(run.packets.at(-1), packet, score, boundaries.has(at))) break;
    tried.add(at);
    run.packets.push(packet);
    at += packet.length;
    const endsSegment = Number(isWhole && boundaries.has(at));
    run.evidence += score + endsSegment;
    alignedEnds += endsSegment;
  }
  if (!run) return undefined;
  if (at === data.length && !isFinal && alignedEnds < WANTED_ALIGNED_ENDS) return 'undecided';
  return (at === data.length || alignedEnds >= CONCLUSIVE_ALIGNED_ENDS) && run.evidence >= needed
    ? run
    : undefined;
}

/** Finds the first run of packets in the window that has enough evidence. */
export function findRun(
  window: SegmentWindow,
  { scope, acceptsConnect, needed }: SearchOptions,
): SearchResult {
  const { data, boundaries, isFinal } = window;
  const isConnect = acceptsConnect && boundaries.has(0) && opensWithConnect(data);
  if (isConnect) return { at: 0, run: { packets: [], evidence: Infinity, direction: 'uplink', isConnect } };
  if (isConnect === undefined && !isFinal) return { at: 0 };
  if (scope === 'connect') return { at: data.length };

  const tried = new Set<number>();
  const tryAt = (at: number): SearchResult | undefined => {
    const run = runFrom(window, at, needed, tried);
    return run && (run === 'undecided' ? { at } : { at, run });
  };
  let at = 0;
  for (const boundary of boundaries) {
    for (; scope === 'anywhere' && at < boundary; at++) {
      const byte = data[at] ?? 0;
      // Inside a segment, only a PUBLISH, SUBSCRIBE or UNSUBSCRIBE is distinctive enough to start a run.
      const found = (byte >> 4 === 3 || byte === 0x82 || byte === 0xa2) && tryAt(at);
      if (found) return found;
    }
    const found = tryAt(boundary);
    if (found) return found;
    at = boundary + 1;
  }
  return { at: data.length };
}
