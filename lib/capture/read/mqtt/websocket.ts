// Extracts the payload from the WebSocket frames (RFC 6455) of one direction, and inflates it (RFC 7692). The `ws`
// library does not fit here: it cannot start in mid-stream or continue after a gap, and it inflates asynchronously.

import { constants, inflateRawSync } from 'node:zlib';
import { NO_BYTES } from '../../../wire/frame.js';
import type { Budget } from '../budget.js';

const Bit = { final: 0x80, compressed: 0x40, reserved: 0x30, control: 0x08, masked: 0x80 } as const;
const CONTINUATION = 0;
const MAX_CONTROL_SIZE = 125;
const MAX_FRAME_SIZE = 2 ** 29;
/** The sender strips these bytes from the end of each compressed message. */
const DEFLATE_TAIL = Buffer.of(0, 0, 0xff, 0xff);
const DEFLATE_WINDOW = 32 * 1024;
const PART_OVERHEAD = 128;

interface Header {
  readonly firstByte: number;
  readonly size: number;
  readonly payloadSize: number;
  readonly mask: Buffer | undefined;
}

/** Parses a frame header. Returns `short` if it is incomplete, and undefined if it is invalid. */
export function headerAt(data: Buffer, at: number): Header | 'short' | undefined {
  const firstByte = data[at] ?? 0;
  const secondByte = data[at + 1];
  const isControl = (firstByte & Bit.control) !== 0;
  if (firstByte & Bit.reserved || (firstByte & 0b111) > 2 || (isControl && firstByte >> 4 !== 8))
    return undefined;
  if (firstByte & Bit.compressed && (firstByte & 0xf) === CONTINUATION) return undefined;
  if (secondByte === undefined) return 'short';
  const lengthCode = secondByte & 0x7f;
  const maskAt = at + (lengthCode === 127 ? 10 : lengthCode === 126 ? 4 : 2);
  const end = maskAt + (secondByte & Bit.masked ? 4 : 0);
  if (end > data.length) return 'short';
  const payloadSize =
    lengthCode === 127
      ? Number(data.readBigUInt64BE(at + 2))
      : lengthCode === 126
        ? data.readUInt16BE(at + 2)
        : lengthCode;
  if (payloadSize > (isControl ? MAX_CONTROL_SIZE : MAX_FRAME_SIZE)) return undefined;
  const mask = end > maskAt ? Buffer.from(data.subarray(maskAt, end)) : undefined;
  return { firstByte, size: end - at, payloadSize, mask };
}

export function unmasked(payload: Buffer, mask: Buffer | undefined, offset = 0): Buffer {
  if (!mask) return payload;
  const plain = Buffer.allocUnsafe(payload.length);
  for (let at = 0; at < plain.length; at++) plain[at] = (payload[at] ?? 0) ^ (mask[(offset + at) & 3] ?? 0);
  return plain;
}

export class WebSocketFrames {
  /** True for the client's direction, since only clients mask their frames. Undefined until the first frame. */
  isMasked: boolean | undefined;
  /** Set when the stream can no longer be read. It counts the bytes that were lost. */
  lost: number | undefined;
  private partialHeader = NO_BYTES;
  private frame: Header | undefined;
  private payloadRead = 0;
  /** The parts of a compressed message. */
  private deflated: Buffer[] | undefined;
  /**
   * The deflate window that later messages may refer to. If the capture starts in mid-stream and they refer further
   * back, zlib throws.
   */
  private history = NO_BYTES;
  private heldBytes = 0;
  private inflateLimit = 0;

  constructor(private readonly budget: Budget) {}

