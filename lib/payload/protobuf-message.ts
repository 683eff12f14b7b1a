// Decodes a protobuf message into a plain value. To count steps, it wraps the Reader methods that protobufjs's
// generated decoders call. This is the only file that uses the library's internals, and is why package.json pins
// it.

import type { Field, Long, Reader, Type } from 'protobufjs';
import { lazily, protobuf, requireInternals } from './libraries.js';
import {
  checkDepth,
  numberKeySteps,
  plainMap,
  type PlainValue,
  plainValue,
  shortFloat,
} from './plain-value.js';
import { plainLong, unknownFields, WIRE_TYPES } from './protobuf-unknown.js';
import { CostMeter } from './cost-meter.js';

const STEPS = {
  tag: 10,
  delimited: 60,
  field: 8,
  emptyList: 10,
  packedLongByte: 20,
  message: 30,
  long: 30,
  mapEntry: 60,
  unknown: 120,
};
/** These methods create an object for each number, which may take a single byte on the wire. */
const PACKED_LONGS = ['uint64s', 'int64s', 'sint64s'] as const;
const KEY_READERS = ['int32', 'uint32', 'sint32', 'fixed32', 'sfixed32', 'string', 'stringVerify'] as const;

/** What protobufjs allocates regardless of the input's size, for a type and all the types nested in it. */
interface Overhead {
  /** The most repeated or map fields in any of the types. Each new message gets an empty container for each one. */
  maxListFields: number;
  /** The field numbers of maps whose keys may be small integers, for which V8 may allocate long arrays. */
  readonly integerKeyMaps: Set<number>;
}

const overheads = new WeakMap<Type, Overhead>();

function overheadOf(root: Type): Overhead {
  const known = overheads.get(root);
  if (known) return known;
  const { MapField, Type: Message } = protobuf();
  const overhead: Overhead = { maxListFields: 0, integerKeyMaps: new Set() };
  const types = new Set([root]);
  for (const { fieldsArray } of types) {
    const lists = fieldsArray.filter(({ repeated, map }) => repeated || map);
    overhead.maxListFields = Math.max(overhead.maxListFields, lists.length);
    for (const field of fieldsArray) {
      field.resolve();
      if (field.resolvedType instanceof Message) types.add(field.resolvedType);
      if (field instanceof MapField && !/64|bool/.test(field.keyType)) overhead.integerKeyMaps.add(field.id);
    }
  }
  overheads.set(root, overhead);
  return overhead;
}

/** Charges for integer map keys as they are read. On the wire, a map entry is a message whose field 1 is the key. */
function countKeys(reader: Reader, integerKeyMaps: ReadonlySet<number>, work: CostMeter): void {
  let entryEnd = 0;
  let previousKey = '';
  let isKeyNext = false;
  const readTag = reader.tag.bind(reader);
  reader.tag = (): number => {
    const tagStart = reader.pos;
    const tag = readTag();
    isKeyNext = false;
    if ((tag & 7) === WIRE_TYPES.delimited && integerKeyMaps.has(tag >>> 3)) {
      if (tagStart !== entryEnd) previousKey = '';
      const start = reader.pos;
      entryEnd = Math.max(entryEnd, reader.uint32() + reader.pos);
      reader.pos = start;
    }
    isKeyNext = tag >>> 3 === 1 && tagStart < entryEnd;
    return tag;
  };
  const readers = reader as unknown as Record<(typeof KEY_READERS)[number], () => number | string>;
  for (const name of KEY_READERS) {
    const read = readers[name].bind(reader);
    readers[name] = (): number | string => {
      if (!isKeyNext) return read();
      isKeyNext = false;
      const key = read();
      work.spend(numberKeySteps(String(key), previousKey));
      previousKey = String(key);
      return key;
    };
  }
}

