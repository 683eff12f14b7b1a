// Finds when a set of captures begins and ends, which is needed to resolve relative times and times of day.

import type { Span } from '../../../support/time-range.js';
import { Report } from '../report.js';
import { inOrder, type Source } from './sources.js';

/**
 * A pipe's end is unknown. Assuming half a day makes a time of day resolve to the occurrence nearest to its first
 * frame.
 */
const ASSUMED_PIPE_DURATION = 12 * 3_600_000;

/** Lets the start of a pipe be read twice. */
function rewindable(pipe: Source): [start: Source, whole: Source] {
  const chunks = pipe.open()[Symbol.asyncIterator]();
  const seen: Buffer[] = [];
  async function* start(): AsyncGenerator<Buffer> {
    for (let next; !(next = await chunks.next()).done;) {
      seen.push(next.value);
      yield next.value;
    }
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield* seen.splice(0);
    yield* { [Symbol.asyncIterator]: (): AsyncIterator<Buffer> => chunks };
  }
  return [
    { ...pipe, open: start },
    { ...pipe, open: whole },
  ];
}

interface ScanResult {
  readonly span: Span;
  /**
   * The time that relative times count back from: the end of the captures, or the present for a pipe, which may be
   * live.
   */
  readonly now: number;
  /** Use these in place of the original sources, because the scan has consumed the start of any pipe. */
  readonly sources: Source[];
}

/** Reads files to the end, but only the first frames of a pipe. */
export async function scanTimes(inputs: readonly Source[]): Promise<ScanResult> {
  let start = Infinity;
  let end = -Infinity;
  const sources: Source[] = [];
  for (const source of inputs) {
    const isPipe = source.size === undefined;
    const [scanned, whole] = isPipe ? rewindable(source) : [source, source];
    sources.push(whole);
    for await (const frames of inOrder([scanned], new Report())) {
      for (const { time } of frames) {
        start = Math.min(start, time);
        end = Math.max(end, isPipe ? time + ASSUMED_PIPE_DURATION : time);
      }
      if (isPipe && frames.length > 0) break;
    }
  }
  const now = Date.now();
  const span = start <= end ? { start, end } : { start: now, end: now };
  return { span, now: inputs.some(({ size }) => size === undefined) ? now : span.end, sources };
}
