import { declaredSize } from '../../framing.js';
import type { Budget } from './reassembly.js';
import { findPacket, isLegalFirstByte } from './recognise.js';

const NOTHING: Buffer = Buffer.alloc(0);
/** What is kept of a packet once the budget is spent. */
const HEAD_SIZE = 4096;

export interface Pieces {
  /** It is shorter than it declares, if the capture lacks a part of it. */
  packet(bytes: Buffer): void;
  /** So many bytes belong to no packet that can be read. */
  unread(size: number): void;
}

/** Cuts a stream into packets. Unlike the relay's framer, it goes on after a gap. */
export class Cutter {
  /** Either a fixed header that is incomplete, or the start of a packet of `size` bytes. */
  private parts: Buffer[] = [];
  private held = 0;
  private size = 0;
  /** What is still to come of a packet that was given up. */
  private toSkip = 0;

  constructor(
    private readonly receiver: Pieces,
    private readonly budget: Budget,
    private isInStep: boolean,
  ) {}

  push(arrived: Buffer): void {
    let data = this.size === 0 && this.held > 0 ? Buffer.concat([this.take(), arrived]) : arrived;
    while (data.length > 0) {
      if (this.toSkip > 0) data = this.skip(data);
      else if (this.size > 0) data = this.gather(data);
      else data = this.isInStep ? this.cut(data) : this.regainStep(data);
    }
  }

  gap(size: number): void {
    this.giveUp();
    this.isInStep &&= size <= this.toSkip;
    if (!this.isInStep) this.receiver.unread(size - Math.min(size, this.toSkip));
    this.toSkip = Math.max(this.toSkip - size, 0);
  }

  /** Hands over the start of a packet whose rest is not waited for. */
  giveUp(): void {
    const { size } = this;
    const head = this.take();
    if (size > 0) {
      this.toSkip = size - head.length;
      this.receiver.packet(head);
    } else if (head.length > 0) {
      this.receiver.unread(head.length);
    }
  }

  private skip(data: Buffer): Buffer {
    const count = Math.min(this.toSkip, data.length);
    this.toSkip -= count;
    return data.subarray(count);
  }

  private cut(data: Buffer): Buffer {
    for (let at = 0, size; at < data.length; at += size) {
      size = isLegalFirstByte(data.readUInt8(at)) ? declaredSize(data, at) : -1;
      if (size < 0) {
        this.isInStep = false;
        this.receiver.unread(1);
        return data.subarray(at + 1);
      }
      if (size === 0 || at + size > data.length) {
        this.size = size;
        this.hold(data.subarray(at));
        break;
      }
      this.receiver.packet(data.subarray(at, at + size));
    }
    return NOTHING;
  }

  private gather(data: Buffer): Buffer {
    const part = data.subarray(0, this.size - this.held);
    this.hold(part);
    if (this.held === this.size) this.receiver.packet(this.take());
    else if (this.budget.left < 0 && this.held >= HEAD_SIZE) this.giveUp();
    return data.subarray(part.length);
  }

  private regainStep(data: Buffer): Buffer {
    const start = findPacket(data, true);
    this.isInStep = start >= 0;
    if (start !== 0) this.receiver.unread(start < 0 ? data.length : start);
    return start < 0 ? NOTHING : data.subarray(start);
  }

  private hold(part: Buffer): void {
    // Small parts are joined, since each Buffer costs some hundred bytes.
    const last = (this.parts.at(-1)?.length ?? Infinity) < 256 ? this.parts.pop() : undefined;
    this.parts.push(Buffer.concat([last ?? NOTHING, part]));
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