  /**
   * Takes the next bytes of the stream and returns the payload in them. Inflating may produce at most `maxInflated`
   * bytes.
   */
  read(arrived: Buffer, maxInflated: number): Buffer {
    const data = this.partialHeader.length > 0 ? Buffer.concat([this.partialHeader, arrived]) : arrived;
    const payload: Buffer[] = [];
    this.partialHeader = NO_BYTES;
    this.inflateLimit = maxInflated;
    let at = 0;
    while (at < data.length && this.lost === undefined) {
      if (!this.frame) at += this.readHeader(data, at);
      if (this.frame) at += this.readPayload(this.frame, data.subarray(at), payload);
    }
    if (this.lost !== undefined) this.lost += data.length - at;
    return payload.length > 1 ? Buffer.concat(payload) : (payload[0] ?? NO_BYTES);
  }

  /** Skips `size` missed bytes. Returns false unless they all lie in the current frame's uncompressed payload. */
  skip(size: number): boolean {
    const { frame } = this;
    if (
      !frame ||
      frame.firstByte & Bit.control ||
      this.deflated ||
      this.payloadRead + size > frame.payloadSize
    )
      return false;
    this.payloadRead += size;
    if (this.payloadRead === frame.payloadSize) this.frame = undefined;
    return true;
  }

  /**
   * Returns its memory to the budget. The result is the size of any incomplete compressed message, which is
   * discarded.
   */
  release(): number {
    const size = (this.deflated ?? []).reduce((sum, { length }) => sum + length, 0);
    this.deflated = undefined;
    this.history = NO_BYTES;
    this.trackMemory(-this.heldBytes);
    return size;
  }

  private readHeader(data: Buffer, at: number): number {
    const header = headerAt(data, at);
    if (header === 'short') {
      this.partialHeader = Buffer.from(data.subarray(at));
      return data.length - at;
    }
    const startsMessage =
      header && !(header.firstByte & Bit.control) && (header.firstByte & 0xf) !== CONTINUATION;
    if (!header || (this.isMasked ??= !!header.mask) !== !!header.mask || (startsMessage && this.deflated)) {
      this.lost = 0;
      return 0;
    }
    if (header.firstByte & Bit.compressed) this.deflated = [];
    this.frame = header;
    this.payloadRead = 0;
    return header.size;
  }

  private readPayload({ firstByte, payloadSize, mask }: Header, data: Buffer, payload: Buffer[]): number {
    const part = unmasked(data.subarray(0, payloadSize - this.payloadRead), mask, this.payloadRead);
    this.payloadRead += part.length;
    if (this.payloadRead === payloadSize) this.frame = undefined;
    if (firstByte & Bit.control) return part.length;
    if (!this.deflated) {
      payload.push(part);
    } else if (!this.frame && firstByte & Bit.final) {
      payload.push(this.inflate([...this.deflated, part]));
    } else {
      this.deflated.push(Buffer.from(part));
      this.trackMemory(part.length + PART_OVERHEAD);
      if (this.budget.left < 0) this.lost = 0;
    }
    return part.length;
  }

  private inflate(parts: readonly Buffer[]): Buffer {
    const { history } = this;
    const deflated = Buffer.concat([...parts, DEFLATE_TAIL]);
    this.release();
    let message;
    try {
      message = inflateRawSync(deflated, {
        ...(history.length > 0 && { dictionary: history }),
        finishFlush: constants.Z_SYNC_FLUSH,
        maxOutputLength: Math.max(this.inflateLimit, 1),
      });
    } catch {
      this.lost = deflated.length - DEFLATE_TAIL.length;
      return NO_BYTES;
    }
    this.inflateLimit -= message.length;
    const kept = message.subarray(-DEFLATE_WINDOW);
    const older = history.subarray(Math.max(history.length + kept.length - DEFLATE_WINDOW, 0));
    if (this.budget.left > 0) this.history = Buffer.concat([older, kept]);
    this.trackMemory(this.history.length);
    // Copy the result, because zlib returns a slice of a larger buffer.
    return Buffer.from(message);
  }

  private trackMemory(bytes: number): void {
    this.heldBytes += bytes;
    this.budget.left -= bytes;
  }
}
