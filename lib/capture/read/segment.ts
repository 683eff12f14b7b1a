// Finds the TCP segment in a frame.

import { uint16At } from '../../wire/frame.js';
import { LINK_TYPE_RAW_IP } from '../format.js';
import type { CapturedFrame } from './frame.js';
import type { Remark } from './notes.js';

const TCP = 6;
const ETHER_TYPES_OF_IP = [0x0800, 0x86dd];
const ETHER_TYPES_OF_VLAN = [0x8100, 0x88a8, 0x9100];
/** Hop-by-hop, routing and destination options. */
const IPV6_EXTENSIONS = [0, 43, 60];
const IPV6_FRAGMENT = 44;
const IPV6_GROUPS = [0, 2, 4, 6, 8, 10, 12, 14];

const NOT_TCP = 'frames that are not TCP';
const FRAGMENTS = 'IP fragments, which are not put together';
const CUT = 'frames that end inside their headers';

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

/** Where the IP header starts, if the type at `typeAt` says that there is one. */
function afterEtherType(data: Buffer, typeAt: number, start: number): number | undefined {
  let [type, at] = [uint16At(data, typeAt), start];
  for (; ETHER_TYPES_OF_VLAN.includes(type); at += 4) type = uint16At(data, at + 2);
  return ETHER_TYPES_OF_IP.includes(type) ? at : undefined;
}

const raw = (): number => 0;
const bsdLoopback = (): number => 4;

const LINKS: Partial<Record<number, (data: Buffer) => number | undefined>> = {
  0: bsdLoopback,
  108: bsdLoopback,
  1: (ethernet) => afterEtherType(ethernet, 12, 14),
  113: (linuxCooked) => afterEtherType(linuxCooked, 14, 16),
  276: (linuxCooked2) => afterEtherType(linuxCooked2, 0, 20),
  [LINK_TYPE_RAW_IP]: raw,
  12: raw,
  14: raw,
  228: raw,
  229: raw,
};

interface Datagram {
  readonly addressesAt: number;
  readonly addressSize: number;
  readonly tcpAt: number;
  readonly end: number;
}

/** A length of 0 means that the network card was to cut the datagram up. */
function ipv4(data: Buffer, at: number): Datagram | string {
  if (data[at + 9] !== TCP) return NOT_TCP;
  if ((uint16At(data, at + 6) & 0x3fff) !== 0) return FRAGMENTS;
  const [tcpAt, length] = [at + 4 * ((data[at] ?? 0) & 0xf), uint16At(data, at + 2)];
  return { addressesAt: at + 12, addressSize: 4, tcpAt, end: length === 0 ? data.length : at + length };
}

function ipv6(data: Buffer, at: number): Datagram | string {
  let [next = -1, tcpAt] = [data[at + 6], at + 40];
  while (IPV6_EXTENSIONS.includes(next))
    [next, tcpAt] = [data[tcpAt] ?? -1, tcpAt + 8 + 8 * (data[tcpAt + 1] ?? 0)];
  if (next !== TCP) return next === IPV6_FRAGMENT ? FRAGMENTS : NOT_TCP;
  const length = uint16At(data, at + 4);
  return { addressesAt: at + 8, addressSize: 16, tcpAt, end: length === 0 ? data.length : at + 40 + length };
}

function endpointAt(data: Buffer, addressAt: number, size: number, portAt: number): string {
  const port = uint16At(data, portAt);
  if (size === 4) return String.fromCharCode(uint16At(data, addressAt), uint16At(data, addressAt + 2), port);
  return String.fromCharCode(...IPV6_GROUPS.map((at) => uint16At(data, addressAt + at)), port);
}

/** The segment, or what kind of frame this is instead. */
export function segmentOf({ time, linkType, data, remark }: CapturedFrame): Segment | string {
  const link = LINKS[linkType];
  if (!link) return `frames of link type ${linkType}, which cannot be read`;
  const at = link(data) ?? data.length;
  const version = (data[at] ?? 0) >> 4;
  const datagram = version === 4 ? ipv4(data, at) : version === 6 ? ipv6(data, at) : NOT_TCP;
  if (typeof datagram === 'string') return datagram;

  const { addressesAt, addressSize, tcpAt, end } = datagram;
  const dataAt = tcpAt + 4 * ((data[tcpAt + 12] ?? 0) >> 4);
  if (tcpAt + 20 > Math.min(data.length, dataAt) || dataAt > end) return CUT;
  return {
    time,
    from: endpointAt(data, addressesAt, addressSize, tcpAt),
    to: endpointAt(data, addressesAt + addressSize, addressSize, tcpAt + 2),
    sequence: data.readUInt32BE(tcpAt + 4),
    acknowledged: data.readUInt32BE(tcpAt + 8),
    flags: data.readUInt8(tcpAt + 13),
    data: data.subarray(dataAt, end),
    size: end - dataAt,
    remark,
  };
}

export function addressOf(endpoint: string): { address: string; port: number } {
  const bytes = Buffer.from(endpoint, 'utf16le').swap16();
  const [address, port] = [bytes.subarray(0, -2), uint16At(bytes, bytes.length - 2)];
  if (address.length === 4) return { address: address.join('.'), port };
  const groups = address.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  // URL gives the short form.
  return { address: URL.parse(`http://[${groups}]`)?.hostname.slice(1, -1) ?? groups, port };
}
