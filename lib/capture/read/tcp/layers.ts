// Skips the link, IP and tunnel headers of a frame to find the innermost TCP header. Each protocol is a small
// function, and the tables at the end map protocol numbers to those functions.

import { uint16At } from '../../../wire/frame.js';
import { LINK_TYPE_RAW_IP } from '../../format.js';
import type { IpFragments } from './ip-fragments.js';
import type { CapturedFrame } from '../pcap/frame.js';
import { ENCRYPTED_TUNNELS, ETHER_TYPE_NAMES, IP_PROTOCOL_NAMES, LINK_NAMES } from './layer-names.js';

const MAX_LAYERS = 32;

/** Why a frame yields no TCP segment, as a category and an example for the report. */
export interface UnreadableFrame {
  readonly what: string;
  readonly example?: string | undefined;
}

export const TRUNCATED: UnreadableFrame = { what: 'frames that end inside their headers' };
const notTcp = (example?: string): UnreadableFrame => ({ what: 'frames that are not TCP', example });
const encrypted = (example: string): UnreadableFrame => ({
  what: 'frames of encrypted tunnels, which cannot be read',
  example,
});

/** A position in a frame, and where to find the addresses of the last IP header before that position. */
export interface Cursor {
  data: Buffer;
  at: number;
  /** Where the current datagram ends. This is past the end of `data` if the snap length truncated the frame. */
  end: number;
  addresses: Buffer;
  addressesAt: number;
  addressSize: number;
  readonly time: number;
  readonly fragments: IpFragments;
}

/**
 * Moves the cursor past one header and returns the next layer, or undefined for a fragment of an incomplete datagram.
 */
type Layer = (cursor: Cursor) => Next;
type Next = Layer | UnreadableFrame | 'tcp' | undefined;
type Layers = Partial<Record<number, Next>>;

const uint8 = ({ data, at }: Cursor, offset = 0): number => data[at + offset] ?? 0;
const uint16 = ({ data, at }: Cursor, offset = 0): number => uint16At(data, at + offset);

function advance(cursor: Cursor, size: number, next: Next): Next {
  cursor.at += size;
  return next;
}

function byEtherType(type: number): Next {
  return ETHER_TYPES[type] ?? notTcp(ETHER_TYPE_NAMES[type]);
}

function byProtocol(protocol: number): Next {
  return IP_PROTOCOLS[protocol] ?? notTcp(IP_PROTOCOL_NAMES[protocol] ?? `IP protocol ${protocol}`);
}

/** A header of `size` bytes that has the next layer's EtherType at offset `typeAt`. */
const etherTypeHeader =
  (typeAt: number, size: number): Layer =>
  (cursor) =>
    advance(cursor, size, byEtherType(uint16(cursor, typeAt)));
const fixedHeader =
  (size: number, next: Layer): Layer =>
  (cursor) =>
    advance(cursor, size, next);

const ethernet = etherTypeHeader(12, 14);
const vlan = etherTypeHeader(2, 4);
const ip: Layer = (cursor) => (uint8(cursor) >> 4 === 4 ? ipv4 : uint8(cursor) >> 4 === 6 ? ipv6 : notTcp());

/**
 * Records an IP header's extent and addresses. A length of 0 comes from segmentation offload, and means the whole
 * frame.
 */
function enterDatagram(cursor: Cursor, size: number, addressesAt: number, addressSize: number): void {
  cursor.end = size === 0 ? cursor.data.length : cursor.at + size;
  cursor.addresses = cursor.data;
  cursor.addressesAt = cursor.at + addressesAt;
  cursor.addressSize = addressSize;
}

/** Stores a fragment. If it completes its datagram, the cursor moves to the start of the reassembled payload. */
function reassemble(cursor: Cursor, id: number, offset: number, isLast: boolean, next: Next): Next {
  if (typeof next === 'object') return next;
  const { data, at, end, time, addresses, addressesAt, addressSize } = cursor;
  const key = `${id} ${addresses.toString('latin1', addressesAt, addressesAt + 2 * addressSize)}`;
  const whole = cursor.fragments.add(key, { offset, data: data.subarray(at, end), isLast, time });
  if (!whole) return undefined;
  cursor.data = whole;
  cursor.at = 0;
  cursor.end = whole.length;
  return next;
}

