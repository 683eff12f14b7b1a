// Reads and edits MQTT 5 property blocks. Gates must see exactly what was sent, and rewrites must preserve it.
// mqtt-packet cannot do that: it reorders user properties, loses values, and does not report byte offsets.

import { isDeepStrictEqual } from 'node:util';
import { MAX_REMAINING_LENGTH, WireError } from './frame.js';
import {
  type Property,
  PROPERTY_BY_ID,
  PROPERTY_BY_NAME,
  PROPERTY_SIZES,
  type PropertyKind,
  type PropertyScope,
  TOPIC_ALIAS,
} from './property-table.js';
import { Reader } from './reader.js';
import { checkedTopicName, checkTopicName } from './topic-name.js';
import { binary, checkedBoolean, checkedInteger, text, unsigned, varint } from './writer.js';

type Values = Record<string, unknown>;

interface EncodedProperty {
  readonly property: Property;
  /** The name of a user property. */
  readonly key: string | undefined;
  readonly value: unknown;
  readonly start: number;
  readonly end: number;
}

export const NO_ALIAS = -1;

/** A decoded property takes many times the memory of its few bytes on the wire. */
const MAX_PROPERTIES = 10_000;
const FIELD = 'properties';

function nextProperty(reader: Reader, count: number): Property {
  if (count >= MAX_PROPERTIES) throw new WireError(`it has more than ${MAX_PROPERTIES} properties`);
  const id = reader.uint8(FIELD);
  const property = PROPERTY_BY_ID[id];
  if (property === undefined) throw new WireError(`it has the unknown property 0x${id.toString(16)}`);
  return property;
}

/** Checks a property block without decoding it. Returns its Topic Alias, or NO_ALIAS. */
export function scanProperties(reader: Reader, isFromClient = true): number {
  let alias = NO_ALIAS;
  for (let count = 0; !reader.done; count++) {
    const { id, kind } = nextProperty(reader, count);
    if (id === TOPIC_ALIAS) {
      if (alias !== NO_ALIAS) throw new WireError('it has more than one Topic Alias');
      alias = reader.uint16(FIELD);
    } else if (kind === 'varint') {
      reader.varint(FIELD);
    } else {
      const start = reader.skip(PROPERTY_SIZES[kind] ?? reader.uint16(FIELD), FIELD);
      if (kind === 'pair') reader.skip(reader.uint16(FIELD), FIELD);
      if (kind === 'topic')
        checkTopicName(reader.buffer, start, reader.offset, isFromClient, 'response topic');
    }
  }
  return alias;
}

/** Whether a block that has passed `scanProperties` has a Response Topic. */
export function hasResponseTopic(reader: Reader): boolean {
  while (!reader.done) {
    const { kind } = nextProperty(reader, 0);
    if (kind === 'topic') return true;
    if (kind === 'varint') reader.varint(FIELD);
    else reader.skip(PROPERTY_SIZES[kind] ?? reader.uint16(FIELD), FIELD);
    if (kind === 'pair') reader.skip(reader.uint16(FIELD), FIELD);
  }
  return false;
}

function readValue(reader: Reader, kind: PropertyKind): unknown {
  switch (kind) {
    case 'boolean':
      return reader.uint8(FIELD) !== 0;
    case 'binary':
      return Buffer.from(reader.binary(FIELD));
    case 'text':
    case 'topic':
    case 'pair':
      return reader.string(FIELD);
    default:
      return reader[kind](FIELD);
  }
}

function readEntries(block: Buffer): EncodedProperty[] {
  const entries: EncodedProperty[] = [];
  for (const reader = new Reader(block); !reader.done;) {
    const start = reader.offset;
    const property = nextProperty(reader, entries.length);
    const key = property.kind === 'pair' ? reader.string(FIELD) : undefined;
    const value = readValue(reader, property.kind);
    entries.push({ property, key, value, start, end: reader.offset });
  }
  return entries;
}

function append(values: Values, name: string, value: unknown): void {
  const earlier = values[name];
  if (Array.isArray(earlier)) earlier.push(value);
  else values[name] = earlier === undefined ? value : [earlier, value];
}

function valuesOf(entries: readonly EncodedProperty[]): Values {
  const values: Values = {};
  for (const { property, key, value } of entries) {
    // The object has no prototype, because a device chooses these names.
    if (key !== undefined) append((values.userProperties ??= Object.create(null)) as Values, key, value);
    else if (property.kind === 'varint') append(values, property.name, value);
    else if (property.id !== TOPIC_ALIAS) values[property.name] = value;
  }
  return values;
}

