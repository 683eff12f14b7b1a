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
  /** A number that falls as the peer takes bytes, even in the middle of one large write. */
  unsent?(): number;
  /** Says that the caller keeps no reference to a chunk from this stream, other than in writes to `receiver`. */
  release?(chunk: Buffer, receiver: ByteStream): void;
}
