import { isIP } from 'node:net';
import type { CloseReason, ProtocolVersion } from '../../api.js';
import { declaredSize } from '../../packets/framing.js';
import { annotationsOf, isUnremarkable, type PacketRecord } from '../../record/packet-record.js';
import { hostAndPort } from '../../support/host-and-port.js';
import { printable } from '../../support/printable.js';
import { encodeConnect } from '../../wire/codec.js';
import { frameOf, uint16At } from '../../wire/frame.js';
import type { Identity, Note, PriorState, SavedPacket } from '../format.js';
import { withActualSize } from '../packet-size.js';
import { fileHeader, packetBlock, type FrameOptions } from './pcapng.js';
import { MAX_SEGMENT, TcpStream } from './tcp-stream.js';

const MAX_PLACEHOLDER_ID = 256;

/** A connection to write. Its methods are called only when a frame needs their result. */
export interface CapturedConnection {
  readonly version: ProtocolVersion;
  identity(): Identity;
  /** The connection's will and subscriptions. Undefined unless the broker has accepted the connection. */
  priorState(): PriorState | undefined;
}

/** `bytes` and `bytesAfter` may each hold only the start of the packet. */
export interface CapturedPacket {
  readonly time: number;
  readonly record: PacketRecord;
  readonly bytes: Buffer;
  readonly bytesAfter: Buffer | undefined;
  readonly saved?: SavedPacket;
}

/**
 * Builds a CONNECT for a file that lacks the real one. Wireshark learns the protocol version only from a CONNECT, and
 * misreads MQTT 5 without one.
 */
function placeholderConnect({ id = '' }: Identity, version: ProtocolVersion): Buffer {
  return encodeConnect({ clientId: id.slice(0, MAX_PLACEHOLDER_ID) || 'unknown' }, version);
}

function outcomeComment({ outcome, handler, reason, topic = '', topicAfter }: PacketRecord): string {
  if (outcome === 'forwarded') return '';
  const rename = topicAfter === undefined ? '' : ` from ${topic} to ${topicAfter}`;
  return `${outcome}${rename}${reason === undefined ? '' : ` (${handler === undefined ? '' : `${handler}: `}${reason})`}`;
}

function hasOnlyAlias({ record, bytes }: CapturedPacket): boolean {
  return record.type === 'publish' && uint16At(bytes, frameOf(bytes).body) === 0;
}

/** Makes the blocks of one pcapng file, which shows each connection as a stream of plain MQTT over TCP. */
export class Encoder {
  private readonly streams = new Map<CapturedConnection, TcpStream>();
  private readonly endpoints = new Set<string>();
  private opened = 0;
  private lost = 0;
  private blocks: Buffer[] = [];
  /** The total size of the blocks that `take` has not returned yet. */
  size = 0;

  constructor(...header: Parameters<typeof fileHeader>) {
    this.add(fileHeader(...header));
  }

  take(): Buffer {
    const bytes = Buffer.concat(this.blocks, this.size);
    this.blocks = [];
    this.size = 0;
    return bytes;
  }

  /** Records on the next frame that `count` packets are missing before it. */
  markGap(count: number): void {
    this.lost += count;
  }

  packet(connection: CapturedConnection, packet: CapturedPacket): void {
    const { time, record, bytes, bytesAfter, saved } = packet;
    const { direction, type } = record;
    // The frame holds what the client sent or received, unless `intercept` replaced that with something that is not a
    // packet.
    const after =
      direction === 'downlink' && bytesAfter ? withActualSize(bytesAfter, connection.version) : undefined;
    const data = after ?? withActualSize(bytes, connection.version);
    const stream = this.streams.get(connection) ?? this.open(connection, time, type !== 'connect' || !data);

    let remaining = data;
    for (; remaining && remaining.length > MAX_SEGMENT; remaining = remaining.subarray(MAX_SEGMENT))
      this.frame(time, stream.send(direction, remaining.subarray(0, MAX_SEGMENT)));
    const isPlain = isUnremarkable(record) && data === bytes && type !== 'connack' && !hasOnlyAlias(packet);
    this.frame(
      time,
      stream.send(direction, remaining),
      isPlain ? saved && { note: { saved } } : frameOptionsFor(connection, packet, data, after !== undefined),
    );
  }

