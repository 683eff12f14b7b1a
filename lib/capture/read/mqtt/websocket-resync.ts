// Finds where frames start in the middle of a WebSocket stream: where their payload is a run of packets.

import { declaredSize } from '../../../packets/framing.js';
import { isLegalFirstByte, weightOf } from './plausibility.js';
import { Budget } from '../budget.js';
import { type Finding, findRun, type Stretch, stretchOf, type Terms } from './resync.js';
import { headerAt, unmasked, WebSocketFrames } from './websocket.js';

const WHOLE_BINARY_FRAME = 0x82;
const PEEKED = 256;
/** Segments that seemed to lie within frames are tried again, but only so many, to stay linear. */
const MAX_RETRIES = 8;
const MAX_INFLATED = 1024 * 1024;
/** Frames that start with a segment are evidence by themselves. */
const FRAMING_EVIDENCE = 2;
/** It takes some messages to make up for frames that do not go on. */
const BREAK_PENALTY = 12;

export interface FramedFinding extends Finding {
  /** How much of the frames' payload comes before the run. */
  readonly skipped?: number;
}

/** Zeros would pass for empty fragments. */
function mayStartFrame(data: Buffer, at: number): boolean {
  return headerAt(data, at) !== undefined && (data[at] !== 0 || data[at + 1] !== 0);
}

function opensWithMessage(data: Buffer, at: number): boolean {
  const header = headerAt(data, at);
  if (typeof header !== 'object') return false;
  const start = at + header.size;
  const head = unmasked(data.subarray(start, start + Math.min(header.payloadSize, PEEKED)), header.mask);
  const size = isLegalFirstByte(head[0] ?? 0) ? declaredSize(head) : 0;
  return size > 0 && (weightOf(head, 0, size) ?? 0) > 0;
}

function frameWithin(data: Buffer, from: number, to: number): number | undefined {
  const segment = data.subarray(0, to);
  for (let at = from; (at = segment.indexOf(WHOLE_BINARY_FRAME, at + 1)) !== -1;)
    if (opensWithMessage(data, at)) return at;
  return undefined;
}

/** Without a finding, it tells up to where the frames were followed. */
function framesFrom(
  { data, edges, isFinal }: Stretch,
  start: number,
  ends: Iterable<number>,
  terms: Terms,
): FramedFinding | number {
  const [frames, payloads] = [new WebSocketFrames(new Budget()), [] as Buffer[]];
  let [at, room] = [start, MAX_INFLATED];
  for (const end of ends) {
    const payload = frames.read(data.subarray(at, end), room);
    payloads.push(payload);
    if (frames.lost !== undefined) break;
    [at, room] = [end, room - Math.max(payload.length - (end - at), 0)];
  }
  const isBroken = frames.lost !== undefined;
  const inner = stretchOf(payloads, isFinal || isBroken);
  if (inner.data.length === 0) return inner.isFinal ? at : { at: start };
  const bonus = isBroken ? -BREAK_PENALTY : edges.has(start) ? FRAMING_EVIDENCE : 0;
  const { at: skipped, run } = findRun(inner, { ...terms, needed: terms.needed - bonus });
  if (!run) return skipped < inner.data.length ? { at: start } : at;
  const direction = frames.isMasked ? 'uplink' : (run.direction ?? 'downlink');
  return { at: start, skipped, run: { ...run, direction, evidence: run.evidence + Math.max(bonus, 0) } };
}

export function findFramedRun(stretch: Stretch, terms: Terms): FramedFinding {
  const { data, edges } = stretch;
  const ends = [...edges].filter((edge) => edge > 0);
  function* endsFrom(index: number): Generator<number> {
    while (index < ends.length) yield ends[index++] ?? 0;
  }
  let [followed, retries] = [0, 0];
  for (const [index, end] of ends.entries()) {
    const from = ends[index - 1] ?? 0;
    if (from < followed && retries++ >= MAX_RETRIES) continue;
    let found =
      edges.has(from) && mayStartFrame(data, from) ? framesFrom(stretch, from, endsFrom(index), terms) : from;
    if (typeof found === 'number' && found <= end && terms.scope === 'anywhere') {
      const within = frameWithin(data, from, end);
      if (within !== undefined) found = framesFrom(stretch, within, endsFrom(index), terms);
    }
    if (typeof found !== 'number') return found;
    followed = Math.max(followed, found);
  }
  return { at: data.length };
}
