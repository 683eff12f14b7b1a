import type { Direction } from '../../api.js';
import { hostAndPort } from '../../support/host-and-port.js';
import { type Identity, TcpFlag } from '../format.js';
import type { Conversation, Stage } from './conversation.js';
import { Cutter } from './cutter.js';
import { Reassembly } from './reassembly.js';
import {
  directionOf,
  findPacket,
  OPENING_SIZE,
  opensWithConnect,
  otherProtocol,
  withoutProxyHeader,
} from './recognise.js';
import { addressOf, type Segment } from './segment.js';

const MQTT_PORT = 1883;
/** A stream of unknown kind is searched for packets in so many segments, and after that only at their starts. */
const SCANNED_SEGMENTS = 8;
const UNREAD = 'bytes of MQTT that were missed, or whose packet began in what was missed';

export interface FlowContext extends Stage {
  /** The time of what the listener is told. */
  time: number;
  converse(peer: Identity, run: string | undefined): Conversation;
}

interface Side {
  readonly endpoint: string;
  readonly reassembly: Reassembly;
  cutter?: Cutter;
  /** Whether all that it sent is known to be in the capture. */
  isFromStart: boolean;
  opening?: Buffer | undefined;
  last?: Segment | undefined;
  time: number;
  hasFinished: boolean;
}

/** One TCP connection: finds out whether it is MQTT and which side is the client, and feeds its conversation. */
export class Flow {
  isClosed = false;
  private readonly sides: readonly [Side, Side];
  private client: Side | undefined;
  private conversation: Conversation | undefined;
  private other: string | undefined;
  private firstToFinish: Side | undefined;
  private unrecognised = 0;
  private segments = 0;

  constructor(
    private readonly context: FlowContext,
    private readonly first: Pick<Segment, 'from' | 'to' | 'sequence'>,
    private readonly run: string | undefined,
  ) {
    this.sides = [this.newSide(first.from), this.newSide(first.to)];
  }

  /** Whether a segment opens another connection between the same ports. */
  isReplacedBy({ flags, sequence }: Segment): boolean {
    const isOpening = (flags & (TcpFlag.syn | TcpFlag.ack)) === TcpFlag.syn;
    return isOpening && (this.run !== undefined || sequence !== this.first.sequence);
  }

  add(segment: Segment): void {
    const { flags, remark } = segment;
    const [own, peer] = segment.from === this.first.from ? this.sides : [this.sides[1], this.sides[0]];
    if (flags & TcpFlag.syn) this.handshake(segment, own, peer);
    peer.reassembly.noteAnswer(segment);
    own.reassembly.add(segment);
    if (segment.size === 0 && remark?.size !== undefined)
      this.context.report.count('packets that were too large for the history that was saved');
    if (flags & (TcpFlag.fin | TcpFlag.reset)) this.finish(segment, own, peer);
  }

  /** Reads what still waits. The conversation ends only if the capture shows that it did, or if there is a `cause`. */
  leave(cause?: string): void {
    for (const side of this.sides) side.reassembly.flush();
    for (const side of this.sides) side.cutter?.giveUp();
    const by = this.firstToFinish === undefined || this.firstToFinish === this.client ? 'client' : 'broker';
    if (this.firstToFinish ?? cause) this.conversation?.end(by, cause ?? `the ${by} closed the connection`);
    if (!this.conversation && this.unrecognised > 0) this.reportOther();
    this.isClosed = true;
  }

  private newSide(endpoint: string): Side {
    const side: Side = {
      endpoint,
      isFromStart: false,
      hasFinished: false,
      time: 0,
      reassembly: new Reassembly(
        {
          data: (data, segment): void => {
            side.last = segment;
            this.context.time = side.time = Math.max(side.time, segment.time);
            this.read(side, data);
            side.last = undefined;
          },
          gap: (size): void => {
            side.isFromStart = false;
            side.cutter?.gap(size);
          },
        },
        this.context.budget,
      ),
    };
    return side;
  }

  private handshake({ flags, remark }: Segment, own: Side, peer: Side): void {
    this.client ??= flags & TcpFlag.ack ? peer : own;
    own.isFromStart = true;
    if (remark?.client) this.conversation ??= this.context.converse(remark.client, this.run);
  }