  close(connection: CapturedConnection, time: number, closed: CloseReason): void {
    const client = connection.identity();
    const stream =
      this.streams.get(connection) ?? this.open(connection, time, client.connection !== undefined);
    const comment = printable(`closed by the ${closed.by}: ${closed.message}`);
    const isByClient = closed.by === 'client';
    this.frame(time, stream.finish(isByClient ? 'uplink' : 'downlink'), {
      comment,
      note: { client, closed, hasKinds: true },
    });
    this.frame(time, stream.finish(isByClient ? 'downlink' : 'uplink'));
    this.streams.delete(connection);
  }

  private open(connection: CapturedConnection, time: number, needsPlaceholder: boolean): TcpStream {
    const client = connection.identity();
    const endpoint = hostAndPort(client);
    const canUseRealAddress =
      isIP(client.address) !== 0 && client.port !== 0 && !this.endpoints.has(endpoint);
    const index = this.opened++;
    // Each stream needs a unique IP endpoint. Without one, it gets an address from a range reserved for
    // documentation.
    const stream = canUseRealAddress
      ? new TcpStream(client.address, client.port)
      : new TcpStream(`198.51.100.${(index >> 14) & 0xff}`, 0xc000 + (index & 0x3fff));
    this.endpoints.add(endpoint);
    this.streams.set(connection, stream);

    const comment = `connection ${client.connection ?? 'without a CONNECT'}, over ${client.transport} from ${endpoint}`;
    for (const [step, datagram] of stream.handshake().entries())
      this.frame(time, datagram, step === 0 ? { comment, note: { client } } : undefined);
    if (needsPlaceholder)
      this.frame(time, stream.send('uplink', placeholderConnect(client, connection.version)), {
        comment: 'stand-in: the real CONNECT is not in this capture',
        note: { standIn: true, standing: connection.priorState() },
      });
    return stream;
  }

  private frame(time: number, datagram: Buffer[], frameOptions?: FrameOptions): void {
    const { lost } = this;
    this.lost = 0;
    const comment =
      lost > 0 &&
      [`gap: ${lost} packets were not recorded`, frameOptions?.comment].filter(Boolean).join('; ');
    this.add(packetBlock(time, datagram, comment ? { ...frameOptions, comment, lost } : frameOptions));
  }

  private add(block: Buffer): void {
    this.blocks.push(block);
    this.size += block.length;
  }
}

/** Builds a packet's comment, which people read in Wireshark, and its note, which mproxy reads back. */
function frameOptionsFor(
  connection: CapturedConnection,
  packet: CapturedPacket,
  data: Buffer | undefined,
  showsAfter: boolean,
): FrameOptions {
  const { record, bytes, bytesAfter } = packet;
  const { type, outcome, reason, wouldDeny, defect } = record;
  const isOutOfStream = !data && (defect !== undefined || outcome === 'dropped');
  const [shown = bytes, otherForm] = showsAfter ? [bytesAfter, bytes] : [bytes, bytesAfter];
  const size = data === shown || isOutOfStream ? undefined : declaredSize(shown);
  const shortenedText =
    size && `shortened: this ${type.toUpperCase()} had ${size} bytes${data ? '' : ', and is left out'}`;
  const auditText = wouldDeny && `would deny ${wouldDeny.action}: ${wouldDeny.reason}`;
  const defectText = defect && `defect: ${defect.message} (${defect.clause})`;
  const note: Note = {
    client: type === 'connack' ? connection.identity() : undefined,
    outcome,
    ...annotationsOf(record),
    hasKinds: reason === undefined ? undefined : true,
    topic: hasOnlyAlias(packet) ? record.topic : undefined,
    apart: isOutOfStream || undefined,
    other: isOutOfStream ? undefined : otherForm && (showsAfter ? 'before' : 'after'),
    size,
    saved: packet.saved,
  };
  return {
    comment: printable(
      [shortenedText, outcomeComment(record), auditText, defectText].filter(Boolean).join('; '),
    ),
    note,
    otherForm: isOutOfStream ? bytes : otherForm,
  };
}
