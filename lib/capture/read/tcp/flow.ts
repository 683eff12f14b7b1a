import { TcpFlag } from '../../format.js';
import { withGuessedKind } from '../../guesses.js';
import { type Context, Exchange } from '../mqtt/detector.js';
import { Reassembly } from './reassembly.js';
import type { Segment } from './segment.js';
import type { Stream } from '../mqtt/stream.js';

interface Side {
  readonly stream: Stream;
  readonly reassembly: Reassembly;
  hasOpened: boolean;
  hasFinished: boolean;
}

/** One TCP connection, from its segments to its two streams and its end. */
export class Flow {
  isClosed = false;
  /** How far `Translations` has come with its segments. */
  compared = 0;
  /** Whether the capture has its SYN, or the answer to that. */
  hasStart = false;
  /** The flow that this one repeats under other addresses, with that one's name for each end. */
  original: { readonly flow: Flow; readonly ends: ReadonlyMap<string, string> } | undefined;
  private readonly exchange: Exchange;
  /** The side that was seen first, and the other. */
  private readonly one: Side;
  private readonly other: Side;
  private readonly from: string;
  private readonly firstSequence: number;
  private firstToFinish: Side | undefined;

  constructor(
    private readonly context: Context,
    first: Pick<Segment, 'from' | 'to' | 'sequence'>,
    private readonly run: string | undefined,
  ) {
    [this.from, this.firstSequence] = [first.from, first.sequence];
    this.exchange = new Exchange(context, first.from, first.to, run);
    const sideOf = (stream: Stream): Side => ({
      stream,
      reassembly: new Reassembly(stream, context.budget),
      hasOpened: false,
      hasFinished: false,
    });
    this.one = sideOf(this.exchange.streams[0]);
    this.other = sideOf(this.exchange.streams[1]);
  }

  /** Whether a segment opens another connection between the same ports. */
  isReplacedBy({ flags, sequence }: Segment): boolean {
    const isOpening = (flags & (TcpFlag.syn | TcpFlag.ack)) === TcpFlag.syn;
    return isOpening && (this.run !== undefined || sequence !== this.firstSequence);
  }

  add(segment: Segment): void {
    if (this.isClosed) return;
    const { flags, remark } = segment;
    const isFirsts = segment.from === this.from;
    const own = isFirsts ? this.one : this.other;
    const peer = isFirsts ? this.other : this.one;
    if (flags & TcpFlag.syn && !own.hasOpened) this.open(segment, own);
    peer.reassembly.noteAnswer(segment);
    own.reassembly.add(segment);
    if (remark?.apart) this.tellApart(segment, own);
    else if (segment.size === 0 && remark?.size !== undefined)
      this.context.report.count('packets that were too large for the history that was saved');
    if (flags & (TcpFlag.fin | TcpFlag.reset)) this.finish(segment, own, peer);
  }

  /** Reads what still waits. The conversation ends only if the capture shows that it did, or if there is a `cause`. */
  leave(time: number, cause?: string): void {
    if (this.isClosed) return;
    this.isClosed = true;
    const { context, exchange, firstToFinish } = this;
    for (const { reassembly } of [this.one, this.other]) reassembly.flush();
    for (const { stream } of [this.one, this.other]) stream.isComplete = true;
    context.lookahead.inTurn(() => {
      context.time = Math.max(context.time, time);
      exchange.giveUp();
      const by =
        firstToFinish === undefined || firstToFinish.stream === exchange.client ? 'client' : 'broker';
      if (firstToFinish ?? cause) exchange.conversation?.end(by, cause ?? `the ${by} closed the connection`);
    });
  }

  private tellApart({ time, remark }: Segment, { stream }: Side): void {
    const { context, exchange } = this;
    context.lookahead.inTurn(() => {
      context.time = time;
      if (remark?.otherForm?.length)
        exchange.conversation?.packet(
          stream === exchange.client ? 'uplink' : 'downlink',
          remark.otherForm,
          remark,
        );
    });
  }

  private open({ flags, remark }: Segment, own: Side): void {
    own.hasOpened = this.hasStart = true;
    this.context.lookahead.inTurn(() => {
      this.exchange.opened(own.stream, (flags & TcpFlag.ack) !== 0, remark?.client);
    });
  }

  private finish({ time, flags, remark }: Segment, own: Side, peer: Side): void {
    this.firstToFinish ??= own;
    own.hasFinished = true;
    if (remark)
      this.context.lookahead.inTurn(() => {
        this.context.time = time;
        if (remark.client) this.exchange.conversation?.identify(remark.client);
        const { closed, hasKinds } = remark;
        if (closed)
          this.exchange.conversation?.end('client', '', hasKinds ? closed : withGuessedKind(closed));
      });
    const isSudden = own === this.firstToFinish && !peer.hasFinished;
    if (flags & TcpFlag.reset) this.leave(time, isSudden ? 'the connection was reset' : undefined);
    else if (peer.hasFinished) this.leave(time);
  }
}
