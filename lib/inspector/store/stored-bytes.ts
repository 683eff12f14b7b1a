import type { Payload } from '../schema.js';
import { previewPayload } from '../../support/payload-preview.js';

/**
 * Bytes held as a Latin-1 string, which costs a byte for each. A small Buffer costs some 100 more, and keeps alive
 * the whole pool slab that it was cut from.
 */
export type StoredBytes = string;

export function toStored(bytes: Buffer, start: number, limit: number): StoredBytes {
  return bytes.toString('latin1', start, start + limit);
}

export function fromStored(kept: StoredBytes): Buffer {
  return Buffer.from(kept, 'latin1');
}

/** Describes a payload of `size` bytes, from as much of its start as there is. */
export function describePayload(head: Buffer, size: number, limit: number): Payload {
  const isWhole = size <= Math.min(head.length, limit);
  // The preview forgives a character cut in half only if it can see that more follows.
  const shown = isWhole ? size : Math.max(Math.min(head.length - 1, limit), 0);
  const { format, preview } = previewPayload(head, shown);
  return { format, preview, size, shortened: !isWhole };
}
