// Peels the headers of links and tunnels off a frame, down to the innermost TCP.

import { uint16At } from '../../../wire/frame.js';
import { LINK_TYPE_RAW_IP } from '../../format.js';
import type { Fragments } from './ip-fragments.js';
import type { CapturedFrame } from '../pcap/frame.js';
import { ENCRYPTED_TUNNELS, ETHER_TYPE_NAMES, IP_PROTOCOL_NAMES, LINK_NAMES } from './layer-names.js';

const MAX_LAYERS = 32;

/** A kind of frame that holds no segment. */
export interface Unread {
  readonly what: string;
  readonly example?: string | undefined;
}

export const CUT: Unread = { what: 'frames that end inside their headers' };
const notTcp = (example?: string): Unread => ({ what: 'frames that are not TCP', example });
const encrypted = (example: string): Unread => ({
  what: 'frames of encrypted tunnels, which cannot be read',
  example,
});

/** A place in a frame, and the last IP header before it. */
export interface Cursor {
  data: Buffer;
  at: number;
  /** Past the end of `data`, if the snap length cut it. */
  end: number;
  addresses: Buffer;
  addressesAt: number;
  addressSize: number;
  readonly time: number;
  readonly fragments: Fragments;
}

/** Moves the cursor past its header, and returns what follows: undefined for a fragment that has to wait. */
type Layer = (cursor: Cursor) => Next;
type Next = Layer | Unread | 'tcp' | undefined;
type Layers = Partial<Record<number, Next>>;

const byte = ({ data, at }: Cursor, offset = 0): number => data[at + offset] ?? 0;
const short = ({ data, at }: Cursor, offset = 0): number => uint16At(data, at + offset);

function past(cursor: Cursor, size: number, next: Next): Next {
  cursor.at += size;
  return next;
}

function byEtherType(type: number): Next {
  return ETHER_TYPES[type] ?? notTcp(ETHER_TYPE_NAMES[type]);
}

function byProtocol(protocol: number): Next {
  return IP_PROTOCOLS[protocol] ?? notTcp(IP_PROTOCOL_NAMES[protocol] ?? `IP protocol ${protocol}`);
}

const typed =
  (typeAt: number, size: number): Layer =>
  (cursor) =>
    past(cursor, size, byEtherType(short(cursor, typeAt)));
const fixed =
  (size: number, next: Layer): Layer =>
  (cursor) =>
    past(cursor, size, next);

const ethernet = typed(12, 14);
const vlan = typed(2, 4);
const ip: Layer = (cursor) => (byte(cursor) >> 4 === 4 ? ipv4 : byte(cursor) >> 4 === 6 ? ipv6 : notTcp());

/** A length of 0 means that the network card was to cut the datagram up. */
function enterDatagram(cursor: Cursor, size: number, addressesAt: number, addressSize: number): void {
  cursor.end = size === 0 ? cursor.data.length : cursor.at + size;
  cursor.addresses = cursor.data;
  cursor.addressesAt = cursor.at + addressesAt;
  cursor.addressSize = addressSize;
}

function joined(cursor: Cursor, id: number, offset: number, isLast: boolean, next: Next): Next {
  if (typeof next === 'object') return next;
  const { data, at, end, time, addresses, addressesAt, addressSize } = cursor;
  const key = `${id} ${addresses.toString('latin1', addressesAt, addressesAt + 2 * addressSize)}`;
  const whole = cursor.fragments.add(key, { offset, data: data.subarray(at, end), isLast, time });
  if (!whole) return undefined;
  [cursor.data, cursor.at, cursor.end] = [whole, 0, whole.length];
  return next;
}

function ipv4(cursor: Cursor): Next {
  const id = short(cursor, 4);
  const place = short(cursor, 6) & 0x3fff;
  const protocol = byte(cursor, 9);
  enterDatagram(cursor, short(cursor, 2), 12, 4);
  const next = past(cursor, 4 * (byte(cursor) & 0xf), byProtocol(protocol));
  return place === 0 ? next : joined(cursor, id * 256 + protocol, 8 * (place & 0x1fff), place < 0x2000, next);
}

function ipv6(cursor: Cursor): Next {
  const length = short(cursor, 4);
  enterDatagram(cursor, length === 0 ? 0 : 40 + length, 8, 16);
  return past(cursor, 40, byProtocol(byte(cursor, 6)));
}

const ipv6Extension: Layer = (cursor) => past(cursor, 8 + 8 * byte(cursor, 1), byProtocol(byte(cursor)));
const authentication: Layer = (cursor) => past(cursor, 8 + 4 * byte(cursor, 1), byProtocol(byte(cursor)));

function ipv6Fragment(cursor: Cursor): Next {
  const [place, id] = [short(cursor, 2), short(cursor, 4) * 0x10000 + short(cursor, 6)];
  return joined(cursor, id, place & ~7, (place & 1) === 0, past(cursor, 8, byProtocol(byte(cursor))));
}

/** Nothing says what follows the last label. A pseudowire's control word starts with 0. */
function mpls(cursor: Cursor): Next {
  if ((byte(cursor, 2) & 1) === 0) return past(cursor, 4, mpls);
  return byte(cursor, 4) >> 4 === 0 ? past(cursor, 8, ethernet) : past(cursor, 4, ip);
}

