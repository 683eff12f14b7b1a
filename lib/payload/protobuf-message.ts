// One protobuf message, from its bytes to a plain value.

import type { Field, Reader, Type } from 'protobufjs';
import { protobuf } from './libraries.js';
import { checkDepth, plainMap, type PlainValue, plainValue, shortFloat } from './plain-value.js';
import type { Work } from './work.js';

const STEPS = {
  tag: 10,
  delimited: 40,
  field: 8,
  emptyList: 5,
  packedLongByte: 20,
  message: 30,
  long: 30,
  mapEntry: 60,
};
/** These make an object of each number, which may be a single byte. */
const PACKED_LONGS = ['uint64s', 'int64s', 'sint64s'] as const;
const WIRE_TYPES = { delimited: 2, group: 3 };

const mostListsByType = new WeakMap<Type, number>();

/** The library gives each new message an empty list for each repeated field. This is the most in any type within. */
function mostListsIn(root: Type): number {
  let most = mostListsByType.get(root) ?? -1;
  if (most >= 0) return most;
  const types = new Set([root]);
  for (const { fieldsArray } of types) {
    most = Math.max(most, fieldsArray.filter(({ repeated, map }) => repeated || map).length);
    for (const field of fieldsArray) {
      const { resolvedType } = field.resolve() as Field;
      if (resolvedType instanceof protobuf().Type) types.add(resolvedType);
    }
  }
  mostListsByType.set(root, most);
  return most;
}

function countingReader(type: Type, bytes: Uint8Array, work: Work): Reader {
  work.spend(bytes.length);
  const reader = protobuf().Reader.create(bytes);
  const messageSteps = STEPS.delimited + mostListsIn(type) * STEPS.emptyList;
  const readTag = reader.tag.bind(reader);
  reader.tag = (): number => {
    const tag = readTag();
    const mayOpenMessage = (tag & 7) === WIRE_TYPES.delimited || (tag & 7) === WIRE_TYPES.group;
    work.spend(STEPS.tag + (mayOpenMessage ? messageSteps : 0));
    return tag;
  };
  for (const name of PACKED_LONGS) {
    const readAll = reader[name].bind(reader);
    reader[name] = (list): ReturnType<typeof readAll> => {
      const start = reader.pos;
      work.spend(Math.min(reader.uint32(), bytes.length) * STEPS.packedLongByte);
      reader.pos = start;
      return readAll(list);
    };
  }
  return reader;
}

function scalarOf(field: Field, value: unknown, work: Work, depth: number): PlainValue {
  const { resolvedType } = field;
  if (resolvedType && 'fieldsArray' in resolvedType)
    return fieldsOf(resolvedType, value as object, work, depth + 1);
  if (resolvedType) return plainValue(resolvedType.valuesById[value as number] ?? value, work);
  if (field.type === 'float') return shortFloat(value as number, work);
  if (!field.type.endsWith('64') || typeof value === 'number') return plainValue(value, work);
  work.spend(STEPS.long);
  const { low, high, unsigned } = value as { low: number; high: number; unsigned: boolean };
  return plainValue((BigInt(unsigned ? high >>> 0 : high) << 32n) + BigInt(low >>> 0), work);
}

/** protobufjs keeps a 64-bit key as its eight bytes. */
function keyOf(field: Field, key: string): string {
  const { MapField } = protobuf();
  if (!(field instanceof MapField) || !field.keyType.endsWith('64')) return key;
  return BigInt[/^[uf]/.test(field.keyType) ? 'asUintN' : 'asIntN'](
    64,
    Buffer.from(key, 'latin1').readBigUInt64LE(),
  ).toString();
}

/** Undefined for an empty list or map. */
function valueOf(field: Field, value: unknown, work: Work, depth: number): PlainValue | undefined {
  if (Array.isArray(value))
    return value.length === 0 ? undefined : value.map((item) => scalarOf(field, item, work, depth));
  if (!field.map) return scalarOf(field, value, work, depth);
  const map = value as Record<string, unknown>;
  const keys = Object.keys(map);
  work.spend(keys.length * STEPS.mapEntry);
  if (keys.length === 0) return undefined;
  return plainMap(
    keys.map((key) => [keyOf(field, key), scalarOf(field, map[key], work, depth)]),
    work,
  );
}

/** The fields that were sent. */
function fieldsOf(type: Type, message: object, work: Work, depth: number): PlainValue {
  checkDepth(depth);
  work.spend(STEPS.message + 2 * type.fieldsArray.length);
  const fields: Record<string, PlainValue> = {};
  for (const field of type.fieldsArray) {
    const sent = Object.hasOwn(message, field.name)
      ? (message as Record<string, unknown>)[field.name]
      : undefined;
    const value = sent === undefined || sent === null ? undefined : valueOf(field, sent, work, depth);
    if (value === undefined) continue;
    work.spend(STEPS.field + field.name.length);
    fields[field.name] = value;
  }
  return fields;
}

export function decodeProtobuf(type: Type, bytes: Uint8Array, work: Work): PlainValue {
  return fieldsOf(type, type.decode(countingReader(type, bytes, work)), work, 0);
}