  private finish(segment: Segment, own: Side, peer: Side): void {
    const { closed, client } = segment.remark ?? {};
    this.context.time = segment.time;
    this.firstToFinish ??= own;
    own.hasFinished = true;
    if (client) this.conversation?.identify(client);
    if (closed) this.conversation?.end('client', '', closed);
    if (segment.flags & TcpFlag.reset)
      this.leave(own === this.firstToFinish && !peer.hasFinished ? 'the connection was reset' : undefined);
    else if (peer.hasFinished) this.leave();
  }

  private read(side: Side, arrived: Buffer): void {
    const data = this.conversation ? arrived : this.recognise(side, arrived);
    if (!data) return;
    const direction: Direction = side === this.client ? 'uplink' : 'downlink';
    const { report, budget } = this.context;
    side.cutter ??= new Cutter(
      {
        packet: (bytes): void => this.conversation?.packet(direction, bytes, side.last?.remark),
        unread: (size): void => {
          if (size > 0) report.count(UNREAD, this.nameOf(this.client), size);
        },
      },
      budget,
      side.isFromStart,
    );
    side.cutter.push(data);
  }

  /** Starts the conversation, and returns the bytes for it, if they are MQTT. */
  private recognise(side: Side, arrived: Buffer): Buffer | undefined {
    const isFirst = side.isFromStart;
    const joined = side.opening ? Buffer.concat([side.opening, arrived]) : arrived;
    const data = this.unrecognised === 0 ? withoutProxyHeader(joined) : joined;
    side.opening = undefined;
    if (opensWithConnect(data)) return this.begin(side, side, data);
    // Small devices write a CONNECT field by field.
    if (data.length < OPENING_SIZE && (data[0] ?? 0x10) === 0x10 && this.unrecognised === 0) {
      side.opening = Buffer.from(data);
      return undefined;
    }

    const { port } = addressOf(this.guessServer().endpoint);
    this.other ??= otherProtocol(data) ?? (isFirst && side === this.client ? 'TCP' : undefined);
    const start = this.other
      ? -1
      : findPacket(data, port === MQTT_PORT || this.segments++ < SCANNED_SEGMENTS);
    if (start < 0) {
      this.unrecognised += data.length;
      side.isFromStart = false;
      return undefined;
    }
    const direction = directionOf(data.subarray(start));
    const isClients = direction ? direction === 'uplink' : side !== this.guessServer();
    side.isFromStart = false;
    return this.begin(isClients ? side : this.peerOf(side), side, data);
  }

  private begin(client: Side, sender: Side, data: Buffer): Buffer {
    this.client = client;
    sender.isFromStart ||= opensWithConnect(data);
    const target = `mqtt://${this.nameOf(this.peerOf(client))}`;
    this.conversation = this.context.converse(
      { ...addressOf(client.endpoint), transport: 'tcp', target },
      this.run,
    );
    if (this.unrecognised > 0) this.context.report.count(UNREAD, this.nameOf(client), this.unrecognised);
    return data;
  }

  private peerOf(side: Side): Side {
    return side === this.sides[0] ? this.sides[1] : this.sides[0];
  }

  /** Without a handshake: the side on MQTT's port, or else on the lower one. */
  private guessServer(): Side {
    if (this.client) return this.peerOf(this.client);
    const rank = ({ endpoint }: Side): number => {
      const { port } = addressOf(endpoint);
      return port === MQTT_PORT ? 0 : port;
    };
    return rank(this.sides[0]) < rank(this.sides[1]) ? this.sides[0] : this.sides[1];
  }

  private nameOf(side: Side = this.sides[0]): string {
    return hostAndPort(addressOf(side.endpoint));
  }

  private reportOther(): void {
    const { other = 'TCP' } = this;
    const why = other === 'TLS' || other === 'WebSocket' ? 'which cannot be read' : 'which are not MQTT';
    this.context.report.count(`${other} connections, ${why}`, `to ${this.nameOf(this.guessServer())}`);
  }
}
