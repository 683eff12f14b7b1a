import type { Direction } from '../../../api.js';
import { hostAndPort } from '../../../support/host-and-port.js';
import { type Identity, MQTT_PORT } from '../../format.js';
import type { Lookahead } from './lookahead.js';
import type { Conversation, ConversationContext } from './conversation.js';
import { type Splitter, PacketSplitter, type PacketReceiver, WebSocketSplitter } from './splitter.js';
import { isTlsRecord, OPENING_SIZE, preambleOf } from './preamble.js';
import { findRun, type PacketRun, type SegmentWindow, type SearchOptions } from './resync.js';
import { addressOf, portOf } from '../tcp/segment.js';
import { type StreamClassifier, Stream, type Classification } from './stream.js';
import { findFramedRun, type FramedSearchResult } from './websocket-resync.js';

/**
 * An unidentified stream is searched at every byte until this many searches have failed, and then only at segment
 * starts.
 */
const SCANNED_SEGMENTS = 8;
/** How many segments of the opposite direction are examined for supporting evidence. */
const PEEKED_SEGMENTS = 16;
/**
 * The evidence score that a run of packets needs to be accepted as MQTT: when MQTT is expected, when nothing is known
 * about the connection, and when earlier searches have failed.
 */
const MinEvidence = { expected: 2, unknown: 4, doubted: 7 } as const;
const UNREAD_WARNING = 'bytes of MQTT that were missed, or whose packet began in what was missed';
/** The classification that asks for more data. */
const WAIT: Classification = { skipBytes: 0 };

export interface ReaderContext extends ConversationContext {
  readonly lookahead: Lookahead;
  /** The capture time of the event that is being reported to the listener. */
  time: number;
  conversationFor(peer: Identity, runId: string | undefined): Conversation;
}

/**
 * Decides whether a TCP connection carries MQTT, whether it uses WebSocket, and which side is the client. It then
 * passes the packets to a `Conversation`.
 */
export class MqttDetector implements StreamClassifier {
  readonly streams: readonly [Stream, Stream];
  client: Stream | undefined;
  conversation: Conversation | undefined;
  /** Undefined until the transport is known. */
  private isWebSocket: boolean | undefined;
  /** Set once the connection looks like another protocol. After that, only a CONNECT makes it count as MQTT. */
  private otherProtocol: 'TLS' | 'HTTP' | 'WebSocket' | 'TCP' | undefined;
  private unrecognisedBytes = 0;
  private failedSearches = 0;
  /** The warning that this connection is not MQTT. It is retracted if MQTT is found later. */
  private reported: [what: string, example: string] | undefined;

  /** `runId` is set only for mproxy's own captures, where it identifies the process that wrote the file. */
  constructor(
    private readonly context: ReaderContext,
    from: string,
    to: string,
    private readonly runId: string | undefined,
  ) {
    this.streams = [new Stream(from, this, context), new Stream(to, this, context)];
  }

  /** Called for a SYN or SYN-ACK. In mproxy's own captures, the SYN has a note with the client's identity. */
  opened(stream: Stream, isAnswer: boolean, storedIdentity: Identity | undefined): void {
    this.client ??= isAnswer ? this.peerOf(stream) : stream;
    stream.isFromStart = true;
    if (storedIdentity) this.conversation ??= this.context.conversationFor(storedIdentity, this.runId);
    if (this.runId !== undefined) this.isWebSocket = false;
  }

  /** Looks for packet boundaries in the next segments of a stream. The first success starts the conversation. */
  classify(stream: Stream, window: SegmentWindow): Classification {
    const preamble = this.readPreamble(stream, window);
    if (preamble) return preamble;
    if (this.conversation && stream.isFromStart)
      return { skipBytes: 0, splitter: this.splitterFor(stream, true) };

    const isFirst = stream.isFromStart && stream === this.client;
    const options = this.searchOptionsFor(stream, window, isFirst);
    const { at, run, skipped } = this.search(window, options);
    if (!run) {
      if (at > 0 && isFirst) this.otherProtocol ??= this.isWebSocket ? 'WebSocket' : 'TCP';
      return { skipBytes: at };
    }
    if (run.isConnect || skipped !== undefined) this.isWebSocket = skipped !== undefined;
    this.conversation ??= this.startConversation(stream, run, skipped !== undefined, options);
    this.unread(skipped ?? 0);
    return { skipBytes: at, splitter: this.splitterFor(stream, run.isConnect, skipped) };
  }

