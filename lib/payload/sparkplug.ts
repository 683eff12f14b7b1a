// A Sparkplug payload as people read it: each metric with its name, its type and its true value.

import { type PlainValue, plainValue, REPEATED_CHARACTER_STEPS, shortFloat } from './plain-value.js';
import type { Birth } from './sparkplug-births.js';
import { bytesFrom, type RawCell, type RawMetric, type RawPayload } from './sparkplug-wire.js';
import type { Work } from './work.js';

const NUMBERS = ['Int8', 'Int16', 'Int32', 'Int64', 'UInt8', 'UInt16', 'UInt32', 'UInt64', 'Float', 'Double'];
const SCALARS = [...NUMBERS, 'Boolean', 'String', 'DateTime'];
const OTHERS = ['Text', 'UUID', 'DataSet', 'Bytes', 'File', 'Template', 'PropertySet', 'PropertySetList'];
/** By their numbers. */
const DATATYPES = ['Unknown', ...SCALARS, ...OTHERS, ...SCALARS.map((name) => `${name}Array`)];
const STEPS = { metric: 100, scalar: 30, item: 16 };

/** Signed numbers travel in unsigned fields. */
function scalarOf(cell: RawCell, type: string, work: Work): PlainValue {
  work.spend(STEPS.scalar);
  const value = cell.int ?? cell.long ?? cell.float ?? cell.double ?? cell.boolean ?? cell.string ?? null;
  const bits = /^Int(\d+)$/.exec(type)?.[1];
  const whole = (cell.int ?? cell.long) as number | string | undefined;
  if (whole === undefined) return value;
  if (type === 'DateTime') return plainValue(new Date(Number(whole)), work) ?? value;
  return bits === undefined ? value : plainValue(BigInt.asIntN(Number(bits), BigInt(whole)), work);
}

/** Arrays are packed little-endian; booleans as a count and then bits, and strings each with a closing NUL. */
function arrayOf(bytes: Buffer, type: string, work: Work): PlainValue[] {
  if (type === 'String') {
    const texts = bytes.toString().split('\0').slice(0, -1);
    work.spend(texts.length * STEPS.item);
    return texts;
  }
  if (type === 'Boolean') {
    const length = Math.min(bytes.readUInt32LE(0), 8 * (bytes.length - 4));
    work.spend(Math.max(length, 0) * STEPS.item);
    return Array.from({ length }, (_, bit) => ((bytes[4 + (bit >> 3)] ?? 0) & (0x80 >> (bit & 7))) !== 0);
  }
  const size = type === 'Float' ? 4 : Number(/\d+/.exec(type)?.[0] ?? 64) / 8;
  work.spend(Math.floor(bytes.length / size) * STEPS.item);
  return Array.from({ length: bytes.length / size }, (_, index) => {
    const at = index * size;
    if (type === 'Float') return shortFloat(bytes.readFloatLE(at), work);
    if (type === 'Double') return plainValue(bytes.readDoubleLE(at), work);
    return scalarOf(
      { long: plainValue(size === 8 ? bytes.readBigUInt64LE(at) : bytes.readUIntLE(at, size), work) },
      type,
      work,
    );
  });
}

function valueOf(metric: RawMetric, type: string, work: Work): PlainValue {
  const { isNull, bytes, table, template } = metric;
  if (isNull) return null;
  if (bytes !== undefined)
    return type.endsWith('Array') ? arrayOf(bytesFrom(bytes), type.slice(0, -'Array'.length), work) : bytes;
  if (template)
    return {
      ...template,
      metrics: (template.metrics ?? []).map((inner) => describeMetric(inner, undefined, work)),
    };
  if (!table) return scalarOf(metric, type, work);
  const { columns = [], types = [], rows = [] } = table;
  return {
    columns,
    rows: rows.map(({ cells = [] }) =>
      cells.map((cell, index) => scalarOf(cell, DATATYPES[types[index] ?? 0] ?? '', work)),
    ),
  };
}

function defined(fields: Record<string, PlainValue | undefined>): Record<string, PlainValue> {
  const kept: Record<string, PlainValue> = {};
  for (const name in fields) if (fields[name] !== undefined) kept[name] = fields[name];
  return kept;
}

function describeMetric(metric: RawMetric, birth: Birth | undefined, work: Work): PlainValue {
  const { alias, timestamp, historical } = metric;
  const declared = alias === undefined ? birth?.byName.get(metric.name ?? '') : birth?.byAlias.get(alias);
  const type = DATATYPES[metric.datatype ?? declared?.datatype ?? -1];
  // A short alias can stand for a long name any number of times.
  const borrowed = metric.name === undefined ? (declared?.name.length ?? 0) : 0;
  work.spend(STEPS.metric + borrowed * REPEATED_CHARACTER_STEPS);
  return defined({
    name: metric.name ?? declared?.name,
    alias,
    type,
    value: valueOf(metric, type ?? '', work),
    timestamp,
    historical,
  });
}

export function describeSparkplug(
  { timestamp, seq, metrics = [], uuid, body }: RawPayload,
  birth: Birth | undefined,
  work: Work,
): PlainValue {
  return defined({
    timestamp,
    seq,
    metrics: metrics.map((metric) => describeMetric(metric, birth, work)),
    uuid,
    body,
  });
}
