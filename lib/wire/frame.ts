import { PACKET_TYPES, PacketCode, type PacketType } from './numbers.js';

export { PacketCode, type PacketType };

export const TYPES_BY_CODE: readonly PacketType[] = ['reserved', ...PACKET_TYPES];

/** 3 is MQTT 3.1 and 4 is MQTT 3.1.1. */
export type ProtocolVersion = 3 | 4 | 5;
export type QoS = 0 | 1 | 2;

export const NO_BYTES: Buffer = Buffer.alloc(0);
/** The bit of a packet's first byte that marks a retry. */
export const DUP = 0b1000;
/** The bits that mark QoS 1. PUBREL, SUBSCRIBE and UNSUBSCRIBE must have the same bits set. */
export const QOS_1 = 0b0010;
export const MAX_HEADER_SIZE = 5;
export const MAX_REMAINING_LENGTH = 268_435_455;

/** One whole packet, as offsets into the buffer that holds it. */
export interface Frame {
  readonly buffer: Buffer;
  readonly start: number;
  /** The first byte after the fixed header. */
  readonly body: number;
  readonly end: number;
}

/** Thrown for bytes that are not a valid MQTT packet, and for values that cannot be encoded in one. */
export class WireError extends Error {}

/** Returns the result of `read`, or undefined if it throws a WireError. */
export function unlessMalformed<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof WireError) return undefined;
    throw error;
  }
}

/** The QoS in a PUBLISH's first byte. 3 is illegal. */
export function qosIn(first: number): QoS | 3 {
  return ((first >> 1) & 3) as QoS | 3;
}

export function firstByte(frame: Frame): number {
  return frame.buffer[frame.start] ?? 0;
}

export function codeOf(frame: Frame): number {
  return firstByte(frame) >> 4;
}

export function typeOf(frame: Frame): PacketType {
  return TYPES_BY_CODE[codeOf(frame)] ?? 'reserved';
}

export function sizeOf(frame: Frame): number {
  return frame.end - frame.start;
}

export function bytesOf(frame: Frame): Buffer {
  return frame.buffer.subarray(frame.start, frame.end);
}

/** The frame of a buffer that holds exactly one packet. */
export function frameOf(packet: Buffer): Frame {
  let body = 2;
  while ((packet[body - 1] ?? 0) >= 0x80) body++;
  return { buffer: packet, start: 0, body, end: packet.length };
}

/**
 * For a frame that holds only the start of a packet, the number of bytes that are missing. Infinity if the
 * Remaining Length itself is incomplete.
 */
export function missingBytesOf({ buffer, start, body, end }: Frame): number {
  if (body > end) return Infinity;
  let length = 0;
  for (let at = body - 1; at > start; at--) length = length * 0x80 + ((buffer[at] ?? 0) & 0x7f);
  return Math.max(body + length - end, 0);
}

export function uint16At(buffer: Buffer, offset: number): number {
  return ((buffer[offset] ?? 0) << 8) | (buffer[offset + 1] ?? 0);
}

/** Where a PUBLISH's topic ends according to its length prefix. This may be past the end of the frame. */
export function topicEndOf({ buffer, body }: Frame): number {
  return body + 2 + uint16At(buffer, body);
}

/** The packet id at the start of an acknowledgement, SUBSCRIBE or UNSUBSCRIBE. */
export function leadingPacketId(frame: Frame): number {
  if (frame.end - frame.body < 2) throw new WireError('it ends before its packet id');
  return uint16At(frame.buffer, frame.body);
}
