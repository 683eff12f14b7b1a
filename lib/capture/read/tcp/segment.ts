// Finds the TCP segment in a frame.

import { NO_BYTES, uint16At } from '../../../wire/frame.js';
import type { Fragments } from './ip-fragments.js';
import type { CapturedFrame } from '../pcap/frame.js';
import { CUT, tcpIn, type Unread } from './layers.js';
import type { Remark } from '../pcap/notes.js';

const IPV6_GROUPS = [0, 2, 4, 6, 8, 10, 12, 14];

export interface Segment {
  readonly time: number;
  /** Each an address and a port, as a character for each two bytes. */
  readonly from: string;
  readonly to: string;
  readonly sequence: number;
  readonly acknowledged: number;
  readonly flags: number;
  readonly data: Buffer;
  /** More than `data` holds, if the snap length cut it. */
  readonly size: number;
  readonly remark: Remark | undefined;
}

function endpointAt(data: Buffer, addressAt: number, size: number, port: number): string {
  if (size === 4) return String.fromCharCode(uint16At(data, addressAt), uint16At(data, addressAt + 2), port);
  return String.fromCharCode(...IPV6_GROUPS.map((at) => uint16At(data, addressAt + at)), port);
}

/** The segment, or what kind of frame this is instead. Undefined for a fragment that waits for the others. */
export function segmentOf(frame: CapturedFrame, fragments: Fragments): Segment | Unread | undefined {
  const datagram = tcpIn(frame, fragments);
  if (!datagram || 'what' in datagram) return datagram;

  const { data, addresses, addressesAt, addressSize, at: tcpAt, end } = datagram;
  const { time, remark } = frame;
  const dataAt = tcpAt + 4 * ((data[tcpAt + 12] ?? 0) >> 4);
  if (tcpAt + 20 > Math.min(data.length, dataAt) || dataAt > end) return CUT;
  return {
    time,
    from: endpointAt(addresses, addressesAt, addressSize, uint16At(data, tcpAt)),
    to: endpointAt(addresses, addressesAt + addressSize, addressSize, uint16At(data, tcpAt + 2)),
    sequence: data.readUInt32BE(tcpAt + 4),
    acknowledged: data.readUInt32BE(tcpAt + 8),
    flags: data.readUInt8(tcpAt + 13),
    data: dataAt === end ? NO_BYTES : data.subarray(dataAt, end),
    size: end - dataAt,
    remark,
  };
}

export function portOf(endpoint: string): number {
  return endpoint.charCodeAt(endpoint.length - 1);
}

export function addressOf(endpoint: string): { address: string; port: number } {
  const bytes = Buffer.from(endpoint, 'utf16le').swap16();
  const [address, port] = [bytes.subarray(0, -2), portOf(endpoint)];
  if (address.length === 4) return { address: address.join('.'), port };
  const groups = address.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  // URL gives the short form.
  return { address: URL.parse(`http://[${groups}]`)?.hostname.slice(1, -1) ?? groups, port };
}
