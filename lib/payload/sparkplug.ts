// Converts a raw Sparkplug payload to a readable form, in which each metric has its name, datatype and typed value.

import {
  plainMap,
  type PlainValue,
  plainValue,
  REPEATED_CHARACTER_STEPS,
  shortFloat,
} from './plain-value.js';
import type { Birth, Declared, Scope } from './sparkplug-births.js';
import {
  bytesFrom,
  type RawCell,
  type RawMetric,
  type RawPayload,
  type RawProperties,
  type RawTemplate,
  readDetail,
} from './sparkplug-wire.js';
import { MAX_STEPS, type CostMeter } from './cost-meter.js';

const NUMBERS = ['Int8', 'Int16', 'Int32', 'Int64', 'UInt8', 'UInt16', 'UInt32', 'UInt64', 'Float', 'Double'];
const SCALARS = [...NUMBERS, 'Boolean', 'String', 'DateTime'];
const OTHERS = ['Text', 'UUID', 'DataSet', 'Bytes', 'File', 'Template', 'PropertySet', 'PropertySetList'];
/** Indexed by Sparkplug's datatype number. */
const DATATYPES = ['Unknown', ...SCALARS, ...OTHERS, ...SCALARS.map((name) => `${name}Array`)];
const STEPS = { metric: 100, scalar: 30, item: 16, detailDigit: 4, error: 1000 };
/**
 * After this many steps, metadata and properties stay in hex, so that a large birth's values can still be decoded.
 */
const DETAIL_STEPS = 0.75 * MAX_STEPS;

/** Converts a scalar to its datatype. Sparkplug sends signed integers in unsigned fields, as two's complement. */
function scalarOf(cell: RawCell, type: string, work: CostMeter): PlainValue {
  work.spend(STEPS.scalar);
  const value =
    cell.int ??
    cell.long ??
    cell.float ??
    cell.double ??
    cell.boolean ??
    cell.string ??
    cell.extension ??
    null;
  const bits = /^Int(\d+)$/.exec(type)?.[1];
  const integer = (cell.int ?? cell.long) as number | string | undefined;
  if (integer === undefined) return value;
  if (type === 'DateTime') return plainValue(new Date(Number(integer)), work) ?? value;
  return bits === undefined ? value : plainValue(BigInt.asIntN(Number(bits), BigInt(integer)), work);
}

/**
 * Unpacks an array, or returns undefined if the bytes do not fit the type. Numbers are little-endian, booleans are
 * a count followed by bits, and strings are NUL-terminated.
 */
