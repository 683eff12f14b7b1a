import { isIPv4 } from 'node:net';

const TCP = 6;
const HOP_LIMIT = 64;
const TCP_CHECKSUM_OFFSET = 16;

export function addressBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split('.').map(Number));
  // URL spells out a dotted tail as groups, but takes no zone.
  const groups = new URL(`http://[${address.replace(/%.*/, '')}]`).hostname.slice(1, -1);
  const [head = '', tail = ''] = groups.split('::').map((half) =>
    half
      .split(':')
      .map((group) => group.padStart(4, '0'))
      .join(''),
  );
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

/** RFC 1071. Only the last part may have an odd length. */
function checksum(...parts: Buffer[]): number {
  let sum = 0;
  for (const part of parts)
    for (let at = 0; at < part.length; at += 2) sum += ((part[at] ?? 0) << 8) | (part[at + 1] ?? 0);
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16);
  return ~sum & 0xffff;
}

function uint16(value: number): number[] {
  return [value >> 8, value & 0xff];
}

/** Wraps a TCP segment in IPv4 or IPv6, and fills in its checksum. */
export function datagram(source: Buffer, destination: Buffer, segment: Buffer): Buffer {
  const pseudoHeader = Buffer.of(0, TCP, ...uint16(segment.length));
  segment.writeUInt16BE(checksum(source, destination, pseudoHeader, segment), TCP_CHECKSUM_OFFSET);
  if (source.length === 16) {
    const header = Buffer.of(0x60, 0, 0, 0, ...uint16(segment.length), TCP, HOP_LIMIT);
    return Buffer.concat([header, source, destination, segment]);
  }
  const dontFragment = [0, 0, 0x40, 0];
  const header = Buffer.of(0x45, 0, ...uint16(20 + segment.length), ...dontFragment, HOP_LIMIT, TCP, 0, 0);
  header.writeUInt16BE(checksum(header, source, destination), 10);
  return Buffer.concat([header, source, destination, segment]);
}
