import type { Payload } from '../schema.js';
import { previewPayload } from '../../support/payload-preview.js';

/**
 * Bytes stored as a Latin-1 string, which takes one byte per character. A small Buffer would take about 100 bytes
 * more, and would keep alive the whole pool slab that it was allocated from.
 */
export type StoredBytes = string;

export function toStored(bytes: Buffer, start: number, limit: number): StoredBytes {
  return bytes.toString('latin1', start, start + limit);
}

export function fromStored(stored: StoredBytes): Buffer {
  return Buffer.from(stored, 'latin1');
}

/** Previews up to `limit` bytes of a payload. `size` is its full length, and `head` is the part that is available. */
export function describePayload(head: Buffer, size: number, limit: number): Payload {
  const isWhole = size <= Math.min(head.length, limit);
  // `previewPayload` tolerates a cut UTF-8 character only if the buffer continues past the cut, so leave one byte over.
  const shown = isWhole ? size : Math.max(Math.min(head.length - 1, limit), 0);
  const { format, preview } = previewPayload(head, shown);
  return { format, preview, size, shortened: !isWhole };
}