function arrayOf(bytes: Buffer, type: string, work: CostMeter): PlainValue[] | undefined {
  if (type === 'String') {
    const texts = bytes.toString().split('\0');
    if (texts.at(-1) === '') texts.pop();
    work.spend(texts.length * STEPS.item);
    return texts;
  }
  if (type === 'Boolean') {
    const length = bytes.length < 4 ? 0 : bytes.readUInt32LE(0);
    if (length > 8 * (bytes.length - 4)) return undefined;
    work.spend(length * STEPS.item);
    return Array.from({ length }, (_, bit) => ((bytes[4 + (bit >> 3)] ?? 0) & (0x80 >> (bit & 7))) !== 0);
  }
  const size = type === 'Float' ? 4 : Number(/\d+/.exec(type)?.[0] ?? 64) / 8;
  if (bytes.length % size !== 0) return undefined;
  work.spend((bytes.length / size) * STEPS.item);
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

function propertiesOf({ keys = [], values = [] }: RawProperties, work: CostMeter): PlainValue {
  const entries = keys.map((key, index): [string, PlainValue] => {
    const property = values[index];
    if (!property || property.isNull) return [key, null];
    const { set, list, datatype = 0 } = property;
    if (list) return [key, (list.sets ?? []).map((item) => propertiesOf(item, work))];
    return [key, set ? propertiesOf(set, work) : scalarOf(property, DATATYPES[datatype] ?? '', work)];
  });
  return plainMap(entries, work);
}

function tableOf(
  { columns = [], types = [], rows = [] }: NonNullable<RawMetric['table']>,
  work: CostMeter,
): PlainValue {
  return {
    columns,
    rows: rows.map(({ cells = [] }) =>
      cells.map((cell, index) => scalarOf(cell, DATATYPES[types[index] ?? 0] ?? '', work)),
    ),
  };
}

/** Builds the output from the fields that are defined, plus any unknown (`#N`) fields of `raw`. */
function toOutput(fields: Record<string, PlainValue | undefined>, raw: object): PlainValue {
  const kept: Record<string, PlainValue> = {};
  for (const name in fields) if (fields[name] !== undefined) kept[name] = fields[name];
  for (const name in raw) if (name.startsWith('#')) kept[name] = (raw as typeof kept)[name] ?? null;
  return kept;
}

function declarationOf({ name, alias }: RawMetric, scope: Scope | undefined): Declared | undefined {
  const aliased = alias === undefined ? undefined : scope?.byAlias.get(alias);
  return aliased ?? (name === undefined ? undefined : scope?.byName.get(name));
}

/** Describes the metrics of one payload. */
class Describer {
  /** A cache of decoded details by their hex, since most metrics in a birth have the same few properties. */
  private readonly details = {
    metadata: new Map<string, PlainValue>(),
    properties: new Map<string, PlainValue>(),
  };

  constructor(
    /** The node's birth, which defines the templates for the node and for its devices. */
    private readonly definitions: Scope | undefined,
    private readonly work: CostMeter,
  ) {}

  /** `fallback` is the template definition, used for what `scope` does not declare. */
  metric(metric: RawMetric, scope: Scope | undefined, fallback?: Scope): PlainValue {
    const { alias, timestamp, historical, transient } = metric;
    const declared = declarationOf(metric, scope);
    const name = metric.name ?? declared?.name;
    const defined = name === undefined ? undefined : fallback?.byName.get(name);
    const type = DATATYPES[metric.datatype ?? declared?.datatype ?? defined?.datatype ?? -1];
    // Charge for a name that comes from the birth, since a short alias can repeat a long name any number of times.
    const aliasedNameLength = metric.name === undefined ? (name?.length ?? 0) : 0;
    this.work.spend(STEPS.metric + aliasedNameLength * REPEATED_CHARACTER_STEPS);
    const value = this.value(metric, type ?? '', declared?.template ?? defined?.template);
    const properties = this.detail('properties', metric);
    const metadata = this.detail('metadata', metric);
    return toOutput(
      { name, alias, type, value, timestamp, historical, transient, properties, metadata },
      metric,
    );
  }

  private value(metric: RawMetric, type: string, declared: Declared['template']): PlainValue {
    const { isNull, bytes, table, template } = metric;
    if (isNull) return null;
    if (template) return this.template(template, declared);
    if (table) return tableOf(table, this.work);
    if (bytes === undefined) return scalarOf(metric, type, this.work);
    if (!type.endsWith('Array')) return bytes;
    return arrayOf(bytesFrom(bytes), type.slice(0, -'Array'.length), this.work) ?? bytes;
  }

  private template(raw: RawTemplate, declared: Declared['template']): PlainValue {
    const { version, templateRef, isDefinition, metrics = [], parameters } = raw;
    const ref = templateRef ?? declared?.ref;
    const defined = ref === undefined ? undefined : this.definitions?.byName.get(ref)?.template;
    return toOutput(
      {
        metrics: metrics.map((item) => this.metric(item, declared?.metrics, defined?.metrics)),
        parameters: parameters?.map((item) => this.metric(item, declared?.parameters, defined?.parameters)),
        templateRef,
        version,
        isDefinition,
      },
      raw,
    );
  }

  private detail(kind: 'metadata' | 'properties', metric: RawMetric): PlainValue | undefined {
    const { work } = this;
    const hex = metric[kind];
    if (hex === undefined || work.steps > DETAIL_STEPS) return hex;
    work.spend(hex.length * STEPS.detailDigit);
    let value = this.details[kind].get(hex);
    if (value !== undefined) return value;
    try {
      const raw = readDetail(kind, hex, work);
      value = kind === 'metadata' ? raw : propertiesOf(raw as RawProperties, work);
    } catch {
      // Malformed details must not hide the metric's value. If the error was the step limit, this throws it again.
      work.spend(STEPS.error);
      value = hex;
    }
    this.details[kind].set(hex, value);
    return value;
  }
}

/** `births` holds the sender's own birth and its node's. If the sender is a node, they are the same. */
export function describeSparkplug(
  payload: RawPayload,
  births: { own: Birth | undefined; node: Birth | undefined } | undefined,
  work: CostMeter,
): PlainValue {
  const { timestamp, seq, metrics = [], uuid, body } = payload;
  const describer = new Describer(births?.node, work);
  return toOutput(
    { timestamp, seq, metrics: metrics.map((item) => describer.metric(item, births?.own)), uuid, body },
    payload,
  );
}
