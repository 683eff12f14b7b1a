import { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import type { ByteStream, StreamWatcher } from './byte-stream.js';

type Callback = (error?: Error | null) => void;

/** A WebSocket message arrives whole or not at all, so this is all that bounds one before the client is known. */
const MAX_UNTRUSTED_BYTES = 256 * 1024;
/** What `ws` knows of the message that it is assembling, and has no public way to tell. */
interface Receiver {
  readonly _bufferedBytes: number;
  readonly _messageLength: number;
  readonly _totalPayloadLength: number;
  readonly _fragmented: number;
}

const MAX_CONTROL_FRAME = 131;
const NOTHING = { held: 0, lacking: 0 };
const CloseCode = { normal: 1000, unsupportedData: 1003 };

/** A WebSocket as a byte stream. Incoming messages may be cut anywhere, and a write leaves as one binary message, or a part of one. */
export class WebSocketStream extends Duplex implements ByteStream {
  readonly writesMessages = true;
  private received: Buffer[] = [];
  private watcher: StreamWatcher | undefined;
  private hasReceived = false;
  /** Bytes that may still be read. */
  private allowance = Infinity;
  private isHeldBack = false;
  private continued: WeakSet<Buffer> | undefined;
  private sawControlFrame = false;
  private closeCode = CloseCode.normal;

  /** `socket` is the stream that the WebSocket runs on. */
  constructor(
    private readonly webSocket: WebSocket,
    private readonly socket: ByteStream,
  ) {
    super();
    webSocket.on('message', this.receive.bind(this)).on('error', this.fail.bind(this));
    webSocket.once('open', this.watchReads.bind(this));
    webSocket.on('close', () => {
      this.deliver();
      this.push(null);
    });
  }

  /** For a listener's side: reads only so much from a stranger, until it is trusted. */
  watchClient(): this {
    this.allowance = MAX_UNTRUSTED_BYTES;
    this.watchReads();
    return this;
  }

  watch(watcher: StreamWatcher): void {
    this.watcher = watcher;
  }

  trust(): void {
    this.allowance = Infinity;
    this.webSocket.resume();
  }

  continueAfter(chunk: Buffer): void {
    (this.continued ??= new WeakSet()).add(chunk);
  }

  assembling(): { held: number; lacking: number } {
    const { _receiver: receiver } = this.webSocket as WebSocket & { _receiver?: Receiver | null };
    const held = receiver ? receiver._bufferedBytes + receiver._messageLength : 0;
    if (!receiver || held === 0 || this.destroyed) return NOTHING;
    // The length of a message in fragments is known only at its last.
    return { held, lacking: receiver._fragmented ? held : Math.max(receiver._totalPayloadLength - held, 1) };
  }

  holdBack(isHeld: boolean): void {
    this.isHeldBack = isHeld;
    if (isHeld) this.webSocket.pause();
    else if (this.readableLength === 0) this._read();
  }

  reset(): void {
    this.socket.reset?.();
    this.destroy();
  }

  unsent(): number {
    return this.writableLength + (this.socket.unsent?.() ?? 0);
  }

  override _read(): void {
    if (this.allowance >= 0 && !this.isHeldBack) this.webSocket.resume();
  }

  override _writev(writes: { chunk: Buffer }[], callback: Callback): void {
    const { webSocket, socket } = this;
    // A failed send is left for 'close' to report, which comes after all that is still to be read.
    const sent = (): void => {
      callback();
    };
    socket.cork();
    const messages = writes.filter(({ chunk }) => chunk.length > 0);
    for (const message of messages)
      webSocket.send(
        message.chunk,
        { fin: !this.continued?.delete(message.chunk) },
        message === messages.at(-1) ? sent : undefined,
      );
    socket.uncork();
    if (messages.length === 0) sent();
  }

  override _final(callback: Callback): void {
    this.webSocket.close(this.closeCode);
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.webSocket.terminate();
    callback(error);
  }

  private watchReads(): void {
    // A WebSocket ping is no sign of life from the MQTT client.
    const noteControlFrame = (): void => void (this.sawControlFrame = true);
    this.webSocket.on('ping', noteControlFrame).on('pong', noteControlFrame);
    this.socket.on('data', this.noteRead.bind(this));
  }

  /** Runs after the WebSocket has dealt with the same bytes. */
  private noteRead({ length }: Buffer): void {
    const isProgress = !this.sawControlFrame || this.assembling().held > MAX_CONTROL_FRAME;
    if (this.received.length === 0 && isProgress) this.watcher?.progressed();
    this.sawControlFrame = false;
    if ((this.allowance -= length) >= 0) return;
    if (this.hasReceived) this.webSocket.pause();
    else this.fail(new Error(`its first WebSocket message is over ${MAX_UNTRUSTED_BYTES} bytes`));
  }

  /** The messages of one read are handed on together, so that they can leave in one write. */
  private receive(message: Buffer, isBinary: boolean): void {
    if (this.closeCode !== CloseCode.normal) return;
    if (!isBinary) {
      this.closeCode = CloseCode.unsupportedData;
      this.deliver();
      this.watcher?.violated(new Error('sent a WebSocket text message, and MQTT needs binary ones'));
      return;
    }
    this.hasReceived = true;
    if (this.received.push(message) === 1) process.nextTick(this.deliver.bind(this));
  }

  private deliver(): void {
    const { received } = this;
    if (received.length === 0 || this.destroyed) return;
    this.received = [];
    if (!this.push(received.length === 1 ? received[0] : Buffer.concat(received))) this.webSocket.pause();
  }

  private fail(error: Error): void {
    this.deliver();
    this.destroy(error);
  }
}
