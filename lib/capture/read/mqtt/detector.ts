import type { Direction } from '../../../api.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { type Identity, MQTT_PORT } from '../../format.js';
import type { Lookahead } from './lookahead.js';
import type { Conversation, Stage } from './conversation.js';
import { type Cutter, PacketCutter, type Pieces, WebSocketCutter } from './splitter.js';
import { isTlsRecord, OPENING_SIZE, preambleOf } from './preamble.js';
import { findRun, type Run, type Stretch, type Terms } from './resync.js';
import { addressOf, portOf } from '../tcp/segment.js';
import { type Judge, Stream, type Verdict } from './stream.js';
import { findFramedRun, type FramedFinding } from './websocket-resync.js';

/** A stream of unknown kind is searched for packets in so many segments, and after that only at their starts. */
const SCANNED_SEGMENTS = 8;
const PEEKED_SEGMENTS = 16;
/** The evidence that a run needs where MQTT is expected, where nothing is known, and where all else was not MQTT. */
const Needed = { expected: 2, unknown: 4, doubted: 7 } as const;
const UNREAD = 'bytes of MQTT that were missed, or whose packet began in what was missed';
const WAIT: Verdict = { passOver: 0 };

export interface Context extends Stage {
  readonly lookahead: Lookahead;
  /** The time of what the listener is told. */
  time: number;
  converse(peer: Identity, run: string | undefined): Conversation;
}

/** What one TCP connection carries: finds out whether it is MQTT and which side is the client, and feeds its conversation. */
export class Exchange implements Judge {
  readonly streams: readonly [Stream, Stream];
  client: Stream | undefined;
  conversation: Conversation | undefined;
  /** Undefined while it may be either. */
  private isWebSocket: boolean | undefined;
  /** What it has shown itself to be. Only a CONNECT changes that. */
  private other: 'TLS' | 'HTTP' | 'WebSocket' | 'TCP' | undefined;
  private unrecognised = 0;
  private doubts = 0;
  private reported: [what: string, example: string] | undefined;

  constructor(
    private readonly context: Context,
    from: string,
    to: string,
    private readonly run: string | undefined,
  ) {
    this.streams = [new Stream(from, this, context), new Stream(to, this, context)];
  }

  /** For a SYN. Our own captures note on it who the client is. */
  opened(stream: Stream, isAnswer: boolean, noted: Identity | undefined): void {
    this.client ??= isAnswer ? this.peerOf(stream) : stream;
    stream.isFromStart = true;
    if (noted) this.conversation ??= this.context.converse(noted, this.run);
    if (this.run !== undefined) this.isWebSocket = false;
  }

  judge(stream: Stream, stretch: Stretch): Verdict {
    const preamble = this.readPreamble(stream, stretch);
    if (preamble) return preamble;
    if (this.conversation && stream.isFromStart) return { passOver: 0, cutter: this.cutterFor(stream, true) };

    const isFirst = stream.isFromStart && stream === this.client;
    const terms = this.termsFor(stream, stretch, isFirst);
    const { at, run, skipped } = this.search(stretch, terms);
    if (!run) {
      if (at > 0 && isFirst) this.other ??= this.isWebSocket ? 'WebSocket' : 'TCP';
      return { passOver: at };
    }
    if (run.isConnect || skipped !== undefined) this.isWebSocket = skipped !== undefined;
    this.conversation ??= this.begin(stream, run, skipped !== undefined, terms);
    this.unread(skipped ?? 0);
    return { passOver: at, cutter: this.cutterFor(stream, run.isConnect, skipped) };
  }

  unread(size: number): void {
    if (size === 0) return;
    if (this.conversation) {
      this.conversation.missed();
      this.context.report.count(UNREAD, this.nameOf(this.client), size);
      return;
    }
    this.unrecognised += size;
    if (++this.doubts > SCANNED_SEGMENTS || this.other) this.reportOther();
  }

  /** Hands over the packets that are incomplete. */
  giveUp(): void {
    for (const stream of this.streams) stream.giveUp();
    if (!this.conversation && this.unrecognised > 0) this.reportOther();
  }

  private readPreamble(stream: Stream, { data, edges, isFinal }: Stretch): Verdict | undefined {
    const mayOpen = stream.isFromStart || !this.conversation;
    if (!mayOpen || !edges.has(0) || this.isWebSocket === false) return undefined;
    const { protocol, size } = preambleOf(data) ?? {};
    // On MQTT's port, such bytes in mid-stream are more likely a payload's.
    const isTelling = (): boolean => stream.isFromStart || !this.isOnMqttPort();
    if (!protocol) {
      if (isTlsRecord(data) && isTelling()) this.other ??= 'TLS';
      const mayGrow = stream.isFromStart && data.length < OPENING_SIZE && /^[\rGHP]/.test(data.toString());
      return mayGrow && !isFinal ? WAIT : undefined;
    }
    if (size === undefined && !isFinal) return WAIT;
    if (protocol === 'HTTP' && isTelling()) this.other ??= 'HTTP';
    if (protocol === 'HTTP' || size === undefined) return undefined;
    if (protocol === 'WebSocket') this.isWebSocket = true;
    return { passOver: size, isPreamble: true };
  }

