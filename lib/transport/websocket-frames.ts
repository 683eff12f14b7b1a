// WebSocket frames (RFC 6455, section 5), read and written piece by piece, so that no frame is ever held whole.

import { randomFillSync } from 'node:crypto';

export const Opcode = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 } as const;
export const CloseCode = { normal: 1000, protocolError: 1002, unsupportedData: 1003, tooBig: 1009 } as const;

const FIN = 0x80;
const RESERVED_BITS = 0x70;
const MASKED = 0x80;
const KEY_SIZE = 4;
/** The largest length that fits the second byte, and the values there that announce a longer one. */
const Length = { short: 125, in16Bits: 126, in64Bits: 127 };
/** A smaller payload is cheaper to copy behind its header than to write separately. */
const MIN_UNCOPIED_SIZE = 4096;
const NO_BYTES = Buffer.alloc(0);

class FrameError extends Error {
  constructor(
    problem: string,
    readonly closeCode: number = CloseCode.protocolError,
  ) {
    super(`invalid WebSocket frame: ${problem}`);
  }
}

function viewOf({ buffer, byteOffset, length }: Buffer): DataView {
  return new DataView(buffer, byteOffset, length);
}

/**
 * Copies bytes, XORed with a masking key whose highest byte applies first. A key of 0 changes nothing.
 * Returns the key rotated for the byte that follows. The ranges may overlap if the target starts first.
 */
function copyMasked(
  source: DataView,
  start: number,
  end: number,
  target: DataView,
  at: number,
  key: number,
): number {
  if (key === 0 && source === target && start === at) return key;
  let from = start;
  let to = at;
  for (; from + KEY_SIZE <= end; from += KEY_SIZE, to += KEY_SIZE)
    target.setInt32(to, source.getInt32(from) ^ key);
  let rotated = key;
  for (; from < end; from++, to++) {
    rotated = (rotated << 8) | (rotated >>> 24);
    target.setUint8(to, source.getUint8(from) ^ rotated);
  }
  return rotated;
}

const randomKeys = new Int32Array(1024);
let keysLeft = 0;

function randomKey(): number {
  if (keysLeft === 0) keysLeft = randomFillSync(randomKeys).length;
  return randomKeys[--keysLeft] ?? 0;
}

/** What one read of the socket held. */
export interface Decoded {
  /** The payload of binary frames, up to any text frame, close frame or error. */
  data: Buffer;
  /** The payload of the last ping. RFC 6455 allows earlier ones to go unanswered. */
  ping?: Buffer;
  /** The payload of a close frame. */
  close?: Buffer;
  error?: FrameError;
}

/** Turns frames into the byte stream that they carry. Between reads, it keeps at most one control frame. */
export class FrameReader {
  /** MQTT forbids text messages, so all data is discarded from the first one on. */
  hasSeenText = false;
  /** How many bytes of the current header have been read, and how many it has. */
  private headerRead = 0;
  private headerSize = 2;
  private opcode = 0;
  private key = 0;
  /** The payload bytes of the current frame that are still to come. */
  private remaining = 0;
  private isFragmented = false;
  private messageSize = 0;
  private control = NO_BYTES;

  constructor(
    /** Clients mask their frames, and servers must not. */
    private readonly isMasked: boolean,
    private readonly maxMessageSize: number,
  ) {}

  /** Decodes in place, so it overwrites `chunk`. It must not be called again after a close frame or an error. */
  read(chunk: Buffer): Decoded {
    const decoded: Decoded = { data: NO_BYTES };
    const view = viewOf(chunk);
    let dataStart = 0;
    let dataEnd = 0;
    try {
      for (let at = 0; at < chunk.length && !decoded.close;) {
        while (this.headerRead < this.headerSize && at < chunk.length) this.readHeaderByte(chunk[at++] ?? 0);
        if (this.headerRead < this.headerSize) break;
        const end = Math.min(at + this.remaining, chunk.length);
        if (this.opcode >= Opcode.close) {
          const filled = this.control.length - this.remaining;
          this.key = copyMasked(view, at, end, viewOf(this.control), filled, this.key);
        } else if (!this.hasSeenText) {
          if (dataStart === dataEnd) dataStart = dataEnd = at;
          this.key = copyMasked(view, at, end, view, dataEnd, this.key);
          dataEnd += end - at;
        }
        this.remaining -= end - at;
        at = end;
        if (this.remaining === 0) this.endFrame(decoded);
      }
    } catch (error) {
      if (!(error instanceof FrameError)) throw error;
      decoded.error = error;
    }
    decoded.data = chunk.subarray(dataStart, dataEnd);
    return decoded;
  }

