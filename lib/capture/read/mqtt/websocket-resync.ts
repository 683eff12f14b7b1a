// Finds frame boundaries in the middle of a WebSocket stream, by looking for frames whose payload is a run of MQTT
// packets.

import { declaredSize } from '../../../packets/framing.js';
import { isLegalFirstByte, evidenceOf } from './plausibility.js';
import { Budget } from '../budget.js';
import { type SearchResult, findRun, type SegmentWindow, windowOf, type SearchOptions } from './resync.js';
import { headerAt, unmasked, WebSocketFrames } from './websocket.js';

const WHOLE_BINARY_FRAME = 0x82;
const PEEKED_BYTES = 256;
/**
 * A segment that a failed attempt took for the inside of a frame is tried again, but only this many, to keep the
 * search linear.
 */
const MAX_RETRIES = 8;
const MAX_INFLATED = 1024 * 1024;
/** The evidence bonus for frames that start at a segment boundary. */
const FRAMING_EVIDENCE = 2;
/** The extra evidence needed if the frames are followed by invalid data. It amounts to a few messages. */
const BREAK_PENALTY = 12;

export interface FramedSearchResult extends SearchResult {
  /** How many bytes of the frames' payload come before the run. */
  readonly skipped?: number;
}

/** Two zero bytes are excluded, because they would parse as an empty continuation frame. */
function mayStartFrame(data: Buffer, at: number): boolean {
  return headerAt(data, at) !== undefined && (data[at] !== 0 || data[at + 1] !== 0);
}

function opensWithMessage(data: Buffer, at: number): boolean {
  const header = headerAt(data, at);
  if (typeof header !== 'object') return false;
  const start = at + header.size;
  const head = unmasked(
    data.subarray(start, start + Math.min(header.payloadSize, PEEKED_BYTES)),
    header.mask,
  );
  const size = isLegalFirstByte(head[0] ?? 0) ? declaredSize(head) : 0;
  return size > 0 && (evidenceOf(head, 0, size) ?? 0) > 0;
}

/** Searches the inside of a segment for a binary frame that starts with a distinctive MQTT packet. */
function frameWithin(data: Buffer, from: number, to: number): number | undefined {
  const segment = data.subarray(0, to);
  for (let at = from; (at = segment.indexOf(WHOLE_BINARY_FRAME, at + 1)) !== -1;)
    if (opensWithMessage(data, at)) return at;
  return undefined;
}

/**
 * Reads frames from `start` and searches their payload. If that fails, returns the offset up to which the frames were
 * valid.
 */
function framesFrom(
  { data, boundaries, isFinal }: SegmentWindow,
  start: number,
  ends: Iterable<number>,
  options: SearchOptions,
): FramedSearchResult | number {
  const frames = new WebSocketFrames(new Budget());
  const payloads: Buffer[] = [];
  let at = start;
  let inflateLimit = MAX_INFLATED;
  for (const end of ends) {
    const payload = frames.read(data.subarray(at, end), inflateLimit);
    payloads.push(payload);
    if (frames.lost !== undefined) break;
    inflateLimit -= Math.max(payload.length - (end - at), 0);
    at = end;
  }
  const isBroken = frames.lost !== undefined;
  const inner = windowOf(payloads, isFinal || isBroken);
  if (inner.data.length === 0) return inner.isFinal ? at : { at: start };
  const bonus = isBroken ? -BREAK_PENALTY : boundaries.has(start) ? FRAMING_EVIDENCE : 0;
  const { at: skipped, run } = findRun(inner, { ...options, needed: options.needed - bonus });
  if (!run) return skipped < inner.data.length ? { at: start } : at;
  const direction = frames.isMasked ? 'uplink' : (run.direction ?? 'downlink');
  return { at: start, skipped, run: { ...run, direction, evidence: run.evidence + Math.max(bonus, 0) } };
}

export function findFramedRun(window: SegmentWindow, options: SearchOptions): FramedSearchResult {
  const { data, boundaries } = window;
  const ends = [...boundaries].filter((edge) => edge > 0);
  function* endsFrom(index: number): Generator<number> {
    while (index < ends.length) yield ends[index++] ?? 0;
  }
  let followedUpTo = 0;
  let retries = 0;
  for (const [index, end] of ends.entries()) {
    const from = ends[index - 1] ?? 0;
    if (from < followedUpTo && retries++ >= MAX_RETRIES) continue;
    let found =
      boundaries.has(from) && mayStartFrame(data, from)
        ? framesFrom(window, from, endsFrom(index), options)
        : from;
    if (typeof found === 'number' && found <= end && options.scope === 'anywhere') {
      const within = frameWithin(data, from, end);
      if (within !== undefined) found = framesFrom(window, within, endsFrom(index), options);
    }
    if (typeof found !== 'number') return found;
    followedUpTo = Math.max(followedUpTo, found);
  }
  return { at: data.length };
}
