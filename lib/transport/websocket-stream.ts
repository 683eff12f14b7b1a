import { Duplex } from 'node:stream';
import { WebSocket } from 'ws';

type Callback = (error?: Error | null) => void;

/** A WebSocket message arrives whole or not at all, so this is all that bounds one before the client is known. */
const MAX_BYTES_BEFORE_CONNACK = 256 * 1024;
const CONNACK = 0x20;
const CloseCode = { normal: 1000, unsupportedData: 1003 };

/** Where the body of the MQTT packet at `start` begins, and where the packet ends. */
function measurePacket(bytes: Buffer, start: number): { body: number; end: number } {
  let remaining = 0;
  for (let at = start + 1; ; at++) {
    const byte = bytes[at] ?? 0;
    remaining |= (byte & 0x7f) << (7 * (at - start - 1));
    if (byte < 0x80) return { body: at + 1, end: at + 1 + remaining };
  }
}

/**
 * A WebSocket as a byte stream. Incoming messages may be cut anywhere. Each write must hold whole MQTT packets,
 * and each of those leaves as one binary message, because some firmware can read nothing else.
 * A 'progress' event tells that part of a message has arrived, and a 'violation' that the peer broke the rules:
 * nothing more is read, but it can still be written to.
 */
export class WebSocketStream extends Duplex {
  private received: Buffer[] = [];
  private hasReceived = false;
  /** Bytes that may still be read. */
  private allowance = Infinity;
  private sawControlFrame = false;
  private closeCode = CloseCode.normal;

  /** `socket` is the stream that the WebSocket runs on. */
  constructor(
    private readonly webSocket: WebSocket,
    readonly socket: Duplex,
  ) {
    super();
    webSocket.on('message', this.receive.bind(this)).on('error', this.fail.bind(this));
    webSocket.on('close', () => {
      this.deliver();
      this.push(null);
    });
  }

  /** For a listener's side: reads only so much from a stranger, until a CONNACK accepts it. */
  watchClient(): this {
    this.allowance = MAX_BYTES_BEFORE_CONNACK;
    // A WebSocket ping is no sign of life from the MQTT client.
    const noteControlFrame = (): void => void (this.sawControlFrame = true);
    this.webSocket.on('ping', noteControlFrame).on('pong', noteControlFrame);
    this.socket.on('data', this.noteRead.bind(this));
    return this;
  }

  override _read(): void {
    if (this.allowance >= 0) this.webSocket.resume();
  }

  override _write(packets: Buffer, _encoding: string, callback: Callback): void {
    const { webSocket, socket } = this;
    if (webSocket.readyState === WebSocket.CONNECTING) {
      webSocket.once('open', this._write.bind(this, packets, _encoding, callback));
      return;
    }
    // A failed send is left for 'close' to report, which comes after all that is still to be read.
    const sent = (): void => {
      callback();
    };
    socket.cork();
    for (let start = 0; start < packets.length;) {
      const { body, end } = measurePacket(packets, start);
      if (packets[start] === CONNACK && packets[body + 1] === 0) this.liftAllowance();
      webSocket.send(packets.subarray(start, end), end < packets.length ? undefined : sent);
      start = end;
    }
    socket.uncork();
  }

  override _final(callback: Callback): void {
    this.webSocket.close(this.closeCode);
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.webSocket.terminate();
    callback(error);
  }

  /** Runs after the WebSocket has dealt with the same bytes. */
  private noteRead({ length }: Buffer): void {
    if (this.received.length === 0 && !this.sawControlFrame) this.emit('progress');
    this.sawControlFrame = false;
    if ((this.allowance -= length) >= 0) return;
    if (this.hasReceived) this.webSocket.pause();
    else this.fail(new Error(`its first WebSocket message is over ${MAX_BYTES_BEFORE_CONNACK} bytes`));
  }

  private liftAllowance(): void {
    this.allowance = Infinity;
    this.webSocket.resume();
  }

  /** The messages of one read are handed on together, so that they can leave in one write. */
  private receive(message: Buffer, isBinary: boolean): void {
    if (this.closeCode !== CloseCode.normal) return;
    if (!isBinary) {
      this.closeCode = CloseCode.unsupportedData;
      this.deliver();
      this.emit('violation', new Error('sent a WebSocket text message, and MQTT needs binary ones'));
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
