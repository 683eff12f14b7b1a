// Takes the payload out of one direction's WebSocket frames (RFC 6455), and inflates it (RFC 7692). The `ws` library
// can neither start in mid-stream nor go on after a gap, and it inflates asynchronously.

import { constants, inflateRawSync } from 'node:zlib';
import { NO_BYTES } from '../../../wire/frame.js';
import type { Budget } from '../budget.js';

const Bit = { final: 0x80, compressed: 0x40, reserved: 0x30, control: 0x08, masked: 0x80 } as const;
const CONTINUATION = 0;
const MAX_CONTROL_SIZE = 125;
const MAX_FRAME_SIZE = 2 ** 29;
/** A sender leaves this off the end of each compressed message. */
const DEFLATE_TAIL = Buffer.of(0, 0, 0xff, 0xff);
const DEFLATE_WINDOW = 32 * 1024;
const PART_OVERHEAD = 128;

interface Header {
  readonly first: number;
  readonly size: number;
  readonly payloadSize: number;
  readonly mask: Buffer | undefined;
}

/** Undefined if no frame starts so. */
export function headerAt(data: Buffer, at: number): Header | 'short' | undefined {
  const [first = 0, second] = [data[at], data[at + 1]];
  const isControl = (first & Bit.control) !== 0;
  if (first & Bit.reserved || (first & 0b111) > 2 || (isControl && first >> 4 !== 8)) return undefined;
  if (first & Bit.compressed && (first & 0xf) === CONTINUATION) return undefined;
  if (second === undefined) return 'short';
  const short = second & 0x7f;
  const maskAt = at + (short === 127 ? 10 : short === 126 ? 4 : 2);
  const end = maskAt + (second & Bit.masked ? 4 : 0);
  if (end > data.length) return 'short';
  const payloadSize =
    short === 127 ? Number(data.readBigUInt64BE(at + 2)) : short === 126 ? data.readUInt16BE(at + 2) : short;
  if (payloadSize > (isControl ? MAX_CONTROL_SIZE : MAX_FRAME_SIZE)) return undefined;
  const mask = end > maskAt ? Buffer.from(data.subarray(maskAt, end)) : undefined;
  return { first, size: end - at, payloadSize, mask };
}

export function unmasked(payload: Buffer, mask: Buffer | undefined, offset = 0): Buffer {
  if (!mask) return payload;
  const plain = Buffer.allocUnsafe(payload.length);
  for (let at = 0; at < plain.length; at++) plain[at] = (payload[at] ?? 0) ^ (mask[(offset + at) & 3] ?? 0);
  return plain;
}

export class WebSocketFrames {
  /** Only a client masks. Undefined until the first frame. */
  isMasked: boolean | undefined;
  /** Once it is set, so many bytes could not be read, and no more can. */
  lost: number | undefined;
  private startOfHeader = NO_BYTES;
  private frame: Header | undefined;
  private done = 0;
  /** The parts of a compressed message. */
  private deflated: Buffer[] | undefined;
  /** What later messages may refer to. If they refer to more, as they may in mid-stream, zlib says so. */
  private history = NO_BYTES;
  private weight = 0;
  private room = 0;

  constructor(private readonly budget: Budget) {}

  /** The payload in the next bytes of the stream, of which at most `maxInflated` bytes come from inflating. */
  read(arrived: Buffer, maxInflated: number): Buffer {
    const data = this.startOfHeader.length > 0 ? Buffer.concat([this.startOfHeader, arrived]) : arrived;
    const payload: Buffer[] = [];
    [this.startOfHeader, this.room] = [NO_BYTES, maxInflated];
    let at = 0;
    while (at < data.length && this.lost === undefined) {
      if (!this.frame) at += this.open(data, at);
      if (this.frame) at += this.take(this.frame, data.subarray(at), payload);
    }
    if (this.lost !== undefined) this.lost += data.length - at;
    return payload.length > 1 ? Buffer.concat(payload) : (payload[0] ?? NO_BYTES);
  }

  /** Whether so many missed bytes were all plain payload, so that reading can go on. */
  skip(size: number): boolean {
    const { frame } = this;
    if (!frame || frame.first & Bit.control || this.deflated || this.done + size > frame.payloadSize)
      return false;
    this.done += size;
    if (this.done === frame.payloadSize) this.frame = undefined;
    return true;
  }

  /** Gives back its memory, and returns the size of a message that it could not inflate yet. */
  release(): number {
    const size = (this.deflated ?? []).reduce((sum, { length }) => sum + length, 0);
    [this.deflated, this.history] = [undefined, NO_BYTES];
    this.weigh(-this.weight);
    return size;
  }

  private open(data: Buffer, at: number): number {
    const header = headerAt(data, at);
    if (header === 'short') {
      this.startOfHeader = Buffer.from(data.subarray(at));
      return data.length - at;
    }
    const startsMessage = header && !(header.first & Bit.control) && (header.first & 0xf) !== CONTINUATION;
    if (!header || (this.isMasked ??= !!header.mask) !== !!header.mask || (startsMessage && this.deflated)) {
      this.lost = 0;
      return 0;
    }
    if (header.first & Bit.compressed) this.deflated = [];
    [this.frame, this.done] = [header, 0];
    return header.size;
  }

  private take({ first, payloadSize, mask }: Header, data: Buffer, payload: Buffer[]): number {
    const part = unmasked(data.subarray(0, payloadSize - this.done), mask, this.done);
    this.done += part.length;
    if (this.done === payloadSize) this.frame = undefined;
    if (first & Bit.control) return part.length;
    if (!this.deflated) {
      payload.push(part);
    } else if (!this.frame && first & Bit.final) {
      payload.push(this.inflate([...this.deflated, part]));
    } else {
      this.deflated.push(Buffer.from(part));
      this.weigh(part.length + PART_OVERHEAD);
      if (this.budget.left < 0) this.lost = 0;
    }
    return part.length;
  }

  private inflate(parts: readonly Buffer[]): Buffer {
    const [{ history }, deflated] = [this, Buffer.concat([...parts, DEFLATE_TAIL])];
    this.release();
    let message;
    try {
      message = inflateRawSync(deflated, {
        ...(history.length > 0 && { dictionary: history }),
        finishFlush: constants.Z_SYNC_FLUSH,
        maxOutputLength: Math.max(this.room, 1),
      });
    } catch {
      this.lost = deflated.length - DEFLATE_TAIL.length;
      return NO_BYTES;
    }
    this.room -= message.length;
    const kept = message.subarray(-DEFLATE_WINDOW);
    const older = history.subarray(Math.max(history.length + kept.length - DEFLATE_WINDOW, 0));
    if (this.budget.left > 0) this.history = Buffer.concat([older, kept]);
    this.weigh(this.history.length);
    // A copy, since zlib's result is a part of a larger buffer.
    return Buffer.from(message);
  }

  private weigh(bytes: number): void {
    this.weight += bytes;
    this.budget.left -= bytes;
  }
}
