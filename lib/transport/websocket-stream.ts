import { Duplex } from 'node:stream';
import type { ByteStream, StreamWatcher } from './byte-stream.js';
import { maxWebSocketMessage } from './socket-options.js';
import { CloseCode, FrameReader, FrameWriter, Opcode } from './websocket-frames.js';

type Callback = (error?: Error | null) => void;

const NO_BYTES = Buffer.alloc(0);

function closePayload(code: number): Buffer {
  return Buffer.of(code >> 8, code & 0xff);
}

/**
 * A WebSocket as a byte stream. Payload is handed on as it arrives, whatever the frames and messages around it, so
 * the relay's limits and back-pressure apply as they do to TCP.
 */
export class WebSocketStream extends Duplex implements ByteStream {
  private readonly reader: FrameReader;
  private readonly writer: FrameWriter;
  private watcher: StreamWatcher | undefined;
  private isOpen = false;
  private hasInputEnded = false;
  private hasOutputEnded = false;
  /** The payload of a ping that has not been answered yet. */
  private ping: Buffer | undefined;
  /** Completes the current write, once the socket has taken all of it. */
  private onFlushed: Callback | undefined;
  private readonly afterWrite = this.checkFlushed.bind(this);

  /** `role` is the proxy's own. Nothing may be written before `open()`. */
  constructor(
    private readonly socket: ByteStream,
    role: 'server' | 'client',
    maxPacketSize: number,
  ) {
    // It reads nothing ahead: the relay decides how much may wait.
    super({ readableHighWaterMark: 0 });
    this.reader = new FrameReader(role === 'server', maxWebSocketMessage(maxPacketSize));
    this.writer = new FrameWriter(role === 'client');
    // 'close' follows, and reports the error.
    socket.on('error', this.afterWrite);
  }

  /** Takes over the socket after the handshake. `head` is what was read beyond that. */
  open(head: Buffer): this {
    const { socket } = this;
    this.isOpen = true;
    if (head.length > 0) socket.unshift(head);
    socket.on('data', this.receive.bind(this));
    socket.on('end', this.endInput.bind(this)).on('close', this.socketClosed.bind(this));
    if (socket.destroyed) this.destroy(socket.errored ?? new Error('socket hang up'));
    return this;
  }

  watch(watcher: StreamWatcher): void {
    this.watcher = watcher;
  }

  announce(size: number): void {
    if (this.writable) this.writer.announce(size);
  }

  reset(): void {
    this.socket.reset?.();
    this.destroy();
  }

  unsent(): number {
    return this.writableLength + (this.socket.unsent?.() ?? 0);
  }

  retained(): number {
    return this.readableLength + (this.socket.retained?.() ?? 0);
  }

  override pause(): this {
    if (this.isOpen && !this.hasInputEnded) this.socket.pause();
    return super.pause();
  }

  /** Node does not call `_read` again while an earlier call is unanswered, so that alone would not undo a pause. */
  override resume(): this {
    this._read();
    return super.resume();
  }

  override _read(): void {
    if (this.isOpen) this.socket.resume();
  }

  override _writev(writes: { chunk: Buffer }[], callback: Callback): void {
    const { socket, writer } = this;
    socket.cork();
    for (const write of writes) {
      for (const bytes of writer.encode(write.chunk)) this.send(bytes);
      // Node keeps this list until the callback, and with it a second copy of all that was encoded.
      write.chunk = NO_BYTES;
      this.answerPing();
    }
    socket.uncork();
    this.whenFlushed(callback);
  }

  override _final(callback: Callback): void {
    if (!this.isOpen) {
      this.destroy(new Error('the WebSocket was closed during its handshake'));
      return;
    }
    this.endOutput(closePayload(this.reader.hasSeenText ? CloseCode.unsupportedData : CloseCode.normal));
    this.whenFlushed(callback);
  }

  override _destroy(error: Error | null, callback: Callback): void {
    this.socket.destroy();
    callback(error);
  }

  private receive(chunk: Buffer): void {
    if (this.hasInputEnded) return;
    const { reader } = this;
    const hadSeenText = reader.hasSeenText;
    const { data, ping, close, error } = reader.read(chunk);
    if (data.length > 0 && !this.push(data)) this.socket.pause();
    if (reader.hasSeenText && !hadSeenText)
      this.watcher?.violated(new Error('sent a WebSocket text message, and MQTT needs binary ones'));
    if (ping) {
      this.ping = ping;
      this.checkFlushed();
    }
    if (error) {
      this.hasInputEnded = true;
      this.endOutput(closePayload(error.closeCode));
      this.destroy(error);
    } else if (close) {
      this.endOutput(close.subarray(0, 2));
      this.endInput();
    }
  }

  /** A WebSocket cannot be half closed, so this ends the socket too. */
  private endInput(): void {
    if (this.hasInputEnded) return;
    this.hasInputEnded = true;
    // Keep reading and discarding, because closing a socket with unread bytes would reset it.
    this.socket.resume().end();
    this.push(null);
  }

  private endOutput(closeFrame: Buffer): void {
    // Inside an unfinished frame, the peer would take a close frame for payload.
    if (this.writer.isMidFrame) this.socket.end();
    else this.send(this.writer.control(Opcode.close, closeFrame));
    this.hasOutputEnded = true;
  }

  private socketClosed(): void {
    const { socket } = this;
    // A paused socket may hold a last read, for which it emits no more 'data'.
    socket.removeAllListeners('data');
    for (let unread; (unread = socket.read() as Buffer | null);) this.receive(unread);
    if (!this.hasInputEnded) this.destroy(socket.errored ?? undefined);
    this.checkFlushed();
  }

  private send(bytes: Buffer): void {
    if (!this.hasOutputEnded && this.socket.writable) this.socket.write(bytes, this.afterWrite);
  }

  private answerPing(): void {
    const { ping, writer } = this;
    if (!ping || writer.isMidFrame) return;
    this.ping = undefined;
    this.send(writer.control(Opcode.pong, ping));
  }

  private whenFlushed(callback: Callback): void {
    this.onFlushed = callback;
    this.checkFlushed();
  }

  /**
   * Completes the current write once the socket has drained. Pongs also wait for that, so that they cannot pile up
   * for a peer that pings but does not read.
   */
  private checkFlushed(): void {
    const { socket, onFlushed } = this;
    if (socket.writableLength > 0 && !socket.destroyed) return;
    this.answerPing();
    this.onFlushed = undefined;
    onFlushed?.();
  }
}
