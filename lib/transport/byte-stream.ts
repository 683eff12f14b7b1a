import type { Duplex } from 'node:stream';

/**
 * A connection as the rest of the proxy sees it. Any Duplex will do: each member here is something more that a
 * transport can offer. Beside the usual events, it may emit 'progress' when bytes have arrived that it cannot hand on
 * yet, and 'violation', with an Error, when its peer has broken the transport's rules but can still be written to.
 */
export interface ByteStream extends Duplex {
  /** Whether each write leaves as one message, which some peers need to hold exactly one packet. */
  readonly writesMessages?: boolean;
  /** Lifts the bound on what a stranger may send. */
  trust?(): void;
  /** Closes as a broken network would, so that the peer sees an error. */
  reset?(): void;
  /** A number that falls as the peer takes bytes, even in the middle of one large write. */
  unsent?(): number;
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
