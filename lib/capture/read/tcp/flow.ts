import { TcpFlag } from '../../format.js';
import { withGuessedKind } from '../../guesses.js';
import { type ReaderContext, MqttDetector } from '../mqtt/detector.js';
import { Reassembly } from './reassembly.js';
import type { Segment } from './segment.js';
import type { Stream } from '../mqtt/stream.js';

interface Side {
  readonly stream: Stream;
  readonly reassembly: Reassembly;
  hasOpened: boolean;
  hasFinished: boolean;
}

/** One TCP connection. It reassembles each direction, passes the bytes to the MQTT layer, and reports the close. */
export class Flow {
  isClosed = false;
  /** How many of its segments `NatDeduplicator` has compared. A large segment counts as a fraction. */
  compared = 0;
  /** Whether the capture has the connection's SYN or SYN-ACK. */
  hasStart = false;
  /** Set if this flow is a NAT copy of another. `ends` maps this flow's endpoints to those of the original. */
  original: { readonly flow: Flow; readonly ends: ReadonlyMap<string, string> } | undefined;
  private readonly detector: MqttDetector;
  /** The side that sent the first captured segment. */
  private readonly firstSide: Side;
  private readonly secondSide: Side;
  private readonly from: string;
  private readonly firstSequence: number;
  private firstToFinish: Side | undefined;

  /** `run` is set only for mproxy's own captures, where it identifies the process that wrote the file. */
  constructor(
    private readonly context: ReaderContext,
    first: Pick<Segment, 'from' | 'to' | 'sequence'>,
    private readonly run: string | undefined,
  ) {
    this.from = first.from;
    this.firstSequence = first.sequence;
    this.detector = new MqttDetector(context, first.from, first.to, run);
    const sideOf = (stream: Stream): Side => ({
      stream,
      reassembly: new Reassembly(stream, context.budget),
      hasOpened: false,
      hasFinished: false,
    });
    this.firstSide = sideOf(this.detector.streams[0]);
    this.secondSide = sideOf(this.detector.streams[1]);
  }

  /** Whether the segment is the SYN of a new connection that reuses the same addresses and ports. */
  isReplacedBy({ flags, sequence }: Segment): boolean {
    const isOpening = (flags & (TcpFlag.syn | TcpFlag.ack)) === TcpFlag.syn;
    return isOpening && (this.run !== undefined || sequence !== this.firstSequence);
  }

  add(segment: Segment): void {
    if (this.isClosed) return;
    const { flags, note } = segment;
    const isFromFirstSide = segment.from === this.from;
    const sender = isFromFirstSide ? this.firstSide : this.secondSide;
    const peer = isFromFirstSide ? this.secondSide : this.firstSide;
    if (flags & TcpFlag.syn && !sender.hasOpened) this.open(segment, sender);
    peer.reassembly.onPeerSegment(segment);
    sender.reassembly.add(segment);
    if (note?.apart) this.reportOutOfStreamPacket(segment, sender);
    else if (segment.size === 0 && note?.size !== undefined)
      this.context.report.count('packets that were too large for the history that was saved');
    if (flags & (TcpFlag.fin | TcpFlag.reset)) this.finish(segment, sender, peer);
  }

  /**
   * Stops tracking the connection and processes any buffered data. A disconnect is reported only if the capture shows
   * a FIN or RST, or if `cause` is given.
   */
  close(time: number, cause?: string): void {
    if (this.isClosed) return;
    this.isClosed = true;
    const { context, detector, firstToFinish } = this;
    for (const { reassembly } of [this.firstSide, this.secondSide]) reassembly.flush();
    for (const { stream } of [this.firstSide, this.secondSide]) stream.isComplete = true;
    context.lookahead.runInOrder(() => {
      context.time = Math.max(context.time, time);
      detector.flush();
      const by =
        firstToFinish === undefined || firstToFinish.stream === detector.client ? 'client' : 'broker';
      if (firstToFinish ?? cause) detector.conversation?.end(by, cause ?? `the ${by} closed the connection`);
    });
  }

  /** Reports a malformed packet that mproxy stored in a frame's option, outside the TCP stream. */
  private reportOutOfStreamPacket({ time, note }: Segment, { stream }: Side): void {
    const { context, detector } = this;
    context.lookahead.runInOrder(() => {
      context.time = time;
      if (note?.otherForm?.length)
        detector.conversation?.packet(
          stream === detector.client ? 'uplink' : 'downlink',
          note.otherForm,
          note,
        );
    });
  }

  private open({ flags, note }: Segment, sender: Side): void {
    sender.hasOpened = this.hasStart = true;
    this.context.lookahead.runInOrder(() => {
      this.detector.opened(sender.stream, (flags & TcpFlag.ack) !== 0, note?.client);
    });
  }

  private finish({ time, flags, note }: Segment, sender: Side, peer: Side): void {
    this.firstToFinish ??= sender;
    sender.hasFinished = true;
    if (note)
      this.context.lookahead.runInOrder(() => {
        this.context.time = time;
        if (note.client) this.detector.conversation?.identify(note.client);
        const { closed, hasKinds } = note;
        if (closed)
          this.detector.conversation?.end('client', '', hasKinds ? closed : withGuessedKind(closed));
      });
    const isAbrupt = sender === this.firstToFinish && !peer.hasFinished;
    if (flags & TcpFlag.reset) this.close(time, isAbrupt ? 'the connection was reset' : undefined);
    else if (peer.hasFinished) this.close(time);
  }
}
