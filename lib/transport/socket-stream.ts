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
 * `writableLength` stands still until a whole write is through, which for a large packet and a slow reader takes
 * minutes. Only the socket's handle knows more.
 */
function unsent(this: Socket & { _handle?: Handle | null }): number {
  const { _handle: handle } = this;
  return this.writableLength + (handle?.writeQueueSize ?? 0) + (handle?._parent?.writeQueueSize ?? 0);
}

/** Only TCP has a reset. Under TLS, Node's way to the TCP socket is `_parent`. */
function reset(this: Socket & { _parent?: Socket | null }): void {
  const socket = this._parent ?? this;
  if (socket.remoteFamily !== undefined) socket.resetAndDestroy();
  this.destroy();
}

function retained(this: Socket & { encrypted?: boolean }): number {
  return this.readableLength + (this.encrypted ? this.writableLength : 0);
}

/**
 * A paused TLS or WebSocket socket reads on up to its high-water mark: 64 KiB on Node 24, in as many Buffers as the
 * peer likes. With this it stops after one read. The public option would also apply to writes, and to HTTP requests.
 */
function limitReadAhead(socket: Socket): void {
  (socket as Socket & { _readableState: { highWaterMark: number } })._readableState.highWaterMark = 1;
}

const ABILITIES = { unsent, retained, reset, shortenNextRead, release: recycle };

/** Gives a socket what a ByteStream can offer. The functions are shared, since closures would cost memory. */
export function asByteStream(stream: Duplex): ByteStream {
  if (!(stream instanceof Socket)) return stream;
  limitReadAhead(stream);
  return Object.assign(stream, ABILITIES);
}