  private termsFor(stream: Stream, { isFinal }: Stretch, isFirst: boolean): Terms {
    const takesConnect = !this.conversation;
    if (takesConnect && (isFirst || this.other)) return { scope: 'connect', takesConnect, needed: Infinity };
    if (!takesConnect || this.isOnMqttPort())
      return { scope: 'anywhere', takesConnect, needed: Needed.expected };
    const scope = this.doubts < SCANNED_SEGMENTS ? 'anywhere' : 'edges';
    const needed = Math.min(Needed.unknown + this.doubts, Needed.doubted);
    // A ping says little, and a ping with its answer enough.
    const isAnswered =
      isFinal &&
      needed < Needed.doubted &&
      this.peekAt(this.peerOf(stream), { scope, takesConnect, needed: 2 });
    return { scope, takesConnect, needed: isAnswered ? needed - 2 : needed };
  }

  private search(stretch: Stretch, terms: Terms): FramedFinding {
    if (this.isWebSocket) return findFramedRun(stretch, terms);
    const plain = findRun(stretch, terms);
    if (this.isWebSocket === false || plain.run?.isConnect) return plain;
    const framed = findFramedRun(stretch, terms);
    // A server's frame around a PUBLISH can look like a SUBSCRIBE, so frames win a tie.
    if (framed.run && framed.run.evidence >= (plain.run?.evidence ?? 0)) return framed;
    return plain.run ? plain : { at: Math.min(plain.at, framed.at) };
  }

  private peekAt(stream: Stream, terms: Terms): Run | undefined {
    return this.search({ ...stream.peek(PEEKED_SEGMENTS), isFinal: true }, terms).run;
  }

  private begin(sender: Stream, run: Run, isWebSocket: boolean, terms: Terms): Conversation {
    const peer = this.peerOf(sender);
    const answers = run.isConnect ? undefined : this.peekAt(peer, { ...terms, needed: Needed.expected });
    if (run.direction) this.client = run.direction === 'uplink' ? sender : peer;
    else if (answers?.direction) this.client = answers.direction === 'uplink' ? peer : sender;
    const server = this.guessServer();
    const client = (this.client = this.peerOf(server));
    const conversation = this.context.converse(
      {
        ...addressOf(client.endpoint),
        transport: isWebSocket ? 'ws' : 'tcp',
        target: `${isWebSocket ? 'ws' : 'mqtt'}://${this.nameOf(server)}`,
      },
      this.run,
    );
    if (!run.isConnect) conversation.foresee([...run.packets, ...(answers?.packets ?? [])]);
    if (this.reported) this.context.report.takeBack(...this.reported);
    if (this.unrecognised > 0) this.context.report.count(UNREAD, this.nameOf(client), this.unrecognised);
    return conversation;
  }

  private cutterFor(stream: Stream, isFromStart: boolean, skipped?: number): Cutter {
    const direction: Direction = stream === this.client ? 'uplink' : 'downlink';
    const { budget } = this.context;
    const receiver: Pieces = {
      packet: (bytes): void => this.conversation?.packet(direction, bytes, stream.remark),
      unread: this.unread.bind(this),
    };
    const packets = new PacketCutter(receiver, budget, isFromStart, skipped);
    return this.isWebSocket ? new WebSocketCutter(receiver, budget, packets) : packets;
  }

  private peerOf(stream: Stream): Stream {
    return stream === this.streams[0] ? this.streams[1] : this.streams[0];
  }

  private isOnMqttPort(): boolean {
    return portOf(this.guessServer().endpoint) === MQTT_PORT;
  }

  /** Without a handshake: the side on MQTT's port, or else on the lower one. */
  private guessServer(): Stream {
    if (this.client) return this.peerOf(this.client);
    const rank = ({ endpoint }: Stream): number => (portOf(endpoint) === MQTT_PORT ? 0 : portOf(endpoint));
    return rank(this.streams[0]) < rank(this.streams[1]) ? this.streams[0] : this.streams[1];
  }

  private nameOf(stream: Stream = this.streams[0]): string {
    return hostAndPort(addressOf(stream.endpoint));
  }

  private reportOther(): void {
    if (this.reported) return;
    const { other } = this;
    const what = other
      ? `${other} connections, which ${other === 'TLS' ? 'cannot be read' : 'are not MQTT'}`
      : 'TCP connections without their start, in which no MQTT was recognised';
    this.reported = [what, `to ${this.nameOf(this.guessServer())}`];
    this.context.report.count(...this.reported);
  }
}
