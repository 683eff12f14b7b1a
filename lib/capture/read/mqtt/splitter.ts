import { declaredSize } from '../../../packets/framing.js';
import { MAX_HEADER_SIZE, NO_BYTES } from '../../../wire/frame.js';
import { isLegalFirstByte } from './plausibility.js';
import type { Budget } from '../budget.js';
import { WebSocketFrames } from './websocket.js';

/** What is kept of a packet once the budget is spent. */
const HEAD_SIZE = 4096;
/** What the compressed messages that end in one segment may grow to. */
const MAX_INFLATED = 32 * 1024 * 1024;

export interface Pieces {
  /** It is shorter than it declares, if the capture lacks a part of it. */
  packet(bytes: Buffer): void;
  /** So many bytes belong to no packet that can be read. */
  unread(size: number): void;
}

/** Cuts a stream into packets, for as long as it knows where they start. */
export interface Cutter {
  /** Returns what is left of the bytes if it has lost its place. */
  push(data: Buffer): Buffer | undefined;
  /** So many bytes were missed. Returns whether it still knows its place. */
  gap(size: number): boolean;
  /** Hands over the start of a packet whose rest is not waited for. */
  giveUp(): void;
}

/** Unlike the relay's framer, it goes on after a gap within a packet. */
export class PacketCutter implements Cutter {
  /** Either a fixed header that is incomplete, or the start of a packet of `size` bytes. */
  private parts: Buffer[] = [];
  private held = 0;
  private size = 0;

  /** `toSkip` is what is still to come of a packet that was given up. */
  constructor(
    private readonly receiver: Pieces,
    private readonly budget: Budget,
    private readonly isFromStart: boolean,
    private toSkip = 0,
  ) {}

  push(arrived: Buffer): Buffer | undefined {
    let data = this.size === 0 && this.held > 0 ? Buffer.concat([this.take(), arrived]) : arrived;
    while (data.length > 0) {
      if (this.toSkip > 0) data = this.skip(data);
      else if (this.size > 0) data = this.gather(data);
      else return this.cut(data);
    }
    return undefined;
  }

  gap(size: number): boolean {
    this.giveUp();
    this.toSkip -= size;
    if (this.toSkip < 0) this.receiver.unread(-this.toSkip);
    return this.toSkip >= 0;
  }

  giveUp(): void {
    const { size } = this;
    const head = this.take();
    if (size > 0) {
      this.toSkip = size - head.length;
      this.receiver.packet(head);
    } else if (head.length > 0) {
      if (this.isFromStart && !isLegalFirstByte(head.readUInt8(0))) this.receiver.packet(head);
      this.receiver.unread(head.length);
    }
  }

  private skip(data: Buffer): Buffer {
    const count = Math.min(this.toSkip, data.length);
    this.toSkip -= count;
    return data.subarray(count);
  }

  private cut(data: Buffer): Buffer | undefined {
    for (let at = 0, size; at < data.length; at += size) {
      size = declaredSize(data, at);
      const isWhole = size > 0 && at + size <= data.length;
      // One with a wrong header is still a packet, if it is known to start here. Its length is not waited for.
      if (
        size < 0 ||
        !(isLegalFirstByte(data.readUInt8(at)) || (this.isFromStart && (isWhole || size === 0)))
      ) {
        if (this.isFromStart)
          this.receiver.packet(data.subarray(at, at + (size < 0 ? MAX_HEADER_SIZE : HEAD_SIZE)));
        this.receiver.unread(1);
        return data.subarray(at + 1);
      }
      if (size === 0 || at + size > data.length) {
        this.size = size;
        this.hold(data.subarray(at));
        break;
      }
      this.receiver.packet(size === data.length ? data : data.subarray(at, at + size));
    }
    return undefined;
  }

  private gather(data: Buffer): Buffer {
    const part = data.subarray(0, this.size - this.held);
    this.hold(part);
    if (this.held === this.size) this.receiver.packet(this.take());
    else if (this.budget.left < 0 && this.held >= HEAD_SIZE) this.giveUp();
    return data.subarray(part.length);
  }

  private hold(part: Buffer): void {
    // Small parts are joined, since each Buffer costs some hundred bytes.
    const last = (this.parts.at(-1)?.length ?? Infinity) < 256 ? this.parts.pop() : undefined;
    this.parts.push(Buffer.concat([last ?? NO_BYTES, part]));
    this.held += part.length;
    this.budget.left -= part.length;
  }

  private take(): Buffer {
    const bytes = Buffer.concat(this.parts);
    this.budget.left += this.held;
    [this.parts, this.held, this.size] = [[], 0, 0];
    return bytes;
  }
}

/** Frames and packets need not end together, so it cuts the frames' payload as one stream. */
export class WebSocketCutter implements Cutter {
  private readonly frames: WebSocketFrames;

  constructor(
    private readonly receiver: Pieces,
    budget: Budget,
    private readonly packets: PacketCutter,
  ) {
    this.frames = new WebSocketFrames(budget);
  }

  push(data: Buffer): Buffer | undefined {
    const rest = this.packets.push(this.frames.read(data, MAX_INFLATED));
    if (!rest && this.frames.lost === undefined) return undefined;
    this.receiver.unread((rest?.length ?? 0) + (this.frames.lost ?? 0));
    return NO_BYTES;
  }

  gap(size: number): boolean {
    if (this.frames.skip(size)) return this.packets.gap(size);
    this.packets.giveUp();
    this.receiver.unread(size);
    return false;
  }

  giveUp(): void {
    this.packets.giveUp();
    this.receiver.unread(this.frames.release());
  }
}
