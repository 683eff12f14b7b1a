// A packet's declared size, which is more than its length if only its start was kept.

import { frameOf, PacketCode, type ProtocolVersion, WireError } from '../wire/frame.js';
import { PublishHeader } from '../wire/publish.js';
import { assemble, varint } from '../wire/writer.js';

const MAX_LENGTH_BYTES = 4;

/** 0 while the fixed header at `start` is incomplete, and -1 if it is illegal. */
export function declaredSize(bytes: Buffer, start = 0): number {
  let remaining = 0;
  for (let index = 1; index <= MAX_LENGTH_BYTES; index++) {
    const byte = bytes[start + index];
    if (byte === undefined) return 0;
    remaining |= (byte & 0x7f) << (7 * (index - 1));
    if (byte < 0x80) return index + 1 + remaining;
  }
  return -1;
}

/** The packet itself or, for a PUBLISH that was cut in its payload, one with its length corrected. */
export function madeWhole(head: Buffer, version: ProtocolVersion): Buffer | undefined {
  const size = declaredSize(head);
  if (size === head.length) return head;
  if (size < head.length || head.readUInt8(0) >> 4 !== PacketCode.publish) return undefined;
  const frame = frameOf(head);
  try {
    new PublishHeader(version).read(frame);
  } catch (error) {
    if (error instanceof WireError) return undefined;
    throw error;
  }
  return assemble(head.readUInt8(0), [head.subarray(frame.body)]);
}

/** Undoes `madeWhole`. */
export function withDeclaredSize(packet: Buffer, size: number): Buffer {
  const length = [1, 2, 3, 4]
    .map((bytes) => varint(Math.max(size - 1 - bytes, 0)))
    .find(({ length }, index) => length <= index + 1);
  return Buffer.concat([packet.subarray(0, 1), length ?? varint(0), packet.subarray(frameOf(packet).body)]);
}
