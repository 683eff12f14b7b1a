import type { ByteStream, StreamWatcher } from '../../transport/byte-stream.js';
import { Framer } from '../../wire/framer.js';
import type { Link } from './link.js';

/** The reading end of a link. It feeds the sender's bytes to the framer, and records how the input ended. */
export class Inbox implements StreamWatcher {
  readonly framer = new Framer();
  stream: ByteStream | undefined;
  /**
   * Input is accepted only while `open`. The state is `closed` if the proxy stopped reading, `hung up` if the sender's
   * connection ended or failed, and `violated` if the sender broke the protocol of its transport, such as WebSocket.
   */
  state: 'open' | 'closed' | 'hung up' | 'violated' = 'open';
  /** The error that ended the sender's connection, if any. */
  error: Error | undefined;
  /** When the last chunk arrived, by `performance.now()`. */
  lastRead = 0;

  constructor(private readonly link: Link) {}

  get hasHungUp(): boolean {
    return this.state === 'hung up' || this.state === 'violated';
  }

  attach(stream: ByteStream): void {
    this.stream = stream;
    const hangUp = this.hangUp.bind(this, 'hung up');
    stream.on('data', this.receive.bind(this)).watch?.(this);
    stream.on('end', hangUp).on('error', hangUp).on('close', hangUp).resume();
  }

  violated(error: Error): void {
    this.hangUp('violated', error);
  }

  /** Moves what the stream has already buffered into the framer, and accepts no input after that. */
  close(): void {
    if (this.state !== 'open') return;
    this.state = 'closed';
    for (let unread; (unread = this.stream?.read() as Buffer | null | undefined);) this.framer.push(unread);
  }

  /** Discards all further input. Reading continues, because closing a socket that has unread bytes resets it. */
  discard(): void {
    if (this.state === 'open') this.state = 'closed';
    this.stream?.resume();
  }

  resume(): void {
    if (this.stream?.isPaused()) this.stream.resume();
  }

  private receive(chunk: Buffer): void {
    if (this.state !== 'open') return;
    this.lastRead = performance.now();
    this.framer.push(chunk);
    if (!this.link.received(chunk) && this.framer.isBacklogFull) this.stream?.pause();
  }

  private hangUp(state: 'hung up' | 'violated', cause: unknown): void {
    this.close();
    if (!this.hasHungUp) {
      this.state = state;
      if (cause instanceof Error) this.error = cause;
    }
    this.link.hungUp();
  }
}
