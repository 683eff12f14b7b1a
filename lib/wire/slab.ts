// Memory for rewritten messages. Consecutive ones lie side by side in a shared slab, so they need no Buffer of their own,
// and the outbox writes them as one slice. With a Buffer for each, a pipelined rewrite costs a quarter more CPU.

import { type Frame, NO_BYTES } from './frame.js';

const SLAB_SIZE = 32 * 1024;
/** A larger packet gets its own Buffer, so that little of a slab stays unused. */
const MAX_SHARED_SIZE = 2 * 1024;

let slab = NO_BYTES;
let used = 0;

/** Reserves uninitialized memory for a packet. The caller must write every byte of it. */
export function allocateFrame(headerSize: number, bodySize: number): Frame {
  const size = headerSize + bodySize;
  if (size > MAX_SHARED_SIZE)
    return { buffer: Buffer.allocUnsafe(size), start: 0, body: headerSize, end: size };
  if (used + size > slab.length) {
    slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
    used = 0;
  }
  const start = used;
  used += size;
  return { buffer: slab, start, body: start + headerSize, end: used };
}
