import { declaredSize } from '../../../packets/framing.js';
import { MAX_HEADER_SIZE, NO_BYTES } from '../../../wire/frame.js';
import { isLegalFirstByte } from './plausibility.js';
import type { Budget } from '../budget.js';
import { WebSocketFrames } from './websocket.js';

/** How much of a packet is kept when the memory budget is used up. */
const HEAD_SIZE = 4096;
/** The most that the compressed WebSocket messages which end in one segment may inflate to. */
const MAX_INFLATED_PER_SEGMENT = 32 * 1024 * 1024;

export interface PacketReceiver {
  /** Receives a packet. It is shorter than its header declares if part of it was not captured. */
  packet(bytes: Buffer): void;
  /** Reports `size` bytes that belong to no readable packet. */
  unread(size: number): void;
}

/** Splits a byte stream into MQTT packets, for as long as it knows where they start. */
export interface Splitter {
  /** Takes the next bytes. If it loses track of the packet boundaries, it returns the bytes that it could not use. */
  push(data: Buffer): Buffer | undefined;
  /** Skips `size` bytes that were not captured. Returns whether the next packet boundary is still known. */
  gap(size: number): boolean;
  /** Emits the start of an incomplete packet without waiting for the rest. */
  flush(): void;
}

/** Splits plain MQTT. Unlike the relay's framer, it can continue after a gap inside a packet. */
export class PacketSplitter implements Splitter {
  /** Either a fixed header that is incomplete, or the start of a packet of `size` bytes. */
  private parts: Buffer[] = [];
  private held = 0;
  private size = 0;

  /**
   * `isFromStart` means that the packet boundaries are certain, not guessed. `toSkip` is the number of bytes to
   * discard before the next packet starts.
   */
  constructor(
    private readonly receiver: PacketReceiver,
    private readonly budget: Budget,
    private readonly isFromStart: boolean,
    private toSkip = 0,
  ) {}

  push(arrived: Buffer): Buffer | undefined {
    let data = this.size === 0 && this.held > 0 ? Buffer.concat([this.takeHeld(), arrived]) : arrived;
    while (data.length > 0) {
      if (this.toSkip > 0) data = this.skip(data);
      else if (this.size > 0) data = this.appendToPacket(data);
      else return this.split(data);
    }
    return undefined;
  }

  gap(size: number): boolean {
    this.flush();
    this.toSkip -= size;
    if (this.toSkip < 0) this.receiver.unread(-this.toSkip);
    return this.toSkip >= 0;
  }

  flush(): void {
    const { size } = this;
    const head = this.takeHeld();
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

  private split(data: Buffer): Buffer | undefined {
    for (let at = 0, size; at < data.length; at += size) {
      size = declaredSize(data, at);
      const isWhole = size > 0 && at + size <= data.length;
      // If a packet is known to start here, it is emitted even with an invalid header, so that its defect is shown.
      // Its declared length cannot be trusted, so the rest is not waited for.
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

  private appendToPacket(data: Buffer): Buffer {
    const part = data.subarray(0, this.size - this.held);
    this.hold(part);
    if (this.held === this.size) this.receiver.packet(this.takeHeld());
    else if (this.budget.left < 0 && this.held >= HEAD_SIZE) this.flush();
    return data.subarray(part.length);
  }

  private hold(part: Buffer): void {
    // Small parts are merged, because each Buffer has an overhead of a few hundred bytes.
    const last = (this.parts.at(-1)?.length ?? Infinity) < 256 ? this.parts.pop() : undefined;
    this.parts.push(Buffer.concat([last ?? NO_BYTES, part]));
    this.held += part.length;
    this.budget.left -= part.length;
  }

  private takeHeld(): Buffer {
    const bytes = Buffer.concat(this.parts);
    this.budget.left += this.held;
    this.parts = [];
    this.held = 0;
    this.size = 0;
    return bytes;
  }
}

/**
 * Splits MQTT over WebSocket. Frame and packet boundaries need not coincide, so the frames' payloads are split as one
 * stream.
 */
export class WebSocketSplitter implements Splitter {
  private readonly frames: WebSocketFrames;

  constructor(
    private readonly receiver: PacketReceiver,
    budget: Budget,
    private readonly packets: PacketSplitter,
  ) {
    this.frames = new WebSocketFrames(budget);
  }

  push(data: Buffer): Buffer | undefined {
    const unsplit = this.packets.push(this.frames.read(data, MAX_INFLATED_PER_SEGMENT));
    if (!unsplit && this.frames.lost === undefined) return undefined;
    this.receiver.unread((unsplit?.length ?? 0) + (this.frames.lost ?? 0));
    return NO_BYTES;
  }

  gap(size: number): boolean {
    if (this.frames.skip(size)) return this.packets.gap(size);
    this.packets.flush();
    this.receiver.unread(size);
    return false;
  }

  flush(): void {
    this.packets.flush();
    this.receiver.unread(this.frames.release());
  }
}
