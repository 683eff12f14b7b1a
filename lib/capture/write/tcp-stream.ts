import type { Direction } from '../../api.js';
import { NO_BYTES } from '../../wire/frame.js';
import { MQTT_PORT, TcpFlag } from '../format.js';
import { addressBytes, datagram } from './ip.js';

/** The proxy's addresses in a capture, from the ranges that are reserved for documentation. */
const PROXY_IPV4 = addressBytes('192.0.2.1');
const PROXY_IPV6 = addressBytes('2001:db8::1');

/** The largest payload to put in one IP datagram. */
export const MAX_SEGMENT = 65_000;
const HEADER_BYTES = 20;
/**
 * A no-op option and the largest window scale. The capture has no bare ACKs, so with a small window Wireshark would
 * flag a long one-way flow as filling it.
 */
const SYN_OPTIONS = Buffer.of(1, 3, 3, 14);

interface Endpoint {
  readonly address: Buffer;
  readonly port: number;
  sequence: number;
}

/** Generates the IP datagrams of a synthetic TCP connection from a client to the proxy. */
export class TcpStream {
  private readonly client: Endpoint;
  private readonly proxy: Endpoint;

  constructor(address: string, port: number) {
    this.client = { address: addressBytes(address), port, sequence: 0 };
    const proxyAddress = this.client.address.length === 4 ? PROXY_IPV4 : PROXY_IPV6;
    this.proxy = { address: proxyAddress, port: MQTT_PORT, sequence: 0 };
  }

  handshake(): Buffer[][] {
    return [
      this.segment('uplink', TcpFlag.syn, NO_BYTES),
      this.segment('downlink', TcpFlag.syn | TcpFlag.ack, NO_BYTES),
      this.segment('uplink', TcpFlag.ack, NO_BYTES),
    ];
  }

  send(direction: Direction, data: Buffer = NO_BYTES): Buffer[] {
    return this.segment(direction, TcpFlag.push | TcpFlag.ack, data);
  }

  finish(direction: Direction): Buffer[] {
    return this.segment(direction, TcpFlag.fin | TcpFlag.ack, NO_BYTES);
  }

  private segment(direction: Direction, flags: number, data: Buffer): Buffer[] {
    const from = direction === 'uplink' ? this.client : this.proxy;
    const to = direction === 'uplink' ? this.proxy : this.client;
    const options = flags & TcpFlag.syn ? SYN_OPTIONS : NO_BYTES;
    const header = Buffer.allocUnsafe(HEADER_BYTES + options.length).fill(0);
    header.writeUInt16BE(from.port, 0);
    header.writeUInt16BE(to.port, 2);
    header.writeUInt32BE(from.sequence, 4);
    header.writeUInt32BE(to.sequence, 8);
    header.writeUInt8((header.length / 4) << 4, 12);
    header.writeUInt8(flags, 13);
    header.writeUInt16BE(0xffff, 14);
    header.set(options, HEADER_BYTES);
    from.sequence = (from.sequence + (flags & (TcpFlag.syn | TcpFlag.fin) ? 1 : data.length)) >>> 0;
    return datagram(from.address, to.address, header, data);
  }
}
