// A packet's declared size, which is more than its length if only its start was kept.

import { declaredSize, reframed, typeAt } from '../packets/framing.js';
import { frameOf, type ProtocolVersion } from '../wire/frame.js';
import { readableHeader } from '../wire/publish.js';
import { varint } from '../wire/writer.js';

/** The packet itself or, for a PUBLISH that was cut in its payload, one with its length corrected. */
export function madeWhole(head: Buffer, version: ProtocolVersion): Buffer | undefined {
  const size = declaredSize(head);
  if (size === head.length) return head;
  if (size < head.length || typeAt(head) !== 'publish') return undefined;
  return readableHeader(frameOf(head), version) && reframed(head);
}

/** Undoes `madeWhole`. */
export function withDeclaredSize(packet: Buffer, size: number): Buffer {
  const length = [1, 2, 3, 4]
    .map((bytes) => varint(Math.max(size - 1 - bytes, 0)))
    .find(({ length }, index) => length <= index + 1);
  return Buffer.concat([packet.subarray(0, 1), length ?? varint(0), packet.subarray(frameOf(packet).body)]);
}
