// Tells MQTT from other traffic, on any port and in mid-connection.

import { isUtf8 } from 'node:buffer';
import type { Direction } from '../../api.js';
import { declaredSize, typeAt } from '../../framing.js';
import { decodePacket } from '../../wire/codec.js';
import { frameOf, PacketCode, type PacketType, uint16At, WireError } from '../../wire/frame.js';
import { PublishHeader } from '../../wire/publish.js';

const MAX_LOOKED_AT = 1024;
const CONVINCING_RUN = 3;
const PROXY_V2 = '\r\n\r\n\0\r\nQUIT\n';
/** Enough to hold a CONNECT's protocol name. */
export const OPENING_SIZE = 13;

export function opensWithConnect(data: Buffer): boolean {
  const { body } = frameOf(data.subarray(0, 5));
  return (
    data[0] === PacketCode.connect << 4 &&
    ['\0\x04MQTT', '\0\x06MQIs'].includes(data.toString('latin1', body, body + 6))
  );
}

/** A load balancer may put this before the CONNECT. */
export function withoutProxyHeader(data: Buffer): Buffer {
  const start = data.toString('latin1', 0, 108);
  if (start.startsWith(PROXY_V2)) return data.subarray(16 + uint16At(data, 14));
  return data.subarray(/^PROXY .*\r\n/.exec(start)?.[0].length);
}

/** What a stream is, if its bytes say so. */
export function otherProtocol(data: Buffer): 'TLS' | 'WebSocket' | 'HTTP' | undefined {
  const [type = 0, major, minor = 0xff] = data;
  if (type >= 0x14 && type <= 0x17 && major === 3 && minor <= 4) return 'TLS';
  const head = data.toString('latin1', 0, 4 * MAX_LOOKED_AT);
  if (!/^(?:HTTP\/1|[A-Z]{3,7} \S+ HTTP\/1)/.test(head)) return undefined;
  return /\nupgrade: *websocket/i.test(head) ? 'WebSocket' : 'HTTP';
}

export function isLegalFirstByte(byte: number): boolean {
  const [code, flags] = [byte >> 4, byte & 0xf];
  if (code === PacketCode.publish) return (flags & 0b110) !== 0b110;
  const hasQos =
    code === PacketCode.pubrel || code === PacketCode.subscribe || code === PacketCode.unsubscribe;
  // MQTT 3.1 marks the retries of those.
  return code !== 0 && (hasQos ? (flags & 0b111) === 0b010 : flags === 0);
}

function hasPlausibleTopic(packet: Buffer, isWhole: boolean): boolean {
  const { body } = frameOf(packet);
  const size = uint16At(packet, body);
  if (size > MAX_LOOKED_AT || body + 2 + size > packet.length) return false;
  const topic = packet.subarray(body + 2, body + 2 + size);
  if (size === 0) return isWhole && versionHint(packet) === 5;
  return isUtf8(topic) && !/[\p{Cc}+#]/u.test(topic.toString());
}

function isPlausible(packet: Buffer, isWhole: boolean): boolean {
  const type = typeAt(packet);
  if (type === 'publish') return hasPlausibleTopic(packet, isWhole);
  if (!isWhole || packet.length > MAX_LOOKED_AT) return false;
  if (type === 'pingreq' || type === 'pingresp') return packet.length === 2;
  return (decodePacket(packet, 4) ?? decodePacket(packet, 5)) !== undefined && versionHint(packet) !== 0;
}

/** Whether packets follow each other from `start`. Only at a segment's start is the beginning of one enough. */
function startsRun(data: Buffer, start: number): boolean {
  let [at, count] = [start, 0];
  while (count < CONVINCING_RUN && at < data.length) {
    const size = isLegalFirstByte(data.readUInt8(at)) ? declaredSize(data, at) : -1;
    const isWhole = at + size <= data.length;
    if (
      size <= 0 ||
      (!isWhole && start > 0 && count === 0) ||
      !isPlausible(data.subarray(at, at + size), isWhole)
    )
      return false;
    [at, count] = [at + size, count + 1];
  }
  return start === 0 || count > 1 || typeAt(data, start) === 'publish';
}

/** Where the first packet starts, or -1. Without `mayScan`, only the very start is tried. */
export function findPacket(data: Buffer, mayScan: boolean): number {
  for (let at = 0; at < (mayScan ? data.length : Math.min(data.length, 1)); at++)
    if (startsRun(data, at)) return at;
  return -1;
}

function hasPropertyBlock(publish: Buffer): boolean {
  try {
    new PublishHeader(5).read(frameOf(publish));
    return true;
  } catch (error) {
    if (error instanceof WireError) return false;
    throw error;
  }
}

/** The version that a packet's form suggests: undefined if it fits both, and 0 if neither. */
export function versionHint(packet: Buffer): 0 | 4 | 5 | undefined {
  const type = typeAt(packet);
  const { body } = frameOf(packet);
  const size = packet.length - body;
  const afterCode = (codeEnd: number): 0 | 5 =>
    size === codeEnd || packet[body + codeEnd] === size - codeEnd - 1 ? 5 : 0;
  if (type === 'publish') return hasPropertyBlock(packet) ? 5 : 4;
  if (type === 'subscribe' || type === 'unsubscribe') return decodePacket(packet, 4) ? 4 : 5;
  if (type === 'connack') return size === 2 ? 4 : 5;
  if (type === 'auth') return 5;
  if (type === 'disconnect') return size === 0 ? undefined : afterCode(1);
  if (type.startsWith('pub')) return size === 2 ? undefined : afterCode(3);
  return undefined;
}

const ONE_WAY: Partial<Record<PacketType, Direction>> = {
  connect: 'uplink',
  subscribe: 'uplink',
  unsubscribe: 'uplink',
  pingreq: 'uplink',
  connack: 'downlink',
  suback: 'downlink',
  unsuback: 'downlink',
  pingresp: 'downlink',
};

/** Undefined for a packet that either side may send. */
export function directionOf(packet: Buffer): Direction | undefined {
  return ONE_WAY[typeAt(packet)];
}