function ipv4(cursor: Cursor): Next {
  const id = uint16(cursor, 4);
  // The "more fragments" flag (0x2000) and the fragment offset.
  const fragmentField = uint16(cursor, 6) & 0x3fff;
  const protocol = uint8(cursor, 9);
  enterDatagram(cursor, uint16(cursor, 2), 12, 4);
  const next = advance(cursor, 4 * (uint8(cursor) & 0xf), byProtocol(protocol));
  return fragmentField === 0
    ? next
    : reassemble(cursor, id * 256 + protocol, 8 * (fragmentField & 0x1fff), fragmentField < 0x2000, next);
}

function ipv6(cursor: Cursor): Next {
  const length = uint16(cursor, 4);
  enterDatagram(cursor, length === 0 ? 0 : 40 + length, 8, 16);
  return advance(cursor, 40, byProtocol(uint8(cursor, 6)));
}

const ipv6Extension: Layer = (cursor) => advance(cursor, 8 + 8 * uint8(cursor, 1), byProtocol(uint8(cursor)));
const authentication: Layer = (cursor) =>
  advance(cursor, 8 + 4 * uint8(cursor, 1), byProtocol(uint8(cursor)));

function ipv6Fragment(cursor: Cursor): Next {
  const fragmentField = uint16(cursor, 2);
  const id = uint16(cursor, 4) * 0x10000 + uint16(cursor, 6);
  return reassemble(
    cursor,
    id,
    fragmentField & ~7,
    (fragmentField & 1) === 0,
    advance(cursor, 8, byProtocol(uint8(cursor))),
  );
}

/**
 * MPLS does not name the protocol after its last label. A first nibble of 0 is an Ethernet pseudowire's control word.
 */
function mpls(cursor: Cursor): Next {
  if ((uint8(cursor, 2) & 1) === 0) return advance(cursor, 4, mpls);
  return uint8(cursor, 4) >> 4 === 0 ? advance(cursor, 8, ethernet) : advance(cursor, 4, ip);
}

/** PPP may omit its address and control bytes, and the leading zero of the protocol number. */
function ppp(cursor: Cursor): Next {
  if (uint16(cursor) === 0xff03) cursor.at += 2;
  if (uint8(cursor) === 0) cursor.at++;
  return advance(cursor, 1, uint8(cursor) === 0x21 || uint8(cursor) === 0x57 ? ip : notTcp('PPP'));
}

const pppoe = fixedHeader(6, ppp);

/** ERSPAN III. Its flags say whether a subheader follows, and whether it carries Ethernet frames or IP datagrams. */
function erspan(cursor: Cursor): Next {
  const flags = uint16(cursor, 10);
  return advance(cursor, flags & 1 ? 20 : 12, ((flags >> 10) & 0x1f) === 2 ? ip : ethernet);
}

function gre(cursor: Cursor): Next {
  const flags = uint16(cursor);
  const type = uint16(cursor, 2);
  // Each flag adds a 4-byte field: the checksum, the key, the sequence number and PPTP's acknowledgement.
  const size = 4 + 4 * [0x8000, 0x2000, 0x1000, 0x0080].filter((bit) => flags & bit).length;
  // ERSPAN I and II share this type. Only II sets the sequence number flag, and only II has its own 8-byte header.
  if (type === 0x88be) return advance(cursor, flags & 0x1000 ? size + 8 : size, ethernet);
  return advance(cursor, size, byEtherType(type));
}

/** In VXLAN-GPE, a flag says that byte 3 names the next protocol. Plain VXLAN always carries Ethernet. */
function vxlan(cursor: Cursor): Next {
  const carried = uint8(cursor) & 0x04 ? uint8(cursor, 3) : 3;
  return advance(cursor, 8, carried === 3 ? ethernet : carried === 1 || carried === 2 ? ip : notTcp('VXLAN'));
}

const geneve: Layer = (cursor) =>
  advance(cursor, 8 + 4 * (uint8(cursor) & 0x3f), byEtherType(uint16(cursor, 2)));

/** GTP-U, which carries user traffic in mobile networks. Each extension header ends with the type of the next one. */
function gtp(cursor: Cursor): Next {
  const flags = uint8(cursor);
  if (flags >> 5 !== 1 || uint8(cursor, 1) !== 0xff) return notTcp('GTP');
  cursor.at += flags & 0b111 ? 12 : 8;
  while (flags & 0b100 && uint8(cursor, -1) !== 0 && uint8(cursor) !== 0) cursor.at += 4 * uint8(cursor);
  return ip;
}

