import { isUtf8 } from 'node:buffer';
import { type Frame, uint16At, WireError } from './frame.js';
import { quote } from './quote.js';

/** Reads MQTT's data types in sequence, and never past `end`. `what` names the field in errors. */
export class Reader {
  constructor(
    readonly buffer: Buffer,
    public offset = 0,
    readonly end = buffer.length,
  ) {}

  static ofBody(frame: Frame): Reader {
    return new Reader(frame.buffer, frame.body, frame.end);
  }

  get done(): boolean {
    return this.offset >= this.end;
  }

  /** Steps over `count` bytes and returns where they start. */
  skip(count: number, what: string): number {
    const start = this.offset;
    if (start + count > this.end) throw new WireError(`it ends inside its ${what}`);
    this.offset += count;
    return start;
  }

  uint8(what: string): number {
    return this.buffer[this.skip(1, what)] ?? 0;
  }

  uint16(what: string): number {
    return uint16At(this.buffer, this.skip(2, what));
  }

  uint32(what: string): number {
    return this.buffer.readUInt32BE(this.skip(4, what));
  }

  varint(what: string): number {
    let value = 0;
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.uint8(what);
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw new WireError(`its ${what} takes more than four bytes`);
  }

  bytes(count: number, what: string): Buffer {
    return this.buffer.subarray(this.skip(count, what), this.offset);
  }

  binary(what: string): Buffer {
    return this.bytes(this.uint16(what), what);
  }

  /** Reads a string without validating it. */
  string(what: string): string {
    return this.buffer.toString('utf8', this.skip(this.uint16(what), what), this.offset);
  }

  /** Reads and validates a string. Use it for text that gates act on, which the broker must not read differently. */
  text(what: string): string {
    const bytes = this.binary(what);
    checkText(bytes, what);
    return bytes.toString();
  }

  /** An MQTT 5 property block, without its length. */
  properties(): Buffer {
    return this.bytes(this.varint('property length'), 'properties');
  }
}

/** Throws unless the bytes are valid UTF-8 without U+0000 (MQTT-1.5.4-1 and MQTT-1.5.4-2). */
export function checkText(bytes: Buffer, what: string): void {
  const problem = !isUtf8(bytes) ? 'is not valid UTF-8' : bytes.includes(0) && 'contains U+0000';
  // A user name is never quoted, because some devices send their token in it.
  if (problem)
    throw new WireError(`its ${what} ${problem}${what === 'user name' ? '' : `: ${quote(bytes)}`}`);
}
