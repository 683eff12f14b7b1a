// A Sparkplug payload as people read it: each metric with its name, its type and its true value.

import { type PlainValue, plainValue, shortFloat } from './plain-value.js';
import type { Birth } from './sparkplug-births.js';
import { bytesFrom, type RawCell, type RawMetric, type RawPayload } from './sparkplug-wire.js';

const NUMBERS = ['Int8', 'Int16', 'Int32', 'Int64', 'UInt8', 'UInt16', 'UInt32', 'UInt64', 'Float', 'Double'];
const SCALARS = [...NUMBERS, 'Boolean', 'String', 'DateTime'];
const OTHERS = ['Text', 'UUID', 'DataSet', 'Bytes', 'File', 'Template', 'PropertySet', 'PropertySetList'];
/** By their numbers. */
const DATATYPES = ['Unknown', ...SCALARS, ...OTHERS, ...SCALARS.map((name) => `${name}Array`)];

/** Signed numbers travel in unsigned fields. */
function scalarOf(cell: RawCell, type: string): PlainValue {
  const value = cell.int ?? cell.long ?? cell.float ?? cell.double ?? cell.boolean ?? cell.string ?? null;
  const bits = /^Int(\d+)$/.exec(type)?.[1];
  const whole = (cell.int ?? cell.long) as number | string | undefined;
  if (whole === undefined) return value;
  if (type === 'DateTime') return plainValue(new Date(Number(whole))) ?? value;
  return bits === undefined ? value : plainValue(BigInt.asIntN(Number(bits), BigInt(whole)));
}

/** Arrays are packed little-endian; booleans as a count and then bits, and strings each with a closing NUL. */
function arrayOf(bytes: Buffer, type: string): PlainValue[] {
  if (type === 'String') return bytes.toString().split('\0').slice(0, -1);
  if (type === 'Boolean') {
    const length = Math.min(bytes.readUInt32LE(0), 8 * (bytes.length - 4));
    return Array.from({ length }, (_, bit) => ((bytes[4 + (bit >> 3)] ?? 0) & (0x80 >> (bit & 7))) !== 0);
  }
  const size = type === 'Float' ? 4 : Number(/\d+/.exec(type)?.[0] ?? 64) / 8;
  return Array.from({ length: bytes.length / size }, (_, index) => {
    const at = index * size;
    if (type === 'Float') return plainValue(shortFloat(bytes.readFloatLE(at)));
    if (type === 'Double') return plainValue(bytes.readDoubleLE(at));
    return scalarOf(
      { long: plainValue(size === 8 ? bytes.readBigUInt64LE(at) : bytes.readUIntLE(at, size)) },
      type,
    );
  });
}

function valueOf(metric: RawMetric, type: string): PlainValue {
  const { isNull, bytes, table, template } = metric;
  if (isNull) return null;
  if (bytes !== undefined)
    return type.endsWith('Array') ? arrayOf(bytesFrom(bytes), type.slice(0, -'Array'.length)) : bytes;
  if (template)
    return {
      ...template,
      metrics: (template.metrics ?? []).map((inner) => describeMetric(inner, undefined)),
    };
  if (!table) return scalarOf(metric, type);
  const { columns = [], types = [], rows = [] } = table;
  return {
    columns,
    rows: rows.map(({ cells = [] }) =>
      cells.map((cell, index) => scalarOf(cell, DATATYPES[types[index] ?? 0] ?? '')),
    ),
  };
}

function defined(fields: Record<string, PlainValue | undefined>): Record<string, PlainValue> {
  return Object.fromEntries(
    Object.entries(fields).filter((field): field is [string, PlainValue] => field[1] !== undefined),
  );
}

function describeMetric(metric: RawMetric, birth: Birth | undefined): PlainValue {
  const { alias, timestamp, historical } = metric;
  const declared = alias === undefined ? birth?.byName.get(metric.name ?? '') : birth?.byAlias.get(alias);
  const type = DATATYPES[metric.datatype ?? declared?.datatype ?? -1];
  return defined({
    name: metric.name ?? declared?.name,
    alias,
    type,
    value: valueOf(metric, type ?? ''),
    timestamp,
    historical,
  });
}

export function describeSparkplug(
  { timestamp, seq, metrics = [], uuid, body }: RawPayload,
  birth: Birth | undefined,
): PlainValue {
  return defined({
    timestamp,
    seq,
    metrics: metrics.map((metric) => describeMetric(metric, birth)),
    uuid,
    body,
  });
}
