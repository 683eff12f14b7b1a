// By default Node allocates 64 KiB for each read, and collecting that garbage costs more than relaying the packets.
// So plain sockets read into one shared buffer, and emit a copy of just the bytes that arrived. The memory of large
// copies is recycled for later reads. If either technique is removed, a pipelined message that no hook inspects
// costs twice the CPU.

import { type OnReadOpts, type Server, Socket, type SocketConstructorOpts } from 'node:net';
import { SOCKET_OPTIONS } from './socket-options.js';

const READ_BUFFER = Buffer.allocUnsafeSlow(256 * 1024);
/**
 * The default read size. A socket gets the full buffer only after filling this one. A paused socket keeps its last
 * read in memory, so long reads stop while too many sockets are paused after one.
 */
const SHORT_READ_BUFFER = READ_BUFFER.subarray(0, 64 * 1024);
const SHORTENED_READ_BUFFER = READ_BUFFER.subarray(0, 32 * 1024);
const MAX_PAUSED_AFTER_LONG_READS = 32;
/** Smaller copies come from Node's pool, which is cheap enough. */
const MIN_RECYCLED_SIZE = 4096;
const MAX_SPARES = 16;

/** Recycled memory for copies, by size class. */
const spares = { short: [] as Buffer[], long: [] as Buffer[] };
/** The last large chunk, and the memory that it is a view of. */
let lastLargeChunk: { chunk: Buffer; memory: Buffer } | undefined;
/** The sockets that were paused after a long read. */
const paused = new Set<Socket>();
let nextReadBuffer = SHORT_READ_BUFFER;
let shortened: Socket | undefined;

function sparesFor(size: number): Buffer[] {
  return size > SHORT_READ_BUFFER.length ? spares.long : spares.short;
}

function copyOut(size: number): Buffer {
  let chunk: Buffer;
  if (size < MIN_RECYCLED_SIZE) {
    chunk = Buffer.allocUnsafe(size);
  } else {
    const spare = sparesFor(size).pop();
    const memory = spare && spare.length >= size ? spare : Buffer.allocUnsafeSlow(size);
    chunk = memory.subarray(0, size);
    lastLargeChunk = { chunk, memory };
  }
  READ_BUFFER.copy(chunk, 0, 0, size);
  return chunk;
}

/** A closed socket is removed at once, since it would keep its client, and all that handlers stored there, in memory. */
function notePaused(socket: Socket): void {
  if (!socket.destroyed && !paused.has(socket)) paused.add(socket.once('close', forgetPaused));
}

function forgetPaused(this: Socket): void {
  paused.delete(this.off('close', forgetPaused));
}

function mayReadLong(socket: Socket): boolean {
  if (paused.size >= MAX_PAUSED_AFTER_LONG_READS)
    for (const pausedSocket of paused) if (!pausedSocket.isPaused()) forgetPaused.call(pausedSocket);
  if (paused.size >= MAX_PAUSED_AFTER_LONG_READS) return false;
  if (socket.isPaused()) notePaused(socket);
  return true;
}

/** Node calls this with the socket as `this`, and then calls `takeReadBuffer` for that socket's next read. */
function emitRead(this: Socket, size: number, readBuffer: Uint8Array): boolean {
  this.emit('data', copyOut(size));
  if (size > SHORT_READ_BUFFER.length && this.isPaused()) notePaused(this);
  if (shortened === this) nextReadBuffer = SHORTENED_READ_BUFFER;
  else nextReadBuffer = size === readBuffer.length && mayReadLong(this) ? READ_BUFFER : SHORT_READ_BUFFER;
  shortened = undefined;
  return true;
}

/** Called from a 'data' listener, it limits that socket's next read to 32 KiB. */
export function shortenNextRead(this: Socket): void {
  // eslint-disable-next-line @typescript-eslint/no-this-alias -- one function serves all sockets
  shortened = this;
}

function takeReadBuffer(): Buffer {
  const readBuffer = nextReadBuffer;
  nextReadBuffer = SHORT_READ_BUFFER;
  return readBuffer;
}

/** The `onread` option of a socket that emits 'data' as usual. */
export const SHARED_READS: OnReadOpts = { buffer: takeReadBuffer, callback: emitRead };

interface ServerHandle {
  onconnection?: (status: number, handle: object) => void;
}

/**
 * Applies SHARED_READS to every socket that a server accepts. Servers have no `onread` option, so this replaces
 * Node's connection callback and creates the sockets itself.
 */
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
 * Lets a later read reuse a chunk's memory. The caller must hold no reference to the chunk. `receiver` is the
 * stream that it was written to, and the memory is reused only if that is a socket with no pending writes.
 */
export function recycle(chunk: Buffer, receiver: unknown): void {
  if (lastLargeChunk?.chunk !== chunk || !(receiver instanceof Socket)) return;
  const { memory } = lastLargeChunk;
  lastLargeChunk = undefined;
  const pool = sparesFor(memory.length);
  if (pool.length < MAX_SPARES && receiver.writableLength === 0) pool.push(memory);
}
