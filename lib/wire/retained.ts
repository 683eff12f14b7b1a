// A Buffer is a view. It keeps alive all the memory behind it, such as a whole read or an 8 KiB slab of Node's pool.

/** About what V8 and the allocator need for a Buffer with memory of its own, beyond the bytes. */
const BUFFER_OVERHEAD = 320;

/** The memory that these buffers keep alive. Neighbours that share memory count once. */
export function retainedBy(buffers: readonly Buffer[]): number {
  let total = 0;
  let last: ArrayBufferLike | undefined;
  for (const { buffer: memory } of buffers) {
    if (memory !== last && memory.byteLength > 0) total += memory.byteLength + BUFFER_OVERHEAD;
    last = memory;
  }
  return total;
}

/** For bytes that will wait: the buffer itself, or a copy if it would keep much more memory alive than it uses. */
export function compacted(bytes: Buffer): Buffer {
  if (bytes.length >= bytes.buffer.byteLength * 0.75) return bytes;
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