  private readHeaderByte(byte: number): void {
    const index = this.headerRead++;
    if (index === 0) this.readType(byte);
    else if (index === 1) this.readLength(byte);
    else if (this.isMasked && index >= this.headerSize - KEY_SIZE) this.key = (this.key << 8) | byte;
    else this.remaining = this.remaining * 256 + byte;
    if (this.headerRead === this.headerSize) this.beginPayload();
  }

  private readType(byte: number): void {
    const opcode = byte & 0x0f;
    const isFinal = (byte & FIN) !== 0;
    if (byte & RESERVED_BITS) throw new FrameError('a reserved bit is set');
    if (opcode > Opcode.pong || (opcode > Opcode.binary && opcode < Opcode.close))
      throw new FrameError(`its opcode ${opcode} is reserved`);
    this.opcode = opcode;
    if (opcode >= Opcode.close) {
      if (!isFinal) throw new FrameError('a control frame is fragmented');
      return;
    }
    if ((opcode === Opcode.continuation) !== this.isFragmented)
      throw new FrameError(this.isFragmented ? 'the last message is unfinished' : 'it continues no message');
    if (!this.isFragmented) this.messageSize = 0;
    if (opcode === Opcode.text) this.hasSeenText = true;
    this.isFragmented = !isFinal;
  }

  private readLength(byte: number): void {
    const length = byte & ~MASKED;
    if (((byte & MASKED) !== 0) !== this.isMasked)
      throw new FrameError(this.isMasked ? 'a client must mask it' : 'a server must not mask it');
    if (this.opcode >= Opcode.close && length > Length.short)
      throw new FrameError(`a control frame has more than ${Length.short} bytes`);
    if (length <= Length.short) this.remaining = length;
    else this.headerSize += length === Length.in16Bits ? 2 : 8;
    if (this.isMasked) this.headerSize += KEY_SIZE;
  }

  private beginPayload(): void {
    if (this.opcode >= Opcode.close) this.control = Buffer.allocUnsafe(this.remaining);
    else if ((this.messageSize += this.remaining) > this.maxMessageSize)
      throw new FrameError(`its message has more than ${this.maxMessageSize} bytes`, CloseCode.tooBig);
  }

  private endFrame(decoded: Decoded): void {
    const { opcode, control } = this;
    if (opcode === Opcode.ping) decoded.ping = control;
    if (opcode === Opcode.close) {
      if (!isValidClose(control)) throw new FrameError('its close code is not allowed');
      decoded.close = control;
    }
    this.control = NO_BYTES;
    this.headerRead = this.key = 0;
    this.headerSize = 2;
  }
}

function isValidClose(payload: Buffer): boolean {
  if (payload.length < 2) return payload.length === 0;
  const code = payload.readUInt16BE();
  return (code >= 1000 && code <= 1003) || (code >= 1007 && code <= 1014) || (code >= 3000 && code <= 4999);
}

/**
 * Turns a byte stream into binary messages. A server sends each message as a single frame, because Paho Java cannot
 * read continuation frames. A client ends a frame with each chunk, so that it can answer the broker's pings while a
 * slow device is still uploading the rest of the message.
 */
export class FrameWriter {
  /** The sizes of the messages that have been announced and not begun. */
  private sizes: number[] = [];
  /** The payload bytes that the current message still needs. */
  private remaining = 0;
  private key = 0;

  constructor(private readonly isClient: boolean) {}

