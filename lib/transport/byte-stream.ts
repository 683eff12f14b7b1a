import type { Duplex } from 'node:stream';

export interface StreamWatcher {
  /** The peer broke the transport's protocol. Nothing more is read from it, but it can still be written to. */
  violated(error: Error): void;
}

/** A connection as the rest of the proxy sees it. Any Duplex qualifies, since every member here is optional. */
export interface ByteStream extends Duplex {
  /**
   * For message-based transports such as WebSocket: declares that the next `size` bytes, after those already
   * announced, form one message, however they are split into writes.
   */
  announce?(size: number): void;
  /** Registers a watcher for events that a Duplex does not have. */
  watch?(watcher: StreamWatcher): void;
  /** Closes with a TCP reset, so that the peer sees an error. */
  reset?(): void;
  /** A measure of unsent data that falls as the peer reads, even in the middle of one large write. */
  unsent?(): number;
  /** The bytes that the stream holds besides the chunks written to it: undelivered input and encrypted output. */
  retained?(): number;
  /** Call this from a 'data' listener to limit the next chunk to 32 KiB. */
  shortenNextRead?(): void;
  /**
   * Lets the stream reuse a chunk's memory. The caller must hold no reference to it, except in writes to
   * `receiver`.
   */
  release?(chunk: Buffer, receiver: ByteStream): void;
}

/** A connection to a broker that is being opened. */
export interface Dialled {
  readonly stream: ByteStream;
  /**
   * Resolves once writes will reach the broker, and never settles if connecting fails. Absent if the stream is
   * already open.
   */
  readonly opened?: Promise<void>;
  /** The broker's URL without its query, safe to log. */
  readonly url?: string;
}