  /** Counts bytes that were skipped: as lost if the connection is MQTT, and otherwise as a failed search. */
  unread(size: number): void {
    if (size === 0) return;
    if (this.conversation) {
      this.conversation.missed();
      this.context.report.hasGaps = true;
      this.context.report.count(UNREAD_WARNING, this.nameOf(this.client), size);
      return;
    }
    this.unrecognisedBytes += size;
    if (++this.failedSearches > SCANNED_SEGMENTS || this.otherProtocol) this.reportNotMqtt();
  }

  /** Emits the incomplete packets of both directions, and reports the connection if no MQTT was found in it. */
  flush(): void {
    for (const stream of this.streams) stream.flush();
    if (!this.conversation && this.unrecognisedBytes > 0) this.reportNotMqtt();
  }

  /**
   * Skips a PROXY header or WebSocket handshake, and notes signs of TLS or HTTP. Returns undefined to search for
   * packets.
   */
  private readPreamble(
    stream: Stream,
    { data, boundaries, isFinal }: SegmentWindow,
  ): Classification | undefined {
    const mayHavePreamble = stream.isFromStart || !this.conversation;
    if (!mayHavePreamble || !boundaries.has(0) || this.isWebSocket === false) return undefined;
    const { protocol, size } = preambleOf(data) ?? {};
    // In mid-stream on the MQTT port, bytes that look like TLS or HTTP are more likely to be part of a payload.
    const isConclusive = (): boolean => stream.isFromStart || !this.isOnMqttPort();
    if (!protocol) {
      if (isTlsRecord(data) && isConclusive()) this.otherProtocol ??= 'TLS';
      const mayBecomePreamble =
        stream.isFromStart && data.length < OPENING_SIZE && /^[\rGHP]/.test(data.toString());
      return mayBecomePreamble && !isFinal ? WAIT : undefined;
    }
    if (size === undefined && !isFinal) return WAIT;
    if (protocol === 'HTTP' && isConclusive()) this.otherProtocol ??= 'HTTP';
    if (protocol === 'HTTP' || size === undefined) return undefined;
    if (protocol === 'WebSocket') this.isWebSocket = true;
    return { skipBytes: size, isPreamble: true };
  }

  /** Chooses where to search and how much evidence to require. Each failed search raises the requirement. */
  private searchOptionsFor(stream: Stream, { isFinal }: SegmentWindow, isFirst: boolean): SearchOptions {
    const acceptsConnect = !this.conversation;
    if (acceptsConnect && (isFirst || this.otherProtocol))
      return { scope: 'connect', acceptsConnect, needed: Infinity };
    if (!acceptsConnect || this.isOnMqttPort())
      return { scope: 'anywhere', acceptsConnect, needed: MinEvidence.expected };
    const scope = this.failedSearches < SCANNED_SEGMENTS ? 'anywhere' : 'boundaries';
    const needed = Math.min(MinEvidence.unknown + this.failedSearches, MinEvidence.doubted);
    // A PINGREQ alone is weak evidence, but it is enough if the opposite direction also looks like MQTT.
    const isAnswered =
      isFinal &&
      needed < MinEvidence.doubted &&
      this.peekAt(this.peerOf(stream), { scope, acceptsConnect, needed: 2 });
    return { scope, acceptsConnect, needed: isAnswered ? needed - 2 : needed };
  }

