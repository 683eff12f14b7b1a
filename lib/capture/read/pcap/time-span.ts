// When some captures begin and end, for the times that are counted from there.

import type { Span } from '../../../support/time-range.js';
import { Report } from '../report.js';
import { inOrder, type Source } from './sources.js';

/** With half a day, a time of day falls on the one that is nearest to the pipe's first frame. */
const PIPE_LENGTH = 12 * 3_600_000;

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

interface Scanned {
  readonly span: Span;
  /** What ages count back from. A pipe has no end yet, and may be live. */
  readonly now: number;
  /** Read on from these. */
  readonly sources: Source[];
}

/** Reads files through, and of a pipe only its first frames. */
export async function scanTimes(given: readonly Source[]): Promise<Scanned> {
  let [start, end] = [Infinity, -Infinity];
  const sources: Source[] = [];
  for (const source of given) {
    const isPipe = source.size === undefined;
    const [scanned, whole] = isPipe ? rewindable(source) : [source, source];
    sources.push(whole);
    for await (const frames of inOrder([scanned], new Report())) {
      for (const { time } of frames)
        [start, end] = [Math.min(start, time), Math.max(end, isPipe ? time + PIPE_LENGTH : time)];
      if (isPipe && frames.length > 0) break;
    }
  }
  const now = Date.now();
  const span = start <= end ? { start, end } : { start: now, end: now };
  return { span, now: given.some(({ size }) => size === undefined) ? now : span.end, sources };
}
