// Builds the IPv4 and IPv6 headers, and the checksums, for the synthetic frames of a capture.

import { isIPv4 } from 'node:net';
import { uint16At } from '../../wire/frame.js';

const TCP = 6;
const HOP_LIMIT = 64;
const DONT_FRAGMENT = 0x4000;
const TCP_CHECKSUM_OFFSET = 16;

export function addressBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split('.').map(Number));
  // The URL parser converts an embedded IPv4 address to hex groups, but rejects a zone id, so that is removed first.
  const groups = new URL(`http://[${address.replace(/%.*/, '')}]`).hostname.slice(1, -1);
  const [head = '', tail = ''] = groups.split('::').map((half) =>
    half
      .split(':')
      .map((group) => group.padStart(4, '0'))
      .join(''),
  );
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

function wordSum(bytes: Buffer): number {
  let sum = 0;
  for (let at = 0; at < bytes.length; at += 2) sum += uint16At(bytes, at);
  return sum;
}

/** The Internet checksum (RFC 1071), from a sum of 16-bit words. */
function checksum(sum: number): number {
  const folded = (sum & 0xffff) + Math.floor(sum / 0x10000);
  return ~((folded & 0xffff) + (folded >>> 16)) & 0xffff;
}

function ipHeader(source: Buffer, destination: Buffer, size: number): Buffer {
  const isIpv4 = source.length === 4;
  const header = Buffer.allocUnsafe(isIpv4 ? 20 : 40).fill(0);
  header.set(source, header.length - 2 * source.length);
  header.set(destination, header.length - source.length);
  header[0] = isIpv4 ? 0x45 : 0x60;
  if (isIpv4) {
    header.writeUInt16BE(header.length + size, 2);
    header.writeUInt16BE(DONT_FRAGMENT, 6);
    header.writeUInt16BE((HOP_LIMIT << 8) | TCP, 8);
    header.writeUInt16BE(checksum(wordSum(header)), 10);
  } else {
    header.writeUInt16BE(size, 4);
    header.writeUInt16BE((TCP << 8) | HOP_LIMIT, 6);
  }
  return header;
}

/** Returns the IP header, TCP header and data of one datagram. It writes the checksum into `tcpHeader`. */
export function datagram(source: Buffer, destination: Buffer, tcpHeader: Buffer, data: Buffer): Buffer[] {
  const size = tcpHeader.length + data.length;
  const pseudoHeader = wordSum(source) + wordSum(destination) + TCP + size;
  tcpHeader.writeUInt16BE(checksum(pseudoHeader + wordSum(tcpHeader) + wordSum(data)), TCP_CHECKSUM_OFFSET);
  return [ipHeader(source, destination, size), tcpHeader, data];
}
