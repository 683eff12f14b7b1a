// Extracts the TCP segment from a frame.

import { NO_BYTES, uint16At } from '../../../wire/frame.js';
import type { IpFragments } from './ip-fragments.js';
import type { CapturedFrame } from '../pcap/frame.js';
import { TRUNCATED, tcpIn, type UnreadableFrame } from './layers.js';
import type { FrameNote } from '../pcap/notes.js';

const IPV6_GROUPS = [0, 2, 4, 6, 8, 10, 12, 14];

export interface Segment {
  readonly time: number;
  /**
   * An endpoint: an address and a port, packed two bytes to a character so that it is a cheap map key. See
   * `addressOf`.
   */
  readonly from: string;
  readonly to: string;
  readonly sequence: number;
  readonly acknowledged: number;
  readonly flags: number;
  readonly data: Buffer;
  /** The payload size on the wire. It exceeds the length of `data` if the snap length truncated the frame. */
  readonly size: number;
  readonly note: FrameNote | undefined;
}

function endpointAt(data: Buffer, addressAt: number, size: number, port: number): string {
  if (size === 4) return String.fromCharCode(uint16At(data, addressAt), uint16At(data, addressAt + 2), port);
  return String.fromCharCode(...IPV6_GROUPS.map((at) => uint16At(data, addressAt + at)), port);
}

/**
 * Returns the frame's segment, or the reason that it has none. Returns undefined for a fragment of an incomplete
 * datagram.
 */
export function segmentOf(
  frame: CapturedFrame,
  fragments: IpFragments,
): Segment | UnreadableFrame | undefined {
  const datagram = tcpIn(frame, fragments);
  if (!datagram || 'what' in datagram) return datagram;

  const { data, addresses, addressesAt, addressSize, at: tcpAt, end } = datagram;
  const { time, note } = frame;
  const dataAt = tcpAt + 4 * ((data[tcpAt + 12] ?? 0) >> 4);
  if (tcpAt + 20 > Math.min(data.length, dataAt) || dataAt > end) return TRUNCATED;
  return {
    time,
    from: endpointAt(addresses, addressesAt, addressSize, uint16At(data, tcpAt)),
    to: endpointAt(addresses, addressesAt + addressSize, addressSize, uint16At(data, tcpAt + 2)),
    sequence: data.readUInt32BE(tcpAt + 4),
    acknowledged: data.readUInt32BE(tcpAt + 8),
    flags: data.readUInt8(tcpAt + 13),
    data: dataAt === end ? NO_BYTES : data.subarray(dataAt, end),
    size: end - dataAt,
    note,
  };
}

export function portOf(endpoint: string): number {
  return endpoint.charCodeAt(endpoint.length - 1);
}

export function addressOf(endpoint: string): { address: string; port: number } {
  const bytes = Buffer.from(endpoint, 'utf16le').swap16();
  const address = bytes.subarray(0, -2);
  const port = portOf(endpoint);
  if (address.length === 4) return { address: address.join('.'), port };
  const groups = address.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  // The URL parser compresses an IPv6 address to its short form.
  return { address: URL.parse(`http://[${groups}]`)?.hostname.slice(1, -1) ?? groups, port };
}
