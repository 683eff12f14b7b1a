// A Buffer is a view that keeps its whole ArrayBuffer alive, such as a socket read or an 8 KiB slab of Node's pool.
// These functions measure and limit that hidden memory.

/** The approximate bytes that V8 and the allocator add for each Buffer that has its own ArrayBuffer. */
const BUFFER_OVERHEAD = 320;

/** The memory that these buffers keep alive. Consecutive buffers that share an ArrayBuffer count once. */
export function retainedBy(buffers: readonly Buffer[]): number {
  let total = 0;
  let last: ArrayBufferLike | undefined;
  for (const { buffer: memory } of buffers) {
    if (memory !== last && memory.byteLength > 0) total += memory.byteLength + BUFFER_OVERHEAD;
    last = memory;
  }
  return total;
}

/** Call this before storing a buffer. It returns a copy if the buffer uses less than 75% of the memory behind it. */
export function compacted(bytes: Buffer): Buffer {
  if (bytes.length >= bytes.buffer.byteLength * 0.75) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
