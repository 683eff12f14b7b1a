import type { Duplex } from 'node:stream';

export interface StreamWatcher {
  /** Bytes have arrived that cannot be handed on yet. */
  progressed(): void;
  /** The peer has broken the transport's rules. Nothing more is read, but it can still be written to. */
  violated(error: Error): void;
}

/**
 * A connection as the rest of the proxy sees it. Any Duplex will do: each member here is something more that a
 * transport can offer.
 */
export interface ByteStream extends Duplex {
  /** Whether each write leaves as one message, which some peers need to hold exactly one packet. */
  readonly writesMessages?: boolean;
  /** Says that the message of this chunk, which is about to be written, goes on in the next write. */
  continueAfter?(chunk: Buffer): void;
  /** What it holds of a message that it hands on only whole, and how much that still lacks, by its best guess. */
  assembling?(): { readonly held: number; readonly lacking: number };
  /** Stops even the reading of such a message, which a pause does not. */
  holdBack?(isHeld: boolean): void;
  /** Has `watcher` told what a Duplex's events cannot say. */
  watch?(watcher: StreamWatcher): void;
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
