import type { Direction } from '../../api.js';
import { addressBytes, datagram } from './ip.js';

/** The port by which Wireshark knows MQTT. */
const MQTT_PORT = 1883;
/** From the ranges that are reserved for documentation. */
const PROXY_IPV4 = addressBytes('192.0.2.1');
const PROXY_IPV6 = addressBytes('2001:db8::1');

const Flag = { syn: 0x02, push: 0x08, ack: 0x10 } as const;
const HEADER_BYTES = 20;
/** A no-op and the largest window scale: with no bare ACKs, a long one-way flow must not fill the window. */
const SYN_OPTIONS = Buffer.of(1, 3, 3, 14);
const NOTHING = Buffer.alloc(0);

interface End {
  readonly address: Buffer;
  readonly port: number;
  sequence: number;
}

/** Makes up the IP datagrams of a TCP connection from a client to the proxy. */
export class TcpStream {
  private readonly client: End;
  private readonly proxy: End;

  constructor(address: string, port: number) {
    this.client = { address: addressBytes(address), port, sequence: 0 };
    const proxyAddress = this.client.address.length === 4 ? PROXY_IPV4 : PROXY_IPV6;
    this.proxy = { address: proxyAddress, port: MQTT_PORT, sequence: 0 };
  }

  handshake(): Buffer[] {
    return [
      this.segment('uplink', Flag.syn, NOTHING),
      this.segment('downlink', Flag.syn | Flag.ack, NOTHING),
      this.segment('uplink', Flag.ack, NOTHING),
    ];
  }

  /** The data must fit in one datagram. */
  send(direction: Direction, data: Buffer = NOTHING): Buffer {
    return this.segment(direction, Flag.push | Flag.ack, data);
  }

  private segment(direction: Direction, flags: number, data: Buffer): Buffer {
    const [from, to] = direction === 'uplink' ? [this.client, this.proxy] : [this.proxy, this.client];
    const isSyn = (flags & Flag.syn) !== 0;
    const options = isSyn ? SYN_OPTIONS : NOTHING;
    const segment = Buffer.concat([Buffer.alloc(HEADER_BYTES), options, data]);
    segment.writeUInt16BE(from.port, 0);
    segment.writeUInt16BE(to.port, 2);
    segment.writeUInt32BE(from.sequence, 4);
    segment.writeUInt32BE(to.sequence, 8);
    segment.writeUInt8(((HEADER_BYTES + options.length) / 4) << 4, 12);
    segment.writeUInt8(flags, 13);
    segment.writeUInt16BE(0xffff, 14);
    from.sequence += isSyn ? 1 : data.length;
    return datagram(from.address, to.address, segment);
  }
}
