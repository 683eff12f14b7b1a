import { isIP } from 'node:net';
import { printable } from '../../support/printable.js';
import { decodeKept, isShortened } from '../record/kept-packet.js';
import { declaredSize, framed, reframed } from '../record/framing.js';
import type { Entry, Origin } from '../record/history.js';
import { restore } from '../record/kept-bytes.js';
import { hostAndPort } from '../vocabulary.js';
import { fileHeader, packetBlock } from './pcapng.js';
import { TcpStream } from './tcp-stream.js';

const CONNECT = 0x10;
const CLEAN_START = 0b10;
const MAX_STAND_IN_ID = 256;

function prefixed(text: string): Buffer {
  const bytes = Buffer.from(text);
  return Buffer.concat([Buffer.of(bytes.length >> 8, bytes.length & 0xff), bytes]);
}

/** Wireshark learns the protocol version from CONNECT alone, and misreads MQTT 5 without one. */
function standInConnect({ protocolVersion, clientId }: Origin): Buffer {
  const name = prefixed(protocolVersion === 3 ? 'MQIsdp' : 'MQTT');
  const noKeepalive = [0, 0];
  const noProperties = protocolVersion === 5 ? [0] : [];
  const header = Buffer.of(protocolVersion, CLEAN_START, ...noKeepalive, ...noProperties);
  return framed(CONNECT, Buffer.concat([name, header, prefixed(clientId.slice(0, MAX_STAND_IN_ID))]));
}

function outcomeNote({ outcome, handler, reason, topic, topicAfter }: Entry): string {
  if (outcome === 'forwarded') return '';
  const move = topicAfter === undefined ? '' : ` from ${topic ?? ''} to ${topicAfter}`;
  return `${outcome}${move}${reason === undefined ? '' : ` (${handler ?? ''}: ${reason})`}`;
}

/** The packet as the client sent or got it, made whole again if it was shortened. */
function clientsView(entry: Entry): { data: Buffer | undefined; note: string } {
  const head = restore(entry.direction === 'uplink' ? entry.bytes : (entry.bytesAfter ?? entry.bytes));
  if (!isShortened(head)) return { data: head, note: '' };
  const note = `shortened: this ${entry.type.toUpperCase()} had ${declaredSize(head)} bytes`;
  return decodeKept(head, entry)
    ? { data: reframed(head), note }
    : { data: undefined, note: `${note}, and is left out` };
}

/** Gives each connection a TCP stream of its own. */
class Streams {
  private readonly byOrigin = new Map<Origin, TcpStream>();
  private readonly endpoints = new Set<string>();

  find(origin: Origin): TcpStream | undefined {
    return this.byOrigin.get(origin);
  }

  open(origin: Origin): TcpStream {
    const endpoint = hostAndPort(origin);
    const isOwn = isIP(origin.address) !== 0 && origin.port !== 0 && !this.endpoints.has(endpoint);
    const index = this.byOrigin.size;
    const stream = isOwn
      ? new TcpStream(origin.address, origin.port)
      : new TcpStream(`198.51.100.${index >> 14}`, 0xc000 + (index & 0x3fff));
    this.endpoints.add(endpoint);
    this.byOrigin.set(origin, stream);
    return stream;
  }
}

/** The blocks of a pcapng file that shows the entries as plain MQTT over TCP. */
export function* capture(entries: Iterable<Entry>): Generator<Buffer> {
  const streams = new Streams();
  yield fileHeader();
  for (const entry of entries) {
    const { origin } = entry;
    const time = Math.floor(entry.time);
    const { data, note } = clientsView(entry);
    let stream = streams.find(origin);
    if (!stream) {
      stream = streams.open(origin);
      const about = `connection ${origin.connection}, over ${origin.transport} from ${hostAndPort(origin)}`;
      yield* stream.handshake().map((step, index) => packetBlock(time, step, index === 0 ? about : ''));
      if (entry.type !== 'connect' || !data) {
        const connect = stream.send('uplink', standInConnect(origin));
        yield packetBlock(time, connect, 'stand-in: the real CONNECT is not in this capture');
      }
    }
    const comment = printable([note, outcomeNote(entry)].filter(Boolean).join('; '));
    yield packetBlock(time, stream.send(entry.direction, data), comment);
  }
}
