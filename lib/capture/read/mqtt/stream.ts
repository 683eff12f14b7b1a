import { NO_BYTES } from '../../../wire/frame.js';
import type { Lookahead } from './lookahead.js';
import type { Splitter } from './splitter.js';
import type { FrameNote } from '../pcap/notes.js';
import { Fifo } from './fifo.js';
import { type SegmentWindow, windowOf } from './resync.js';
import type { Segment } from '../tcp/segment.js';

const MAX_WINDOW_SIZE = 4 * 1024 * 1024;

/** The bytes of one segment or, if `missed` is above 0, a gap of that size. */
interface Chunk {
  data: Buffer;
  startsSegment: boolean;
  readonly missed: number;
  readonly time: number;
  readonly note: FrameNote | undefined;
}

/**
 * What to do with the next bytes: skip some, and then use `splitter` if there is one. With neither, more data is
 * needed.
 */
export interface Classification {
  skipBytes: number;
  /** True if the skipped bytes are an expected header, such as a PROXY header, so that they do not count as lost. */
  readonly isPreamble?: boolean;
  readonly splitter?: Splitter;
}

export interface StreamClassifier {
  classify(stream: Stream, window: SegmentWindow): Classification;
  unread(size: number): void;
}

/**
 * One direction of a connection. While the packet boundaries are unknown, it queues segments until its classifier
 * finds them.
 */
export class Stream {
  /** True if the capture has this stream from its start, and every byte so far was understood. */
  isFromStart = false;
  /** True once no more data will be added. */
  isComplete = false;
  /** The note of the segment that is being split. */
  note: FrameNote | undefined;
  private readonly queue = new Fifo<Chunk>();
  private splitter: Splitter | undefined;
  private classification: Classification | undefined;
  /**
   * How many chunks the next classification examines. It doubles after each undecided attempt, which keeps the total
   * cost linear.
   */
  private windowLength = 1;
  private time = 0;

  constructor(
    readonly endpoint: string,
    private readonly classifier: StreamClassifier,
    private readonly context: { readonly lookahead: Lookahead; time: number },
  ) {}

  data(data: Buffer, { time, note }: Segment): void {
    const chunk = { data, startsSegment: true, missed: 0, time, note };
    // The fast path: the boundaries are known and nothing is queued, so the segment is split at once.
    if (this.splitter && this.context.lookahead.isEmpty) this.split(chunk, this.splitter);
    if (chunk.data === NO_BYTES) return;
    this.queue.push(chunk);
    // If the chunk has to wait, copy it, so that it does not keep a whole read buffer of the file in memory.
    if (!this.context.lookahead.add(this.step, data.length)) chunk.data = Buffer.from(chunk.data);
  }

  gap(missed: number): void {
    this.queue.push({ data: NO_BYTES, startsSegment: false, missed, time: 0, note: undefined });
    this.context.lookahead.add(this.step);
  }

  /** Returns up to `count` of the queued segments, stopping at a gap. */
  peek(count: number, mustDecide = true): SegmentWindow {
    const segments: Buffer[] = [];
    let size = 0;
    let isFinal = mustDecide;
    for (const { data, missed } of this.queue) {
      const isEnd = missed > 0 || size >= MAX_WINDOW_SIZE;
      if (isEnd || segments.length === count) {
        isFinal = isEnd;
        break;
      }
      segments.push(data);
      size += data.length;
    }
    return windowOf(segments, isFinal, this.queue.first?.startsSegment);
  }

  flush(): void {
    this.splitter?.flush();
    this.splitter = undefined;
  }

  /** Processes the first queued chunk. Returns false if that needs more data. */
  private readonly step = (mustDecide: boolean): boolean => {
    const chunk = this.queue.first;
    if (!chunk) return true;
    if (chunk.missed > 0) this.skipGap(chunk.missed);
    while (chunk.data.length > 0) {
      if (this.splitter) this.split(chunk, this.splitter);
      else if ((this.classification ??= this.tryClassify(mustDecide)))
        this.applyClassification(chunk, this.classification);
      else return false;
    }
    this.queue.shift();
    return true;
  };

  private skipGap(size: number): void {
    this.isFromStart = false;
    this.context.time = Math.max(this.context.time, this.time);
    if (!this.splitter) this.classifier.unread(size);
    else if (!this.splitter.gap(size)) this.flush();
  }

  private split(chunk: Chunk, splitter: Splitter): void {
    this.context.time = this.time = Math.max(this.time, chunk.time);
    this.note = chunk.note;
    const unsplit = splitter.push(chunk.data);
    this.note = undefined;
    chunk.data = unsplit ?? NO_BYTES;
    if (!unsplit) return;
    chunk.startsSegment = this.isFromStart = false;
    this.flush();
  }

  private tryClassify(isForced: boolean): Classification | undefined {
    const mustDecide = isForced || this.isComplete;
    for (; mustDecide || this.queue.size >= this.windowLength; this.windowLength *= 2) {
      const classification = this.classifier.classify(this, this.peek(this.windowLength, mustDecide));
      if (classification.skipBytes === 0 && !classification.splitter) continue;
      this.windowLength = 1;
      return classification;
    }
    return undefined;
  }

  private applyClassification(chunk: Chunk, classification: Classification): void {
    const { isPreamble = false, splitter } = classification;
    const count = Math.min(classification.skipBytes, chunk.data.length);
    if (count > 0) {
      chunk.data = chunk.data.subarray(count);
      chunk.startsSegment = this.isFromStart = isPreamble;
      if (!isPreamble) this.classifier.unread(count);
    }
    classification.skipBytes -= count;
    if (classification.skipBytes === 0) {
      this.classification = undefined;
      this.splitter = splitter;
    }
  }
}
