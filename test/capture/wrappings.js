// What MQTT travels in, between a device and a capture: WebSocket frames and tunnels.

import { constants, deflateRawSync } from 'node:zlib';
import { hex, uint16 } from '../support/bytes.js';

const join = (...parts) => Buffer.concat(parts.map((part) => (typeof part === 'string' ? hex(part) : part)));

export const UPGRADE = {
  request: 'GET /mqtt?token=secret HTTP/1.1\r\nHost: b\r\nUpgrade: websocket\r\n\r\n',
  answer: 'HTTP/1.1 101 Switching Protocols\r\nupgrade: WebSocket\r\n\r\n',
};

export function wsFrame(first, payload, mask) {
  const [{ length }, bit] = [payload, mask ? 0x80 : 0];
  const long = Buffer.alloc(8);
  long.writeUInt32BE(length, 4);
  const size =
    length < 126
      ? Buffer.of(bit | length)
      : length < 65_536
        ? join(Buffer.of(bit | 126), uint16(length))
        : join(Buffer.of(bit | 127), long);
  const body = mask
    ? join(
        mask,
        Buffer.from(payload).map((byte, at) => byte ^ mask[at % 4]),
      )
    : payload;
  return join(Buffer.of(first), size, body);
}

/** Makes one side's messages. `deflate` is 'alone', or 'shared' for messages that refer to earlier ones. */
export function wsSender({ isClient, fragment = Infinity, deflate }) {
  let [history, count] = [Buffer.alloc(0), 0];
  const mask = () => (isClient ? Buffer.of(0x37 * ++count, 0xfa + count, 0x21 * count, 0x3d) : undefined);
  return (message) => {
    const options = {
      finishFlush: constants.Z_SYNC_FLUSH,
      ...(history.length > 0 && { dictionary: history }),
    };
    const payload = deflate ? deflateRawSync(message, options).subarray(0, -4) : message;
    if (deflate === 'shared') history = join(history, message).subarray(-32_768);
    const frames = [];
    for (let at = 0; at < payload.length; at += fragment) {
      const first = (at + fragment >= payload.length ? 0x80 : 0) | (at > 0 ? 0 : deflate ? 0x42 : 2);
      if (at === fragment) frames.push(wsFrame(0x89, hex('c0 00'), mask()));
      frames.push(wsFrame(first, payload.subarray(at, at + fragment), mask()));
    }
    return join(...frames);
  };
}

export const ethernet = (payload, type = '08 00') => join('02 '.repeat(12), type, payload);

export function ipv4(protocol, payload, { id = 0, place = 0 } = {}) {
  const start = join('45 00', uint16(20 + payload.length), uint16(id), uint16(place));
  return join(start, Buffer.of(64, protocol), '00 00 c0 a8 00 01 c0 a8 00 02', payload);
}

export function ipv6(protocol, payload) {
  const address = `fd ${'00 '.repeat(14)}`;
  return join(
    '60 00 00 00',
    uint16(payload.length),
    Buffer.of(protocol, 64),
    `${address} 01 ${address} 02`,
    payload,
  );
}

export const udp = (port, ...parts) =>
  join('c3 50', uint16(port), uint16(8 + join(...parts).length), '00 00', ...parts);
const overUdp = (port, ...parts) => ethernet(ipv4(17, udp(port, ...parts)));
const overGre = (...parts) => ethernet(ipv4(47, join(...parts)));
export const VXLAN = '08 00 00 00 00 00 01 00';

/** Each puts an IPv4 datagram in an Ethernet frame. */
export const TUNNELS = {
  VXLAN: (ip) => overUdp(4789, VXLAN, ethernet(ip)),
  "VXLAN on Linux's port, over IPv6": (ip) => ethernet(ipv6(17, udp(8472, VXLAN, ethernet(ip))), '86 dd'),
  'VXLAN on another port': (ip) => overUdp(9999, VXLAN, ethernet(ip)),
  'generic VXLAN': (ip) => overUdp(4790, '0c 00 00 01 00 00 01 00', ip),
  Geneve: (ip) => overUdp(6081, '02 00 65 58 00 00 01 00  01 02 80 01 00 00 00 00', ethernet(ip)),
  GRE: (ip) => overGre('00 00 08 00', ip),
  'GRE with checksum, key and sequence': (ip) => overGre('b0 00 65 58', Buffer.alloc(12), ethernet(ip)),
  'GRE in UDP': (ip) => overUdp(4754, '00 00 08 00', ip),
  'ERSPAN I': (ip) => overGre('00 00 88 be', ethernet(ip)),
  'ERSPAN II': (ip) => overGre('10 00 88 be 00 00 00 01  10 00 00 01 00 00 00 00', ethernet(ip)),
  'ERSPAN III': (ip) =>
    overGre('10 00 22 eb 00 00 00 01  20 00 00 01 00 00 00 00 00 00 00 01 0c', Buffer.alloc(7), ethernet(ip)),
  'IP in IP': (ip) => ethernet(ipv4(4, ip)),
  'IP in IPv6': (ip) => ethernet(ipv6(4, ip), '86 dd'),
  'an authentication header': (ip) => ethernet(ipv4(51, join('04 04', Buffer.alloc(22), ip))),
  MPLS: (ip) => ethernet(join('00 01 00 40 00 02 01 40', ip), '88 47'),
  PPPoE: (ip) => ethernet(join('11 00 00 01', uint16(ip.length + 2), '00 21', ip), '88 64'),
  'GTP-U': (ip) => overUdp(2152, '34 ff', uint16(ip.length + 8), '00 00 00 01 00 00 00 85 01 10 01 00', ip),
  TZSP: (ip) => overUdp(37_008, '01 00 00 01 00 0a 01 05 01', ethernet(ip)),
  'VXLAN mirrored by ERSPAN': (ip) => overGre('00 00 88 be', overUdp(4789, VXLAN, ethernet(ip))),
};

/** Options of `pcap`. */
export const LINKS = {
  PPP: { linkType: 9, wrap: (ip) => join('ff 03 00 21', ip) },
  PPPoE: { linkType: 51, wrap: (ip) => join('11 00 00 01', uint16(ip.length + 2), '00 21', ip) },
  'Cisco HDLC': { linkType: 104, wrap: (ip) => join('0f 00 08 00', ip) },
  NFLOG: {
    linkType: 239,
    wrap: (ip) => join('02 00 00 00  05 00 0a 00 00 00 00 00', uint16(ip.length + 4).reverse(), '09 00', ip),
  },
};

/** The frame in VXLAN, whose datagram is split in parts of 64 bytes, last part first. */
export function fragmented({ time, bytes }, version = 4) {
  const [whole, id, parts] = [udp(4789, VXLAN, ethernet(bytes)), time & 0xffff, []];
  for (let at = 0; at < whole.length; at += 64) {
    const [part, more] = [whole.subarray(at, at + 64), Number(at + 64 < whole.length)];
    parts.unshift(
      version === 4
        ? ipv4(17, part, { id, place: (more << 13) | (at / 8) })
        : ipv6(44, join('11 00', uint16(at | more), '00 00', uint16(id), part)),
    );
  }
  return parts.map((part) => ({ time, bytes: part }));
}
