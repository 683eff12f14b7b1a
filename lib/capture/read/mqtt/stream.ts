import { NO_BYTES } from '../../../wire/frame.js';
import type { Lookahead } from './lookahead.js';
import type { Cutter } from './splitter.js';
import type { Remark } from '../pcap/notes.js';
import { Fifo } from './fifo.js';
import { type Stretch, stretchOf } from './resync.js';
import type { Segment } from '../tcp/segment.js';

const MAX_STRETCH = 4 * 1024 * 1024;

/** The bytes of a segment, or else a gap. */
interface Piece {
  data: Buffer;
  startsSegment: boolean;
  readonly missed: number;
  readonly time: number;
  readonly remark: Remark | undefined;
}

/** What to do with the bytes that are next. With none to pass over and no cutter, it is too early to tell. */
export interface Verdict {
  passOver: number;
  /** Whether those are a header that is meant to come first, so that nothing is lost with them. */
  readonly isPreamble?: boolean;
  readonly cutter?: Cutter;
}

export interface Judge {
  judge(stream: Stream, stretch: Stretch): Verdict;
  unread(size: number): void;
}

/** One direction of a connection. While it does not know where packets start, it looks ahead for a verdict. */
export class Stream {
  /** Whether all that was sent so far is known to be in the capture, and was understood. */
  isFromStart = false;
  /** Whether all that will ever come has been added. */
  isComplete = false;
  /** That of the segment which is being cut. */
  remark: Remark | undefined;
  private readonly ahead = new Fifo<Piece>();
  private cutter: Cutter | undefined;
  private verdict: Verdict | undefined;
  /** How many pieces the next verdict takes. It doubles, so that looking again costs little. */
  private wanted = 1;
  private time = 0;

  constructor(
    readonly endpoint: string,
    private readonly owner: Judge,
    private readonly context: { readonly lookahead: Lookahead; time: number },
  ) {}

  data(data: Buffer, { time, remark }: Segment): void {
    const piece = { data, startsSegment: true, missed: 0, time, remark };
    if (this.cutter && this.context.lookahead.isEmpty) this.cut(piece, this.cutter);
    if (piece.data === NO_BYTES) return;
    this.ahead.push(piece);
    // A copy, so that it does not keep a whole chunk of the file alive.
    if (!this.context.lookahead.add(this.step, data.length)) piece.data = Buffer.from(piece.data);
  }

  gap(missed: number): void {
    this.ahead.push({ data: NO_BYTES, startsSegment: false, missed, time: 0, remark: undefined });
    this.context.lookahead.add(this.step);
  }

  /** Up to `count` of the segments that are next. */
  peek(count: number, isLastCall = true): Stretch {
    const segments: Buffer[] = [];
    let [size, isFinal] = [0, isLastCall];
    for (const { data, missed } of this.ahead) {
      const isEnd = missed > 0 || size >= MAX_STRETCH;
      if (isEnd || segments.length === count) {
        isFinal = isEnd;
        break;
      }
      segments.push(data);
      size += data.length;
    }
    return stretchOf(segments, isFinal, this.ahead.first?.startsSegment);
  }

  giveUp(): void {
    this.cutter?.giveUp();
    this.cutter = undefined;
  }

  private readonly step = (isLastCall: boolean): boolean => {
    const piece = this.ahead.first;
    if (!piece) return true;
    if (piece.missed > 0) this.miss(piece.missed);
    while (piece.data.length > 0) {
      if (this.cutter) this.cut(piece, this.cutter);
      else if ((this.verdict ??= this.awaitVerdict(isLastCall))) this.follow(piece, this.verdict);
      else return false;
    }
    this.ahead.shift();
    return true;
  };

  private miss(size: number): void {
    this.isFromStart = false;
    this.context.time = Math.max(this.context.time, this.time);
    if (!this.cutter) this.owner.unread(size);
    else if (!this.cutter.gap(size)) this.giveUp();
  }

  private cut(piece: Piece, cutter: Cutter): void {
    this.context.time = this.time = Math.max(this.time, piece.time);
    this.remark = piece.remark;
    const rest = cutter.push(piece.data);
    this.remark = undefined;
    piece.data = rest ?? NO_BYTES;
    if (!rest) return;
    piece.startsSegment = this.isFromStart = false;
    this.giveUp();
  }

  private awaitVerdict(isForced: boolean): Verdict | undefined {
    const isLastCall = isForced || this.isComplete;
    for (; isLastCall || this.ahead.size >= this.wanted; this.wanted *= 2) {
      const verdict = this.owner.judge(this, this.peek(this.wanted, isLastCall));
      if (verdict.passOver === 0 && !verdict.cutter) continue;
      this.wanted = 1;
      return verdict;
    }
    return undefined;
  }

  private follow(piece: Piece, verdict: Verdict): void {
    const { isPreamble = false, cutter } = verdict;
    const count = Math.min(verdict.passOver, piece.data.length);
    if (count > 0) {
      piece.data = piece.data.subarray(count);
      piece.startsSegment = this.isFromStart = isPreamble;
      if (!isPreamble) this.owner.unread(count);
    }
    verdict.passOver -= count;
    if (verdict.passOver === 0) [this.verdict, this.cutter] = [undefined, cutter];
  }
}