  /** Searches for plain MQTT and for MQTT in WebSocket frames, unless the transport is already known. */
  private search(window: SegmentWindow, options: SearchOptions): FramedSearchResult {
    if (this.isWebSocket) return findFramedRun(window, options);
    const plain = findRun(window, options);
    if (this.isWebSocket === false || plain.run?.isConnect) return plain;
    const framed = findFramedRun(window, options);
    // A server's WebSocket frame around a PUBLISH can look like a SUBSCRIBE (both start with 0x82), so WebSocket wins
    // a tie.
    if (framed.run && framed.run.evidence >= (plain.run?.evidence ?? 0)) return framed;
    return plain.run ? plain : { at: Math.min(plain.at, framed.at) };
  }

  private peekAt(stream: Stream, options: SearchOptions): PacketRun | undefined {
    return this.search({ ...stream.peek(PEEKED_SEGMENTS), isFinal: true }, options).run;
  }

  /**
   * Finds the client from packet types that only one side sends, or else from the ports, and creates the
   * conversation.
   */
  private startConversation(
    sender: Stream,
    run: PacketRun,
    isWebSocket: boolean,
    options: SearchOptions,
  ): Conversation {
    const peer = this.peerOf(sender);
    const answers = run.isConnect
      ? undefined
      : this.peekAt(peer, { ...options, needed: MinEvidence.expected });
    if (run.direction) this.client = run.direction === 'uplink' ? sender : peer;
    else if (answers?.direction) this.client = answers.direction === 'uplink' ? peer : sender;
    const server = this.guessServer();
    const client = (this.client = this.peerOf(server));
    const conversation = this.context.conversationFor(
      {
        ...addressOf(client.endpoint),
        transport: isWebSocket ? 'ws' : 'tcp',
        target: `${isWebSocket ? 'ws' : 'mqtt'}://${this.nameOf(server)}`,
      },
      this.runId,
    );
    if (!run.isConnect) conversation.preview([...run.packets, ...(answers?.packets ?? [])]);
    if (this.reported) this.context.report.retract(...this.reported);
    if (this.unrecognisedBytes > 0)
      this.context.report.count(UNREAD_WARNING, this.nameOf(client), this.unrecognisedBytes);
    return conversation;
  }

  private splitterFor(stream: Stream, isFromStart: boolean, skipped?: number): Splitter {
    const direction: Direction = stream === this.client ? 'uplink' : 'downlink';
    const { budget } = this.context;
    const receiver: PacketReceiver = {
      packet: (bytes): void => this.conversation?.packet(direction, bytes, stream.note),
      unread: this.unread.bind(this),
    };
    const packets = new PacketSplitter(receiver, budget, isFromStart, skipped);
    return this.isWebSocket ? new WebSocketSplitter(receiver, budget, packets) : packets;
  }

  private peerOf(stream: Stream): Stream {
    return stream === this.streams[0] ? this.streams[1] : this.streams[0];
  }

  private isOnMqttPort(): boolean {
    return portOf(this.guessServer().endpoint) === MQTT_PORT;
  }

  /**
   * If the client is not known, the server is taken to be the side on the MQTT port, or else the side with the lower
   * port.
   */
  private guessServer(): Stream {
    if (this.client) return this.peerOf(this.client);
    const rank = ({ endpoint }: Stream): number => (portOf(endpoint) === MQTT_PORT ? 0 : portOf(endpoint));
    return rank(this.streams[0]) < rank(this.streams[1]) ? this.streams[0] : this.streams[1];
  }

  private nameOf(stream: Stream = this.streams[0]): string {
    return hostAndPort(addressOf(stream.endpoint));
  }

  private reportNotMqtt(): void {
    if (this.reported) return;
    const { otherProtocol } = this;
    const what = otherProtocol
      ? `${otherProtocol} connections, which ${otherProtocol === 'TLS' ? 'cannot be read' : 'are not MQTT'}`
      : 'TCP connections without their start, in which no MQTT was recognised';
    this.reported = [what, `to ${this.nameOf(this.guessServer())}`];
    this.context.report.count(...this.reported);
  }
}
