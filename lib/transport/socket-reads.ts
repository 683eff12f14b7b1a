// Left to itself, Node allocates 64 KiB for each read, and collecting those costs more than relaying their packets.
// Plain sockets therefore read into one shared buffer, and hand on a copy of the size that arrived, whose memory a
// later read may reuse. Without either half, a pipelined message that no hook looks at costs twice the CPU.

import { type OnReadOpts, type Server, Socket, type SocketConstructorOpts } from 'node:net';
import { SOCKET_OPTIONS } from './socket-options.js';

const LANDING = Buffer.allocUnsafeSlow(256 * 1024);
/** A socket that is paused keeps its last read, so only a few at a time get long ones. */
const SHORT_LANDING = LANDING.subarray(0, 64 * 1024);
const SHORTENED_LANDING = LANDING.subarray(0, 32 * 1024);
const MAX_PAUSED_AFTER_LONG_READS = 32;
/** Smaller copies come from Node's pool, which is cheap enough. */
const MIN_RECYCLED_SIZE = 4096;
const MAX_SPARES = 16;

const spares = { short: [] as Buffer[], long: [] as Buffer[] };
/** The last large chunk, and the memory that it is a view of. */
let lent: { chunk: Buffer; memory: Buffer } | undefined;
const paused = new Set<Socket>();
let nextLanding = SHORT_LANDING;
let shortened: Socket | undefined;

function sparesFor(size: number): Buffer[] {
  return size > SHORT_LANDING.length ? spares.long : spares.short;
}

function copyOut(size: number): Buffer {
  let chunk: Buffer;
  if (size < MIN_RECYCLED_SIZE) {
    chunk = Buffer.allocUnsafe(size);
  } else {
    const spare = sparesFor(size).pop();
    const memory = spare && spare.length >= size ? spare : Buffer.allocUnsafeSlow(size);
    chunk = memory.subarray(0, size);
    lent = { chunk, memory };
  }
  LANDING.copy(chunk, 0, 0, size);
  return chunk;
}

function mayReadLong(socket: Socket): boolean {
  if (paused.size >= MAX_PAUSED_AFTER_LONG_READS)
    for (const other of paused) if (other.destroyed || !other.isPaused()) paused.delete(other);
  if (paused.size >= MAX_PAUSED_AFTER_LONG_READS) return false;
  if (socket.isPaused()) paused.add(socket);
  return true;
}

/** Node calls it with the socket as `this`, and then asks where that socket's next read is to land. */
function emitRead(this: Socket, size: number, landing: Uint8Array): boolean {
  this.emit('data', copyOut(size));
  if (size > SHORT_LANDING.length && this.isPaused()) paused.add(this);
  if (shortened === this) nextLanding = SHORTENED_LANDING;
  else nextLanding = size === landing.length && mayReadLong(this) ? LANDING : SHORT_LANDING;
  shortened = undefined;
  return true;
}

/** Called from a 'data' listener, it limits that socket's next read to 32 KiB. */
export function shortenNextRead(this: Socket): void {
  // eslint-disable-next-line @typescript-eslint/no-this-alias -- one function serves all sockets
  shortened = this;
}

function takeLanding(): Buffer {
  const landing = nextLanding;
  nextLanding = SHORT_LANDING;
  return landing;
}

/** The `onread` option of a socket that emits 'data' as usual. */
export const SHARED_READS: OnReadOpts = { buffer: takeLanding, callback: emitRead };

interface ServerHandle {
  onconnection?: (status: number, handle: object) => void;
}

/** The same for all that a listening server accepts. Servers lack the option, so its sockets are made here. */
export function shareReads(server: Server): void {
  const { _handle: listening } = server as Server & { _handle?: ServerHandle | null };
  if (!listening?.onconnection) return;
  listening.onconnection = (status, handle): void => {
    if (status !== 0) return;
    const socket = new Socket({ handle, allowHalfOpen: true, onread: SHARED_READS } as SocketConstructorOpts);
    server.emit('connection', socket.setNoDelay().setKeepAlive(true, SOCKET_OPTIONS.keepAliveInitialDelay));
  };
}

/**
 * Lets a later read reuse a chunk's memory. The caller vouches that nothing of its own refers to the chunk.
 * `receiver` is where it was written, and only a socket with nothing queued is sure to have let go of it.
 */
export function recycle(chunk: Buffer, receiver: unknown): void {
  if (lent?.chunk !== chunk || !(receiver instanceof Socket)) return;
  const { memory } = lent;
  lent = undefined;
  const pool = sparesFor(memory.length);
  if (pool.length < MAX_SPARES && receiver.writableLength === 0) pool.push(memory);
}
