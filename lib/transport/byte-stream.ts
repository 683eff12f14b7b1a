import type { Duplex } from 'node:stream';

export interface StreamWatcher {
  /** The peer has broken the transport's rules. Nothing more is read, but it can still be written to. */
  violated(error: Error): void;
}

/**
 * A connection as the rest of the proxy sees it. Any Duplex will do: each member here is something more that a
 * transport can offer.
 */
export interface ByteStream extends Duplex {
  /**
   * For a transport of messages: the next `size` bytes that have not been announced yet make one message, however
   * they are split or joined into writes.
   */
  announce?(size: number): void;
  /** Has `watcher` told what a Duplex's events cannot say. */
  watch?(watcher: StreamWatcher): void;
  /** Closes as a broken network would, so that the peer sees an error. */
  reset?(): void;
  /** A number that falls as the peer takes bytes, even in the middle of one large write. */
  unsent?(): number;
  /** The memory that it holds besides the chunks written to it: input not yet handed on, and encrypted output. */
  retained?(): number;
  /** Asks, while a chunk is being handed on, that the next one be no larger than 32 KiB. */
  shortenNextRead?(): void;
  /** Says that the caller keeps no reference to a chunk from this stream, other than in writes to `receiver`. */
  release?(chunk: Buffer, receiver: ByteStream): void;
}

/** A connection to a broker that is being opened. */
export interface Dialled {
  readonly stream: ByteStream;
  /** Resolves once what is written will reach the broker, and never if the dial fails. Absent if that is now. */
  readonly opened?: Promise<void>;
  /** As it may be shown. */
  readonly url?: string;
}
