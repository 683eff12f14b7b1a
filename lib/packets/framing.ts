// Reads single fields from a packet's bytes, so that observers avoid the cost of a full decode. The functions
// tolerate malformed bytes, because `intercept` can replace a packet with anything, and a history or capture may hold
// only a packet's start.

import {
  DUP,
  NO_BYTES,
  type PacketType,
  type ProtocolVersion,
  qosIn,
  TYPES_BY_CODE,
  uint16At,
} from '../wire/frame.js';
import { editProperties, readProperties } from '../wire/properties.js';
import type { MessageProperties } from '../wire/property-table.js';
import { RETAIN } from '../wire/publish.js';

export { unmarked } from '../conformance/defect.js';
export { SHOWN_PAYLOAD } from '../wire/publish.js';
export { reframed } from '../wire/writer.js';

const MAX_LENGTH_BYTES = 4;

function readVarint(bytes: Buffer, start: number): { value: number; end: number } {
  let value = 0;
  for (let at = start; ; at++) {
    const byte = bytes[at] ?? 0;
    value += (byte & 0x7f) << (7 * (at - start));
    if (byte < 0x80 || at - start === MAX_LENGTH_BYTES) return { value, end: at + 1 };
  }
}

export function typeAt(bytes: Buffer, start = 0): PacketType {
  return TYPES_BY_CODE[(bytes[start] ?? 0) >> 4] ?? 'reserved';
}

/**
 * The total size that the fixed header at `start` declares. Returns 0 if the header is incomplete, and -1 if it is
 * invalid.
 */
export function declaredSize(bytes: Buffer, start = 0): number {
  const { value, end } = readVarint(bytes, start + 1);
  if (end - start - 1 > MAX_LENGTH_BYTES) return -1;
  return end > bytes.length ? 0 : end - start + value;
}

/** The size of the whole packet, given at least its first bytes. */
export function wholeSize(head: Buffer): number {
  return Math.max(declaredSize(head), head.length);
}

/** Empty if the PUBLISH has only a topic alias. */
export function topicOf(publish: Buffer): string {
  const start = readVarint(publish, 1).end + 2;
  return publish.toString('utf8', start, start + uint16At(publish, start - 2));
}

/** Where a PUBLISH's payload starts. In a shortened packet, that may lie past the end. */
export function payloadStart(publish: Buffer, version: ProtocolVersion): number {
  const body = readVarint(publish, 1).end;
  const hasPacketId = qosIn(publish.readUInt8(0)) !== 0;
  const properties = body + 2 + uint16At(publish, body) + (hasPacketId ? 2 : 0);
  if (version !== 5) return properties;
  const { value, end } = readVarint(publish, properties);
  return end + value;
}

/** Where the properties of an MQTT 5 PUBLISH start, after their length. */
export function propertiesStart(publish: Buffer): number {
  return readVarint(publish, payloadStart(publish, 4)).end;
}

/**
 * The Message Expiry Interval in a property block. Undefined if there is none, or if the block is truncated or
 * malformed.
 */
export function expiryIn(properties: Buffer): number | undefined {
  try {
    const { messageExpiryInterval }: MessageProperties = readProperties(properties);
    return messageExpiryInterval;
  } catch {
    return undefined;
  }
}

/** Encodes a property block that holds only the Message Expiry Interval. */
export function expiryProperty(messageExpiryInterval: number | undefined): Buffer {
  return editProperties(
    NO_BYTES,
    messageExpiryInterval === undefined ? {} : { messageExpiryInterval },
    'publish',
  );
}

export function isRetained(publish: Buffer): boolean {
  return ((publish[0] ?? 0) & RETAIN) !== 0;
}

export function isRetry(publish: Buffer): boolean {
  return ((publish[0] ?? 0) & DUP) !== 0;
}

export function hasProperties(publish: Buffer, version: ProtocolVersion): boolean {
  return version === 5 && payloadStart(publish, 5) > payloadStart(publish, 4) + 1;
}
