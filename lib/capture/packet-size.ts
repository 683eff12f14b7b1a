// Converts between a truncated packet, whose header declares its original size, and a packet whose header matches its
// length.

import { declaredSize, reframed, typeAt } from '../packets/framing.js';
import { frameOf, type ProtocolVersion } from '../wire/frame.js';
import { readableHeader } from '../wire/publish.js';
import { varint } from '../wire/writer.js';

/**
 * Returns a complete packet unchanged, and corrects the header of a PUBLISH whose payload is truncated. Returns
 * undefined for anything else.
 */
export function withActualSize(head: Buffer, version: ProtocolVersion): Buffer | undefined {
  const size = declaredSize(head);
  if (size === head.length) return head;
  if (size < head.length || typeAt(head) !== 'publish') return undefined;
  return readableHeader(frameOf(head), version) && reframed(head);
}

/** Undoes `withActualSize`: rewrites the header to declare a total of `size` bytes. */
export function withDeclaredSize(packet: Buffer, size: number): Buffer {
  const length = [1, 2, 3, 4]
    .map((bytes) => varint(Math.max(size - 1 - bytes, 0)))
    .find(({ length }, index) => length <= index + 1);
  return Buffer.concat([packet.subarray(0, 1), length ?? varint(0), packet.subarray(frameOf(packet).body)]);
}
