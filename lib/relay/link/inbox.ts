import type { ByteStream, StreamWatcher } from '../../transport/byte-stream.js';
import { Framer } from '../../wire/framer.js';
import type { Link } from './link.js';

/** What one side sends, and how that ended. */
export class Inbox implements StreamWatcher {
  readonly framer = new Framer();
  stream: ByteStream | undefined;
  /** `closed` by the proxy; `violated` if the sender broke its transport's rules. Only `open` takes input. */
  state: 'open' | 'closed' | 'hung up' | 'violated' = 'open';
  /** What the sender's connection ended with. */
  error: Error | undefined;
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

  /** Takes in what the stream has already read, and nothing after it. */
  close(): void {
    if (this.state !== 'open') return;
    this.state = 'closed';
    for (let unread; (unread = this.stream?.read() as Buffer | null | undefined);) this.framer.push(unread);
  }

  /** Drops all input from now on. Reading goes on, since closing a socket with unread bytes resets it. */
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
