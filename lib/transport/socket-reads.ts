// Left to itself, Node allocates 64 KiB for each read, and collecting those costs more than relaying their packets.
// Plain sockets therefore read into one shared buffer, and hand on a copy of the size that arrived, whose memory a
// later read may reuse. Without either half, a pipelined message that no hook looks at costs twice the CPU.

import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';

const LANDING = Buffer.allocUnsafeSlow(256 * 1024);
/** Smaller copies come from Node's pool, which is cheap enough. */
const MIN_RECYCLED_SIZE = 4096;
const MAX_SPARES = 16;

const spares: Buffer[] = [];
/** The last large chunk, and the memory that it is a view of. */
let lent: { chunk: Buffer; memory: Buffer } | undefined;

function copyOut(size: number): Buffer {
  let chunk: Buffer;
  if (size < MIN_RECYCLED_SIZE) {
    chunk = Buffer.allocUnsafe(size);
  } else {
    const spare = spares.pop();
    const memory = spare && spare.length >= size ? spare : Buffer.allocUnsafeSlow(size);
    chunk = memory.subarray(0, size);
    lent = { chunk, memory };
  }
  LANDING.copy(chunk, 0, 0, size);
  return chunk;
}

/** Node calls it with the socket as `this`. */
function emitRead(this: Socket, size: number): boolean {
  this.emit('data', copyOut(size));
  return true;
}

/** The `onread` option of a socket that emits 'data' as usual. */
export const SHARED_READS: OnReadOpts = { buffer: LANDING, callback: emitRead };

/** The same for a socket that a server has accepted, paused. Servers lack the option, so its handle is moved. */
export function withSharedReads(accepted: Socket): Socket {
  const { _handle: handle } = accepted as Socket & { _handle?: object };
  if (!handle) return accepted.resume();
  return new Socket({ handle, allowHalfOpen: true, onread: SHARED_READS } as SocketConstructorOpts);
}

/**
 * Lets a later read reuse a chunk's memory. The caller vouches that nothing of its own refers to the chunk.
 * `receiver` is where it was written, and only a socket with nothing queued is sure to have let go of it.
 */
export function recycle(chunk: Buffer, receiver: unknown): void {
  if (lent?.chunk !== chunk || !(receiver instanceof Socket)) return;
  const { memory } = lent;
  lent = undefined;
  const keep = (): void => {
    if (spares.length < MAX_SPARES && receiver.writableLength === 0) spares.push(memory);
  };
  if (receiver.writableLength === 0) keep();
  else if (receiver.writableNeedDrain) receiver.once('drain', keep);
}