/** Its address and control bytes may be left out, and so may the protocol's leading 0. */
function ppp(cursor: Cursor): Next {
  if (short(cursor) === 0xff03) cursor.at += 2;
  if (byte(cursor) === 0) cursor.at++;
  return past(cursor, 1, byte(cursor) === 0x21 || byte(cursor) === 0x57 ? ip : notTcp('PPP'));
}

const pppoe = fixed(6, ppp);

/** ERSPAN III. It may have a subheader, and says whether it mirrors frames or datagrams. */
function erspan(cursor: Cursor): Next {
  const flags = short(cursor, 10);
  return past(cursor, flags & 1 ? 20 : 12, ((flags >> 10) & 0x1f) === 2 ? ip : ethernet);
}

function gre(cursor: Cursor): Next {
  const [flags, type] = [short(cursor), short(cursor, 2)];
  // A checksum, a key, a sequence number, and PPTP's acknowledgement.
  const size = 4 + 4 * [0x8000, 0x2000, 0x1000, 0x0080].filter((bit) => flags & bit).length;
  // Only ERSPAN II has a sequence number, and ERSPAN I has no header.
  if (type === 0x88be) return past(cursor, flags & 0x1000 ? size + 8 : size, ethernet);
  return past(cursor, size, byEtherType(type));
}

/** In its generic form, a flag says that a byte names what follows. */
function vxlan(cursor: Cursor): Next {
  const carried = byte(cursor) & 0x04 ? byte(cursor, 3) : 3;
  return past(cursor, 8, carried === 3 ? ethernet : carried === 1 || carried === 2 ? ip : notTcp('VXLAN'));
}

const geneve: Layer = (cursor) => past(cursor, 8 + 4 * (byte(cursor) & 0x3f), byEtherType(short(cursor, 2)));

/** The user traffic of mobile networks. Each extension ends with the type of the next. */
function gtp(cursor: Cursor): Next {
  const flags = byte(cursor);
  if (flags >> 5 !== 1 || byte(cursor, 1) !== 0xff) return notTcp('GTP');
  cursor.at += flags & 0b111 ? 12 : 8;
  while (flags & 0b100 && byte(cursor, -1) !== 0 && byte(cursor) !== 0) cursor.at += 4 * byte(cursor);
  return ip;
}

/** What MikroTik's routers mirror in. Of its tags, 0 is padding and 1 the last. */
function tzsp(cursor: Cursor): Next {
  if (short(cursor, 2) !== 1) return notTcp('TZSP');
  for (cursor.at += 4; byte(cursor) !== 1 && cursor.at < cursor.data.length;)
    cursor.at += byte(cursor) === 0 ? 1 : 2 + byte(cursor, 1);
  return past(cursor, 1, ethernet);
}

/** On another port, VXLAN is known by its flags, and by a header of IP behind one of Ethernet. */
function looksLikeVxlan(cursor: Cursor): boolean {
  const [type, version] = [short(cursor, 20), byte(cursor, 22) >> 4];
  const isIp = type === 0x0800 ? version === 4 : type === 0x86dd && version === 6;
  return isIp && short(cursor) === 0x0800 && short(cursor, 2) === 0;
}

function udp(cursor: Cursor): Next {
  const [from, to] = [short(cursor), short(cursor, 2)];
  cursor.at += 8;
  const name = ENCRYPTED_TUNNELS[to] ?? ENCRYPTED_TUNNELS[from];
  return UDP_PORTS[to] ?? (looksLikeVxlan(cursor) ? vxlan : name ? encrypted(name) : notTcp('UDP'));
}

/** Netfilter's log: a row of attributes, in the byte order of the machine, of which the ninth is the datagram. */
function nflog(cursor: Cursor): Next {
  const isLittle = byte(cursor, 7) === 0;
  const field = (offset: number): number =>
    isLittle ? byte(cursor, offset) + 256 * byte(cursor, offset + 1) : short(cursor, offset);
  for (cursor.at += 4; field(2) !== 9; cursor.at += (field(0) + 3) & ~3) if (field(0) < 4) return notTcp();
  return past(cursor, 4, ip);
}

const LINKS: Layers = {
  0: fixed(4, ip), // BSD loopback
  1: ethernet,
  9: ppp,
  12: ip,
  14: ip,
  50: ppp,
  51: pppoe,
  [LINK_TYPE_RAW_IP]: ip,
  104: typed(2, 4), // Cisco HDLC
  108: fixed(4, ip), // OpenBSD loopback
  113: typed(14, 16), // Linux cooked 1
  228: ip,
  229: ip,
  239: nflog,
  276: typed(0, 20), // Linux cooked 2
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
  97: fixed(2, ethernet), // EtherIP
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

/** The cursor at the TCP header. Undefined for a fragment that waits for the others. */
export function tcpIn(
  { linkType, data, time }: CapturedFrame,
  fragments: Fragments,
): Cursor | Unread | undefined {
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
    if (cursor.at >= cursor.data.length) return CUT;
    next = next(cursor);
  }
  return next === 'tcp' ? cursor : next;
}
