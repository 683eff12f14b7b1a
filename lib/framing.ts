// The little of MQTT's layout that the inspector and the packet log need without paying for a decode.

import type { ProtocolVersion } from './api.js';

function readVarint(bytes: Buffer, start: number): { value: number; end: number } {
  let value = 0;
  for (let at = start; ; at++) {
    const byte = bytes[at] ?? 0;
    value += (byte & 0x7f) << (7 * (at - start));
    if (byte < 0x80) return { value, end: at + 1 };
  }
}

/** Lenient, since `intercept` may put any bytes in a packet's place. */
function uint16At(bytes: Buffer, at: number): number {
  return ((bytes[at] ?? 0) << 8) | (bytes[at + 1] ?? 0);
}

/** The packet with this first byte and this body. */
function framed(firstByte: number, body: Buffer): Buffer {
  const header = [firstByte];
  let rest = body.length;
  for (; rest >= 0x80; rest >>= 7) header.push((rest & 0x7f) | 0x80);
  return Buffer.concat([Buffer.of(...header, rest), body]);
}

/** Makes the start of a packet a whole one, by correcting its length. */
export function reframed(head: Buffer): Buffer {
  return framed(head.readUInt8(0), head.subarray(readVarint(head, 1).end));
}

/** The length of a whole packet, from its start. */
export function declaredSize(head: Buffer): number {
  const { value, end } = readVarint(head, 1);
  return end + value;
}

/** Empty if the PUBLISH has only a topic alias. */
export function topicOf(publish: Buffer): string {
  const start = readVarint(publish, 1).end + 2;
  return publish.toString('utf8', start, start + uint16At(publish, start - 2));
}

/** Where a PUBLISH's payload starts. In a shortened packet, that may lie past the end. */
export function payloadStart(publish: Buffer, version: ProtocolVersion): number {
  const body = readVarint(publish, 1).end;
  const hasPacketId = (publish.readUInt8(0) & 0b110) !== 0;
  const properties = body + 2 + uint16At(publish, body) + (hasPacketId ? 2 : 0);
  if (version !== 5) return properties;
  const { value, end } = readVarint(publish, properties);
  return end + value;
}

export function isRetained(publish: Buffer): boolean {
  return ((publish[0] ?? 0) & 0b0001) !== 0;
}

export function isRetry(publish: Buffer): boolean {
  return ((publish[0] ?? 0) & 0b1000) !== 0;
}

export function hasProperties(publish: Buffer, version: ProtocolVersion): boolean {
  return version === 5 && payloadStart(publish, 5) > payloadStart(publish, 4) + 1;
}
