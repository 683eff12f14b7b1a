import { frameOf, MAX_REMAINING_LENGTH, WireError } from './frame.js';

// Encoders for MQTT's data types. Hooks may be plain JavaScript, so values that they can set are taken as `unknown`
// and validated. `what` names the field in errors.

const MAX_FIELD_SIZE = 65_535;

export function varintSize(value: number): number {
  return value < 0x80 ? 1 : value < 0x4000 ? 2 : value < 0x20_0000 ? 3 : 4;
}

/** Returns the offset after the value. */
export function writeVarint(target: Buffer, offset: number, value: number): number {
  if (value > MAX_REMAINING_LENGTH) throw new WireError('it is longer than MQTT allows');
  let rest = value;
  let next = offset;
  for (; rest >= 0x80; rest >>>= 7) target[next++] = (rest & 0x7f) | 0x80;
  target[next] = rest;
  return next + 1;
}

export function varint(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(varintSize(value));
  writeVarint(bytes, 0, value);
  return bytes;
}

/** The size of a text in UTF-8. For a topic, avoiding Buffer's native calls saves a fifth of the cost of a rewrite. */
export function utf8Size(value: string): number {
  return /[\x80-\uffff]/.test(value) ? Buffer.byteLength(value) : value.length;
}

/** `size` is the text's `utf8Size`, which equals its length if it is ASCII. */
export function writeUtf8(target: Buffer, offset: number, value: string, size: number): void {
  if (size !== value.length) target.write(value, offset);
  else for (let index = 0; index < size; index++) target[offset + index] = value.charCodeAt(index);
}

export function checkedInteger(value: unknown, max: number, what: string): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= max) return value;
  throw new WireError(`its ${what} is not a whole number from 0 to ${max}`);
}

export function checkedBoolean(value: unknown, what: string): boolean {
  if (typeof value === 'boolean') return value;
  throw new WireError(`its ${what} is neither true nor false`);
}

export function checkedText(value: unknown, what: string): string {
  if (typeof value !== 'string') throw new WireError(`its ${what} is not a string`);
  if (!value.isWellFormed()) throw new WireError(`its ${what} is not valid Unicode`);
  if (value.includes('\0')) throw new WireError(`its ${what} contains U+0000`);
  return value;
}

export function checkedBytes(value: unknown, what: string): Uint8Array {
  if (value instanceof Uint8Array) return value;
  if (typeof value === 'string') return Buffer.from(value);
  throw new WireError(`its ${what} is not a Buffer or a string`);
}

export function checkedFieldSize(size: number, what: string): number {
  if (size > MAX_FIELD_SIZE) throw new WireError(`its ${what} is longer than ${MAX_FIELD_SIZE} bytes`);
  return size;
}

export function unsigned(value: unknown, size: 1 | 2 | 4, what: string): Buffer {
  const bytes = Buffer.allocUnsafe(size);
  bytes.writeUIntBE(checkedInteger(value, 2 ** (8 * size) - 1, what), 0, size);
  return bytes;
}

export function binary(value: unknown, what: string): Buffer {
  const bytes = checkedBytes(value, what);
  return Buffer.concat([unsigned(checkedFieldSize(bytes.length, what), 2, what), bytes]);
}

export function text(value: unknown, what: string): Buffer {
  return binary(checkedText(value, what), what);
}

export function propertyBlock(properties: Buffer): Buffer {
  return Buffer.concat([varint(properties.length), properties]);
}

/** Puts a fixed header before the parts of a packet's body. */
export function assemble(firstByte: number, parts: readonly Uint8Array[]): Buffer {
  const length = parts.reduce((sum, part) => sum + part.length, 0);
  return Buffer.concat([Buffer.of(firstByte), varint(length), ...parts]);
}

/** Turns a truncated packet into a whole one by correcting its Remaining Length. */
export function reframed(head: Buffer): Buffer {
  return assemble(head.readUInt8(0), [head.subarray(frameOf(head).body)]);
}
