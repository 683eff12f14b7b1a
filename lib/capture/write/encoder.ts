import { isIP } from 'node:net';
import type { CloseReason, ProtocolVersion } from '../../api.js';
import { declaredSize } from '../../packets/framing.js';
import { annotationsOf, isUnremarkable, type PacketRecord } from '../../record/packet-record.js';
import { hostAndPort } from '../../support/host-and-port.js';
import { printable } from '../../support/printable.js';
import { encodeConnect } from '../../wire/codec.js';
import { frameOf, uint16At } from '../../wire/frame.js';
import type { Identity, Note, Standing } from '../format.js';
import { madeWhole } from '../packet-size.js';
import { fileHeader, packetBlock, type Remarks } from './pcapng.js';
import { MAX_SEGMENT, TcpStream } from './tcp-stream.js';

const MAX_STAND_IN_ID = 256;

/** One connection. It is asked about only when something is written of it. */
export interface Party {
  readonly version: ProtocolVersion;
  identity(): Identity;
  /** Undefined unless the broker has accepted it. */
  standing(): Standing | undefined;
}

/** Either form's bytes may be only the packet's start. */
export interface CapturedPacket {
  readonly time: number;
  readonly record: PacketRecord;
  readonly bytes: Buffer;
  readonly bytesAfter: Buffer | undefined;
}

/** Wireshark learns the protocol version from CONNECT alone, and misreads MQTT 5 without one. */
function standInConnect({ id = '' }: Identity, version: ProtocolVersion): Buffer {
  return encodeConnect({ clientId: id.slice(0, MAX_STAND_IN_ID) || 'unknown' }, version);
}

function outcomeComment({ outcome, handler, reason, topic = '', topicAfter }: PacketRecord): string {
  if (outcome === 'forwarded') return '';
  const move = topicAfter === undefined ? '' : ` from ${topic} to ${topicAfter}`;
  return `${outcome}${move}${reason === undefined ? '' : ` (${handler === undefined ? '' : `${handler}: `}${reason})`}`;
}

function hasOnlyAlias({ record, bytes }: CapturedPacket): boolean {
  return record.type === 'publish' && uint16At(bytes, frameOf(bytes).body) === 0;
}

/** Makes the blocks of one pcapng file, which shows each connection as a stream of plain MQTT over TCP. */
export class Encoder {
  private readonly streams = new Map<Party, TcpStream>();
  private readonly endpoints = new Set<string>();
  private opened = 0;
  private lost = 0;
  private blocks: Buffer[] = [];
  /** The size of the blocks that are not yet taken. */
  size = 0;

  constructor(run: string) {
    this.add(fileHeader(run));
  }

  take(): Buffer {
    const bytes = Buffer.concat(this.blocks, this.size);
    [this.blocks, this.size] = [[], 0];
    return bytes;
  }

  /** The next frame tells that so many packets are missing. */
  markGap(count: number): void {
    this.lost += count;
  }

  packet(party: Party, packet: CapturedPacket): void {
    const { time, record, bytes, bytesAfter } = packet;
    const { direction, type } = record;
    // The client's side is shown, unless `intercept` made that something other than a packet.
    const after = direction === 'downlink' && bytesAfter ? madeWhole(bytesAfter, party.version) : undefined;
    const data = after ?? madeWhole(bytes, party.version);
    const stream = this.streams.get(party) ?? this.open(party, time, type !== 'connect' || !data);

    let rest = data;
    for (; rest && rest.length > MAX_SEGMENT; rest = rest.subarray(MAX_SEGMENT))
      this.frame(time, stream.send(direction, rest.subarray(0, MAX_SEGMENT)));
    const isPlain = isUnremarkable(record) && data === bytes && type !== 'connack' && !hasOnlyAlias(packet);
    this.frame(
      time,
      stream.send(direction, rest),
      isPlain ? undefined : remarksOn(party, packet, data, after !== undefined),
    );
  }

  close(party: Party, time: number, closed: CloseReason): void {
    const client = party.identity();
    const stream = this.streams.get(party) ?? this.open(party, time, client.connection !== undefined);
    const comment = printable(`closed by the ${closed.by}: ${closed.message}`);
    const isClients = closed.by === 'client';
    this.frame(time, stream.finish(isClients ? 'uplink' : 'downlink'), {
      comment,
      note: { client, closed, hasKinds: true },
    });
    this.frame(time, stream.finish(isClients ? 'downlink' : 'uplink'));
    this.streams.delete(party);
  }

  private open(party: Party, time: number, needsStandIn: boolean): TcpStream {
    const client = party.identity();
    const endpoint = hostAndPort(client);
    const isOwn = isIP(client.address) !== 0 && client.port !== 0 && !this.endpoints.has(endpoint);
    const index = this.opened++;
    const stream = isOwn
      ? new TcpStream(client.address, client.port)
      : new TcpStream(`198.51.100.${(index >> 14) & 0xff}`, 0xc000 + (index & 0x3fff));
    this.endpoints.add(endpoint);
    this.streams.set(party, stream);

    const comment = `connection ${client.connection ?? 'without a CONNECT'}, over ${client.transport} from ${endpoint}`;
    for (const [step, datagram] of stream.handshake().entries())
      this.frame(time, datagram, step === 0 ? { comment, note: { client } } : undefined);
    if (needsStandIn)
      this.frame(time, stream.send('uplink', standInConnect(client, party.version)), {
        comment: 'stand-in: the real CONNECT is not in this capture',
        note: { standIn: true, standing: party.standing() },
      });
    return stream;
  }

  private frame(time: number, datagram: Buffer[], remarks?: Remarks): void {
    const { lost } = this;
    this.lost = 0;
    const comment =
      lost > 0 && [`gap: ${lost} packets were not recorded`, remarks?.comment].filter(Boolean).join('; ');
    this.add(packetBlock(time, datagram, comment ? { ...remarks, comment, lost } : remarks));
  }

  private add(block: Buffer): void {
    this.blocks.push(block);
    this.size += block.length;
  }
}

function remarksOn(
  party: Party,
  packet: CapturedPacket,
  data: Buffer | undefined,
  showsAfter: boolean,
): Remarks {
  const { record, bytes, bytesAfter } = packet;
  const { type, outcome, reason, wouldDeny, defect } = record;
  const isApart = !data && (defect !== undefined || outcome === 'dropped');
  const [shown = bytes, otherForm] = showsAfter ? [bytesAfter, bytes] : [bytes, bytesAfter];
  const size = data === shown || isApart ? undefined : declaredSize(shown);
  const shortening =
    size && `shortened: this ${type.toUpperCase()} had ${size} bytes${data ? '' : ', and is left out'}`;
  const objection = wouldDeny && `would deny ${wouldDeny.action}: ${wouldDeny.reason}`;
  const flaw = defect && `defect: ${defect.message} (${defect.clause})`;
  const note: Note = {
    client: type === 'connack' ? party.identity() : undefined,
    outcome,
    ...annotationsOf(record),
    hasKinds: reason === undefined ? undefined : true,
    topic: hasOnlyAlias(packet) ? record.topic : undefined,
    apart: isApart || undefined,
    other: isApart ? undefined : otherForm && (showsAfter ? 'before' : 'after'),
    size,
  };
  return {
    comment: printable([shortening, outcomeComment(record), objection, flaw].filter(Boolean).join('; ')),
    note,
    otherForm: isApart ? bytes : otherForm,
  };
}
