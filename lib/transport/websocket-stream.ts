import { Duplex } from 'node:stream';
import { WebSocket } from 'ws';

type Callback = (error?: Error | null) => void;

/** A WebSocket message arrives whole or not at all, so this is all that bounds one before the client is known. */
const MAX_BYTES_BEFORE_ANSWER = 256 * 1024;

/** The size of the MQTT packet at `start`, from its fixed header. */
function packetSize(bytes: Buffer, start: number): number {
  let remaining = 0;
  for (let index = 1; ; index++) {
    const byte = bytes[start + index] ?? 0;
    remaining |= (byte & 0x7f) << (7 * (index - 1));
    if (byte < 0x80) return index + 1 + remaining;
  }
}

/**
 * A WebSocket as a byte stream. Incoming messages may be cut anywhere. Each write must hold whole MQTT packets,
 * and each of those leaves as one binary message, because some firmware can read nothing else.
 */
export class WebSocketStream extends Duplex {
  private received: Buffer[] = [];
  private hasReceived = false;
  private stopRationing: (() => void) | undefined;
  private isRationed = false;

  /** `socket` is the stream that the WebSocket runs on. */
  constructor(
    private readonly webSocket: WebSocket,
    private readonly socket: Duplex,
  ) {
    super();
    webSocket.on('message', this.receive.bind(this)).on('error', this.fail.bind(this));
    webSocket.on('close', () => {
      this.deliver();
      this.push(null);
    });
  }

  /** Reads only so much from a stranger until something is written to it. */
  rationUntilAnswered(): this {
    let total = 0;
    const count = ({ length }: Buffer): void => {
      total += length;
      if (total <= MAX_BYTES_BEFORE_ANSWER) return;
      this.isRationed = true;
      if (this.hasReceived) this.webSocket.pause();
      else this.fail(new Error(`its first WebSocket message is over ${MAX_BYTES_BEFORE_ANSWER} bytes`));
    };
    this.socket.on('data', count);
    this.stopRationing = (): void => {
      this.socket.off('data', count);
      this.stopRationing = undefined;
      this.isRationed = false;
      this.webSocket.resume();
    };
    return this;
  }

  override _read(): void {
    if (!this.isRationed) this.webSocket.resume();
  }

  override _write(packets: Buffer, _encoding: string, callback: Callback): void {
    const { webSocket, socket } = this;
    if (webSocket.readyState === WebSocket.CONNECTING) {
      webSocket.once('open', this._write.bind(this, packets, _encoding, callback));
      return;
    }
    this.stopRationing?.();
    // A failed send is left for 'close' to report, which comes after all that is still to be read.
    const sent = (): void => {
      callback();
    };
    socket.cork();
    for (let start = 0, end = 0; end < packets.length; start = end) {
      end = start + packetSize(packets, start);
      webSocket.send(packets.subarray(start, end), end < packets.length ? undefined : sent);
    }
    socket.uncork();
  }

  override _final(callback: Callback): void {
    this.webSocket.close(1000);
    callback();
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.webSocket.terminate();
    callback(error);
  }

  /** The messages of one read are handed on together, so that they can leave in one write. */
  private receive(message: Buffer, isBinary: boolean): void {
    if (!isBinary) {
      this.fail(new Error('it sent a WebSocket text message, and MQTT needs binary ones'));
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
