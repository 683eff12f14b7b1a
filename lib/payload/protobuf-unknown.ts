// Decodes the protobuf fields that a message's type does not define, as far as their bytes allow.

import { isUtf8 } from 'node:buffer';
import type { Long, Reader } from 'protobufjs';
import { protobuf } from './libraries.js';
import { plainMap, type PlainValue, plainValue } from './plain-value.js';
import type { CostMeter } from './cost-meter.js';

export const WIRE_TYPES = { varint: 0, delimited: 2, group: 3 };
const STEPS = { message: 100, field: 120, error: 1500 };
/** Below this depth, bytes are not tried as a nested message. */
const MAX_DEPTH = 16;

export function plainLong({ low, high, unsigned }: Long, work: CostMeter): PlainValue {
  return plainValue((BigInt(unsigned ? high >>> 0 : high) << 32n) + BigInt(low >>> 0), work);
}

/** Guesses what a length-delimited field is: text if it is printable, else a message if it parses, else bytes. */
function delimited(bytes: Buffer, work: CostMeter, depth: number): PlainValue {
  work.spend(2 * bytes.length);
  const text = isUtf8(bytes) ? bytes.toString() : undefined;
  // A leading line feed (0x0a) is more likely the tag of a nested message's field 1.
  if (text !== undefined && !/^\n|[^\P{Cc}\t\r\n]/u.test(text)) return plainValue(text, work);
  try {
    if (depth < MAX_DEPTH) return unknownFields(bytes, work, depth + 1);
  } catch {
    // If the error was the step limit, this throws it again.
    work.spend(STEPS.error);
  }
  return plainValue(bytes, work);
}

/** A fixed-size field could be a float or an integer, so it is shown as bytes. So is a group. */
function valueOf(reader: Reader, tag: number, work: CostMeter, depth: number): PlainValue {
  const wireType = tag & 7;
  if (wireType === WIRE_TYPES.delimited) return delimited(reader.bytes() as Buffer, work, depth);
  if (wireType === WIRE_TYPES.varint) return plainLong(reader.uint64(), work);
  const start = reader.pos;
  reader.skipType(wireType, 0, tag >>> 3);
  return plainValue(reader.raw(start, reader.pos), work);
}

/** Each field is named `#` plus its number. A field that occurs more than once becomes a list. */
export function unknownFields(bytes: Buffer, work: CostMeter, depth: number): PlainValue {
  work.spend(STEPS.message + bytes.length);
  const reader = protobuf().Reader.create(bytes);
  const byNumber = new Map<number, PlainValue[]>();
  while (reader.pos < reader.len) {
    work.spend(STEPS.field);
    const tag = reader.tag();
    if (tag >>> 3 === 0) throw new Error('a field has the number 0');
    const values = byNumber.get(tag >>> 3) ?? [];
    values.push(valueOf(reader, tag, work, depth));
    byNumber.set(tag >>> 3, values);
  }
  return plainMap(
    Array.from(byNumber, ([number, values]) => [
      `#${number}`,
      values.length > 1 ? values : (values[0] ?? null),
    ]),
    work,
  );
}