function countingReader(type: Type, bytes: Uint8Array, work: CostMeter): Reader {
  work.spend(bytes.length);
  const reader = protobuf().Reader.create(bytes);
  const { maxListFields, integerKeyMaps } = overheadOf(type);
  const messageSteps = STEPS.delimited + maxListFields * STEPS.emptyList;
  const readTag = reader.tag.bind(reader);
  reader.tag = (): number => {
    const tag = readTag();
    const mayOpenMessage = (tag & 7) === WIRE_TYPES.delimited || (tag & 7) === WIRE_TYPES.group;
    work.spend(STEPS.tag + (mayOpenMessage ? messageSteps : 0));
    return tag;
  };
  reader.discardUnknown = false;
  const readRaw = reader.raw.bind(reader);
  reader.raw = (start, end): Uint8Array => {
    work.spend(STEPS.unknown);
    return readRaw(start, end);
  };
  if (integerKeyMaps.size > 0) countKeys(reader, integerKeyMaps, work);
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

function scalarOf(field: Field, value: unknown, work: CostMeter, depth: number): PlainValue {
  const { resolvedType } = field;
  if (resolvedType && 'fieldsArray' in resolvedType)
    return fieldsOf(resolvedType, value as object, work, depth + 1);
  if (resolvedType) return plainValue(resolvedType.valuesById[value as number] ?? value, work);
  if (field.type === 'float') return shortFloat(value as number, work);
  if (!field.type.endsWith('64') || typeof value === 'number') return plainValue(value, work);
  work.spend(STEPS.long);
  return plainLong(value as Long, work);
}

/** protobufjs stores a 64-bit map key as a string of eight bytes. This converts it to decimal. */
function keyOf(field: Field, key: string): string {
  const { MapField } = protobuf();
  if (!(field instanceof MapField) || !field.keyType.endsWith('64')) return key;
  return BigInt[/^[uf]/.test(field.keyType) ? 'asUintN' : 'asIntN'](
    64,
    Buffer.from(key, 'latin1').readBigUInt64LE(),
  ).toString();
}

/** Undefined for an empty list or map. */
function valueOf(field: Field, value: unknown, work: CostMeter, depth: number): PlainValue | undefined {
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

/** Converts the fields that are present in a message, including those that its type does not define. */
function fieldsOf(type: Type, message: object, work: CostMeter, depth: number): PlainValue {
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
  const { $unknowns: unknowns } = message as { $unknowns?: Uint8Array[] };
  return unknowns ? Object.assign(fields, unknownFields(Buffer.concat(unknowns), work, depth)) : fields;
}

function decodeCounting(type: Type, bytes: Uint8Array, work: CostMeter): PlainValue {
  return fieldsOf(type, type.decode(countingReader(type, bytes, work)), work, 0);
}

const PROBE_TYPE = `syntax = "proto3";
  message Probe { repeated uint64 list = 1; map<int32, bool> small = 2; map<int64, bool> large = 3; }`;
/** A packed list, an entry for each map, and an unknown field. */
const PROBE_HEX = '0a0107' + '120408051001' + '1a0408061001' + '2009';
const PROBE_JSON = '{"list":[7],"small":{"5":true},"large":{"6":true},"#4":9}';

/** Checks that the generated decoders still call the wrapped methods. Otherwise they would decode with no limit. */
function hasExpectedInternals(): boolean {
  const type = protobuf().parse(PROBE_TYPE).root.lookupType('Probe');
  const bytes = Buffer.from(PROBE_HEX, 'hex');
  const reader = protobuf().Reader.create(bytes);
  const uncalled = new Set(['tag', 'raw', 'uint64s', 'int32'] as const);
  for (const name of uncalled) {
    const method = reader[name].bind(reader) as (...args: unknown[]) => unknown;
    Reflect.set(reader, name, (...args: unknown[]) => {
      uncalled.delete(name);
      return method(...args);
    });
  }
  reader.discardUnknown = false;
  type.decode(reader);
  return uncalled.size === 0 && JSON.stringify(decodeCounting(type, bytes, new CostMeter())) === PROBE_JSON;
}

const checkedDecode = lazily(() => {
  requireInternals('protobufjs', hasExpectedInternals);
  return decodeCounting;
});

export function decodeProtobuf(type: Type, bytes: Uint8Array, work: CostMeter): PlainValue {
  return checkedDecode()(type, bytes, work);
}