/** TZSP, which MikroTik routers use for mirroring. Tag 0 is padding, and tag 1 ends the list of tags. */
function tzsp(cursor: Cursor): Next {
  if (uint16(cursor, 2) !== 1) return notTcp('TZSP');
  for (cursor.at += 4; uint8(cursor) !== 1 && cursor.at < cursor.data.length;)
    cursor.at += uint8(cursor) === 0 ? 1 : 2 + uint8(cursor, 1);
  return advance(cursor, 1, ethernet);
}

/** Recognises VXLAN on a non-standard port by its flags, and by an Ethernet header that is followed by an IP header. */
function looksLikeVxlan(cursor: Cursor): boolean {
  const type = uint16(cursor, 20);
  const version = uint8(cursor, 22) >> 4;
  const isIp = type === 0x0800 ? version === 4 : type === 0x86dd && version === 6;
  return isIp && uint16(cursor) === 0x0800 && uint16(cursor, 2) === 0;
}

function udp(cursor: Cursor): Next {
  const from = uint16(cursor);
  const to = uint16(cursor, 2);
  cursor.at += 8;
  const name = ENCRYPTED_TUNNELS[to] ?? ENCRYPTED_TUNNELS[from];
  return UDP_PORTS[to] ?? (looksLikeVxlan(cursor) ? vxlan : name ? encrypted(name) : notTcp('UDP'));
}

/**
 * NFLOG: a list of attributes in the byte order of the capturing machine. The attribute of type 9 holds the datagram.
 */
function nflog(cursor: Cursor): Next {
  const isLittleEndian = uint8(cursor, 7) === 0;
  const field = (offset: number): number =>
    isLittleEndian ? uint8(cursor, offset) + 256 * uint8(cursor, offset + 1) : uint16(cursor, offset);
  for (cursor.at += 4; field(2) !== 9; cursor.at += (field(0) + 3) & ~3) if (field(0) < 4) return notTcp();
  return advance(cursor, 4, ip);
}

const LINKS: Layers = {
  0: fixedHeader(4, ip), // BSD loopback
  1: ethernet,
  9: ppp,
  12: ip,
  14: ip,
  50: ppp,
  51: pppoe,
  [LINK_TYPE_RAW_IP]: ip,
  104: etherTypeHeader(2, 4), // Cisco HDLC
  108: fixedHeader(4, ip), // OpenBSD loopback
  113: etherTypeHeader(14, 16), // Linux cooked 1
  228: ip,
  229: ip,
  239: nflog,
  276: etherTypeHeader(0, 20), // Linux cooked 2
};

const ETHER_TYPES: Layers = {
  0x0800: ip,
  0x22eb: erspan,
  0x6558: ethernet,
  0x8100: vlan,
  0x86dd: ip,
  0x880b: ppp,
  0x8847: mpls,
  0x8848: mpls,
  0x8864: pppoe,
  0x88a8: vlan,
  0x88e5: encrypted('MACsec'),
  0x9100: vlan,
};

const IP_PROTOCOLS: Layers = {
  0: ipv6Extension,
  4: ip,
  6: 'tcp',
  17: udp,
  41: ip,
  43: ipv6Extension,
  44: ipv6Fragment,
  47: gre,
  50: encrypted('IPsec'),
  51: authentication,
  60: ipv6Extension,
  97: fixedHeader(2, ethernet), // EtherIP
  137: mpls,
  143: ethernet,
};

const UDP_PORTS: Layers = {
  2152: gtp,
  4754: gre,
  4789: vxlan,
  4790: vxlan,
  6081: geneve,
  6635: mpls,
  8472: vxlan, // Linux's default, which Flannel and Cilium keep
  37_008: tzsp,
};

/**
 * Returns a cursor at the TCP header, or the reason that there is none. Returns undefined for a fragment of an
 * incomplete datagram.
 */
export function tcpIn(
  { linkType, data, time }: CapturedFrame,
  fragments: IpFragments,
): Cursor | UnreadableFrame | undefined {
  let next = LINKS[linkType];
  if (!next) {
    const name = LINK_NAMES[linkType];
    return {
      what: `frames of ${name ? `${name} (link type ${linkType})` : `link type ${linkType}`}, which cannot be read`,
    };
  }
  const cursor = {
    data,
    at: 0,
    end: data.length,
    addresses: data,
    addressesAt: 0,
    addressSize: 4,
    time,
    fragments,
  };
  for (let depth = 0; typeof next === 'function'; depth++) {
    if (depth === MAX_LAYERS) return { what: 'frames with too many headers' };
    if (cursor.at >= cursor.data.length) return TRUNCATED;
    next = next(cursor);
  }
  return next === 'tcp' ? cursor : next;
}
