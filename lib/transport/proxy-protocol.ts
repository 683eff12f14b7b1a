// HAProxy's PROXY protocol, versions 1 and 2.

import { isIP, type Socket, SocketAddress } from 'node:net';
import { type Address, plainAddress } from './origin.js';

const V1_SIGNATURE = Buffer.from('PROXY ');
const V1_MAX_SIZE = 107;
const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const V2_FIXED_SIZE = 16;
const V2_MAX_SIZE = 4096;
const V2_COMMAND = { local: 0x20, proxy: 0x21 };
/** The size of one address, for TCP over IPv4 and over IPv6. */
const V2_ADDRESS_SIZES: Partial<Record<number, number>> = { 0x11: 4, 0x21: 16 };

/** Legal, but with no TCP address: unspecified, UDP and Unix sockets. */
const V2_OTHER_FAMILIES = [0x00, 0x12, 0x22, 0x31, 0x32];
/** Sent instead of port 0, which Mosquitto 2.1 refuses. The port is 0 for an address from X-Forwarded-For. */
const UNKNOWN_PORT = 65_535;

export interface ProxyHeader {
  readonly size: number;
  /** Undefined if the connection is the balancer's own, such as a health check. */
  readonly source: Address | undefined;
  /** The type-length-value fields that follow the addresses of a version 2 header, if it has any. */
  readonly tlvs?: Buffer;
}

function startsLike(bytes: Buffer, signature: Buffer): boolean {
  return signature.subarray(0, bytes.length).equals(bytes.subarray(0, signature.length));
}

/** Returns undefined while more bytes are needed, and throws if they cannot become a header. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  if (startsLike(bytes, V1_SIGNATURE)) return parseV1(bytes);
  if (startsLike(bytes, V2_SIGNATURE)) return parseV2(bytes);
  throw new Error('a trusted proxy sent no PROXY protocol header');
}

function parseV1(bytes: Buffer): ProxyHeader | undefined {
  const end = bytes.subarray(0, V1_MAX_SIZE).indexOf('\r\n');
  if (end === -1) {
    if (bytes.length < V1_MAX_SIZE) return undefined;
    throw new Error('the PROXY protocol header is too long');
  }
  const size = end + 2;
  const line = bytes.toString('latin1', 0, end);
  if (/^PROXY UNKNOWN(?: |$)/.test(line)) return { size, source: undefined };

  const [, family, address = '', target = '', port, targetPort] =
    /^PROXY TCP([46]) (\S+) (\S+) (\d{1,5}) (\d{1,5})$/.exec(line) ?? [];
  if (
    isIP(address) !== Number(family) ||
    !isIP(target) ||
    Math.max(Number(port), Number(targetPort)) > 0xffff
  ) {
    throw new Error('the PROXY protocol header is malformed');
  }
  return { size, source: { address: plainAddress(address), port: Number(port) } };
}

function parseV2(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED_SIZE) return undefined;
  const command = bytes.readUInt8(12);
  const size = V2_FIXED_SIZE + bytes.readUInt16BE(14);
  if (command !== V2_COMMAND.local && command !== V2_COMMAND.proxy) {
    throw new Error('the PROXY protocol header has an unknown version or command');
  }
  if (size > V2_MAX_SIZE) throw new Error('the PROXY protocol header is too long');
  if (bytes.length < size) return undefined;

  const family = bytes.readUInt8(13);
  if (command === V2_COMMAND.local || V2_OTHER_FAMILIES.includes(family)) return { size, source: undefined };
  const addressSize = V2_ADDRESS_SIZES[family];
  if (addressSize === undefined) throw new Error('the PROXY protocol header has an unknown address family');
  const portAt = V2_FIXED_SIZE + 2 * addressSize;
  if (size < portAt + 4) throw new Error('the PROXY protocol header ends inside its addresses');
  const address = formatAddress(bytes.subarray(V2_FIXED_SIZE, V2_FIXED_SIZE + addressSize));
  const source = { address, port: bytes.readUInt16BE(portAt) };
  return size === portAt + 4 ? { size, source } : { size, source, tlvs: bytes.subarray(portAt + 4, size) };
}

function formatAddress(bytes: Buffer): string {
  if (bytes.length === 4) return bytes.join('.');
  const address = bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  return plainAddress(new SocketAddress({ address, family: 'ipv6' }).address);
}

/** Reads the header from a socket. The socket is left paused, with the bytes after the header unread. */
export function readProxyHeader(socket: Socket, done: (result: ProxyHeader | Error) => void): void {
  let bytes = Buffer.alloc(0);
  const onData = (chunk: Buffer): void => {
    bytes = Buffer.concat([bytes, chunk]);
    let result: ProxyHeader | Error | undefined;
    try {
      result = parseProxyHeader(bytes);
    } catch (error) {
      result = error as Error;
    }
    if (!result) return;
    socket.off('data', onData).off('end', onEnd).pause();
    if (!(result instanceof Error)) socket.unshift(bytes.subarray(result.size));
    done(result);
  };
  const onEnd = (): void => void socket.destroy();
  socket.on('data', onData).on('end', onEnd);
}

/** A version 1 header. `local` is where the client connected to. */
export function formatProxyHeader(source: Address | undefined, local: Address | undefined): string {
  const family = isIP(source?.address ?? '');
  // Mosquitto 2.1 needs the space.
  if (!source || family === 0) return 'PROXY UNKNOWN \r\n';
  const unspecified = family === 4 ? '0.0.0.0' : '::';
  const target = local && isIP(local.address) === family ? local.address : unspecified;
  const addresses = `${source.address} ${target}`.replace(/%\S+/g, '');
  const ports = [source.port, local?.port ?? 0].map((port) => port || UNKNOWN_PORT).join(' ');
  return `PROXY TCP${family} ${addresses} ${ports}\r\n`;
}
