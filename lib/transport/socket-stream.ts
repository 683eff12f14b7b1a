// Implements ByteStream's optional methods for TCP and TLS sockets. Several of them rely on Node's private fields.

import { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { ByteStream } from './byte-stream.js';
import { recycle, shortenNextRead } from './socket-reads.js';

interface Handle {
  readonly writeQueueSize?: number;
  /** Under TLS, the TCP handle. */
  readonly _parent?: Handle;
}

/**
 * `writableLength` does not change until a whole write completes, which can take minutes for a large packet and a
 * slow reader. Only the handle's write queue shows partial progress.
 */
function unsent(this: Socket & { _handle?: Handle | null }): number {
  const { _handle: handle } = this;
  return this.writableLength + (handle?.writeQueueSize ?? 0) + (handle?._parent?.writeQueueSize ?? 0);
}

/** Only TCP can be reset. For a TLS socket, `_parent` is the underlying TCP socket. */
function reset(this: Socket & { _parent?: Socket | null }): void {
  const socket = this._parent ?? this;
  if (socket.remoteFamily !== undefined) socket.resetAndDestroy();
  this.destroy();
}

function retained(this: Socket & { encrypted?: boolean }): number {
  return this.readableLength + (this.encrypted ? this.writableLength : 0);
}

/**
 * Makes a paused socket stop after one read. Otherwise a TLS or WebSocket socket keeps reading up to its high-water
 * mark, which is 64 KiB on Node 24, in as many small Buffers as the peer likes. The public `highWaterMark` option
 * would also affect writes and HTTP requests.
 */
function limitReadAhead(socket: Socket): void {
  (socket as Socket & { _readableState: { highWaterMark: number } })._readableState.highWaterMark = 1;
}

const BYTE_STREAM_METHODS = { unsent, retained, reset, shortenNextRead, release: recycle };

/** Adds the ByteStream methods to a socket. The functions are shared, since closures would cost memory per socket. */
export function asByteStream(stream: Duplex): ByteStream {
  if (!(stream instanceof Socket)) return stream;
  limitReadAhead(stream);
  return Object.assign(stream, BYTE_STREAM_METHODS);
}