  /** No other frame may be sent while this is true. */
  get isMidFrame(): boolean {
    return this.remaining > 0 && !this.isClient;
  }

  announce(size: number): void {
    this.sizes.push(size);
  }

  /** Returns the bytes to send for the next chunk. Any part that no announced message covers becomes one message. */
  encode(chunk: Buffer): Buffer[] {
    let covered = this.remaining;
    let headerBytes = 0;
    let count = 0;
    while (covered < chunk.length) {
      const size = (this.sizes[count++] ??= chunk.length - covered);
      covered += size;
      headerBytes += this.headerSize(size);
    }
    const sizes = this.sizes.splice(0, count);
    // An emptied array would keep its capacity.
    if (this.sizes.length === 0) this.sizes = [];

    if (this.isClient) return [this.copyIntoFragments(chunk, sizes, headerBytes)];
    const isOneFrame = count === (this.isMidFrame ? 0 : 1);
    if (!isOneFrame || chunk.length < MIN_UNCOPIED_SIZE)
      return [this.copyIntoFrames(chunk, sizes, headerBytes)];
    const header = this.copyIntoFrames(NO_BYTES, sizes, headerBytes);
    this.remaining -= chunk.length;
    return header.length > 0 ? [header, chunk] : [chunk];
  }

  control(opcode: number, payload: Buffer): Buffer {
    const frame = Buffer.allocUnsafe(this.headerSize(payload.length) + payload.length);
    const at = this.writeHeader(frame, 0, FIN | opcode, payload.length);
    copyMasked(viewOf(payload), 0, payload.length, viewOf(frame), at, this.key);
    return frame;
  }

  private copyIntoFrames(chunk: Buffer, sizes: readonly number[], headerBytes: number): Buffer {
    const frames = Buffer.allocUnsafe(chunk.length + headerBytes);
    for (let from = 0, at = 0, next = 0; at < frames.length;) {
      if (this.remaining === 0) {
        this.remaining = sizes[next++] ?? 0;
        at = this.writeHeader(frames, at, FIN | Opcode.binary, this.remaining);
      }
      const count = Math.min(this.remaining, chunk.length - from);
      chunk.copy(frames, at, from, from + count);
      this.remaining -= count;
      from += count;
      at += count;
    }
    return frames;
  }

  private copyIntoFragments(chunk: Buffer, sizes: readonly number[], headerBytes: number): Buffer {
    // A message that began in an earlier chunk needs one more header.
    const frames = Buffer.allocUnsafe(chunk.length + headerBytes + this.headerSize(this.remaining));
    const source = viewOf(chunk);
    const target = viewOf(frames);
    let at = 0;
    for (let from = 0, next = 0; from < chunk.length;) {
      const opcode = this.remaining > 0 ? Opcode.continuation : Opcode.binary;
      this.remaining ||= sizes[next++] ?? 0;
      const count = Math.min(this.remaining, chunk.length - from);
      this.remaining -= count;
      at = this.writeHeader(frames, at, this.remaining > 0 ? opcode : FIN | opcode, count);
      copyMasked(source, from, from + count, target, at, this.key);
      from += count;
      at += count;
    }
    return frames.subarray(0, at);
  }

  private headerSize(size: number): number {
    return (size <= Length.short ? 2 : size <= 0xffff ? 4 : 10) + (this.isClient ? KEY_SIZE : 0);
  }

  /** Chooses the frame's masking key, and returns where its payload starts. */
  private writeHeader(target: Buffer, at: number, firstByte: number, size: number): number {
    const end = at + this.headerSize(size);
    const length = size <= Length.short ? size : size <= 0xffff ? Length.in16Bits : Length.in64Bits;
    target[at] = firstByte;
    target[at + 1] = length | (this.isClient ? MASKED : 0);
    if (length === Length.in16Bits) target.writeUInt16BE(size, at + 2);
    if (length === Length.in64Bits) target.writeBigUInt64BE(BigInt(size), at + 2);
    if (this.isClient) target.writeInt32BE((this.key = randomKey()), end - KEY_SIZE);
    return end;
  }
}