/** Decodes a block. The Topic Alias is left out: it belongs to the connection, not to the message. */
export function readProperties(block: Buffer): Values {
  return block.length === 0 ? {} : valuesOf(readEntries(block));
}

/** Returns the block without its Topic Alias. */
export function withoutAlias(block: Buffer): Buffer {
  const kept = readEntries(block).filter(({ property }) => property.id !== TOPIC_ALIAS);
  return Buffer.concat(kept.map(({ start, end }) => block.subarray(start, end)));
}

function writeValue({ name, kind, isNeverZero }: Property, value: unknown, previous: unknown): Buffer {
  const what = `property ${name}`;
  if (value === 0 && isNeverZero) throw new WireError(`its ${what} is 0`);
  switch (kind) {
    case 'boolean':
      return Buffer.of(Number(checkedBoolean(value, what)));
    case 'varint':
      return varint(checkedInteger(value, MAX_REMAINING_LENGTH, what));
    case 'binary':
      return binary(value, what);
    case 'topic':
      return text(checkedTopicName(value, typeof previous === 'string' ? previous : '', what), what);
    case 'text':
    case 'pair':
      return text(value, what);
    default:
      return unsigned(value, PROPERTY_SIZES[kind] ?? 1, what);
  }
}

function writeEntries(
  property: Property,
  key: string | undefined,
  value: unknown,
  previous?: unknown,
): Buffer[] {
  if (value === undefined) return [];
  const mayRepeat = property.kind === 'pair' || property.kind === 'varint';
  const values: unknown[] = mayRepeat && Array.isArray(value) ? value : [value];
  const head = [Buffer.of(property.id), ...(key === undefined ? [] : [text(key, 'user property name')])];
  return values.flatMap((item) => [...head, writeValue(property, item, previous)]);
}

function asValues(value: unknown, what: string): Values {
  if (value === undefined) return {};
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value as Values;
  throw new WireError(`its ${what} are not an object`);
}

function ownValue(values: Values, name: string): unknown {
  return Object.hasOwn(values, name) ? values[name] : undefined;
}

/**
 * Compares arrays and Buffers by content. Two objects of user properties differ here, and are compared by name
 * later.
 */
function isSame(before: unknown, after: unknown): boolean {
  return (
    before === after ||
    ((Array.isArray(before) || Buffer.isBuffer(before)) && isDeepStrictEqual(before, after))
  );
}

function changedNames(before: Values, after: Values): Set<string> {
  const changed = new Set<string>();
  for (const name in before) if (!isSame(before[name], ownValue(after, name))) changed.add(name);
  for (const name in after) if (!Object.hasOwn(before, name) && after[name] !== undefined) changed.add(name);
  return changed;
}

/**
 * Encodes `edited`, which is a modified result of `readProperties(block)`. Unchanged properties keep their bytes
 * and their order, and changed ones are appended. Returns `block` itself if nothing changed.
 */
export function editProperties(block: Buffer, edited: unknown, scope: PropertyScope): Buffer {
  const after = asValues(edited, FIELD);
  if (block.length === 0 && Object.keys(after).length === 0) return block;

  const entries = readEntries(block);
  const before = valuesOf(entries);
  const pairs = asValues(after.userProperties, 'user properties');
  const changedKeys = changedNames(asValues(before.userProperties, 'user properties'), pairs);
  const changed = changedNames(before, after);
  if (changedKeys.size === 0) changed.delete('userProperties');
  if (changed.size === 0) return block;

  const parts = entries
    .filter(({ property, key }) => (key === undefined ? !changed.has(property.name) : !changedKeys.has(key)))
    .map(({ start, end }) => block.subarray(start, end));
  const added = [...changed].flatMap((name) => {
    const property = PROPERTY_BY_NAME.get(name);
    if (property?.kind !== 'pair' && after[name] === undefined) return [];
    if (!property?.scopes.includes(scope)) throw new WireError(`a ${scope} cannot have the property ${name}`);
    if (property.kind !== 'pair') return writeEntries(property, undefined, after[name], before[name]);
    return [...changedKeys].flatMap((key) => writeEntries(property, key, ownValue(pairs, key)));
  });
  return Buffer.concat([...parts, ...added]);
}
