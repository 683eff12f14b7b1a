// Parses Sparkplug B topics, and decodes payloads into their raw protobuf fields. sparkplug.ts interprets those.

import { inflate } from './compression.js';
import { lazily, protobuf } from './libraries.js';
import type { PlainValue } from './plain-value.js';
import { decodeProtobuf } from './protobuf-message.js';
import type { CostMeter } from './cost-meter.js';

/** The six scalar value fields that several messages share, numbered from `first`. */
const SCALARS = (first: number): string =>
  ['uint32 int', 'uint64 long', 'float float', 'double double', 'bool boolean', 'string string']
    .map((field, index) => `optional ${field} = ${first + index};`)
    .join('\n');

/** Metadata and properties are declared as bytes and decoded on demand, since tracking births needs neither. */
const FIELDS = `syntax = "proto2";
message Payload { optional uint64 timestamp = 1; repeated Metric metrics = 2; optional uint64 seq = 3;
  optional string uuid = 4; optional bytes body = 5; }
message Metric { optional string name = 1; optional uint64 alias = 2; optional uint64 timestamp = 3;
  optional uint32 datatype = 4; optional bool historical = 5; optional bool transient = 6; optional bool isNull = 7;
  optional bytes metadata = 8; optional bytes properties = 9; ${SCALARS(10)}
  optional bytes bytes = 16; optional Table table = 17; optional Template template = 18; optional bytes extension = 19; }
message Table { optional uint64 width = 1; repeated string columns = 2; repeated uint32 types = 3; repeated Row rows = 4; }
message Row { repeated Cell cells = 1; }
message Cell { ${SCALARS(1)} optional bytes extension = 7; }
message Template { optional string version = 1; repeated Metric metrics = 2; repeated Parameter parameters = 3;
  optional string templateRef = 4; optional bool isDefinition = 5; }
message Parameter { optional string name = 1; optional uint32 datatype = 2; ${SCALARS(3)} optional bytes extension = 9; }
message Metadata { optional bool isMultiPart = 1; optional string contentType = 2; optional uint64 size = 3;
  optional uint64 seq = 4; optional string fileName = 5; optional string fileType = 6; optional string md5 = 7;
  optional string description = 8; }
message Properties { repeated string keys = 1; repeated Property values = 2; }
message Property { optional uint32 datatype = 1; optional bool isNull = 2; ${SCALARS(3)}
  optional Properties set = 9; optional PropertiesList list = 10; optional bytes extension = 11; }
message PropertiesList { repeated Properties sets = 1; }`;

export type RawCell = Partial<
  Record<'int' | 'long' | 'float' | 'double' | 'boolean' | 'string' | 'extension', PlainValue>
>;

/** Also used for a template's parameters, which have a subset of these fields. */
export interface RawMetric extends RawCell {
  readonly name?: string;
  readonly alias?: number | string;
  readonly timestamp?: number | string;
  readonly datatype?: number;
  readonly historical?: boolean;
  readonly transient?: boolean;
  readonly isNull?: boolean;
  readonly metadata?: string;
  readonly properties?: string;
  readonly bytes?: string;
  readonly table?: { columns?: string[]; types?: number[]; rows?: { cells?: RawCell[] }[] };
  readonly template?: RawTemplate;
}

export interface RawTemplate {
  readonly version?: string;
  readonly metrics?: RawMetric[];
  readonly parameters?: RawMetric[];
  readonly templateRef?: string;
  readonly isDefinition?: boolean;
}

export interface RawProperties {
  readonly keys?: string[];
  readonly values?: (RawCell & {
    datatype?: number;
    isNull?: boolean;
    set?: RawProperties;
    list?: { sets?: RawProperties[] };
  })[];
}

export interface RawPayload {
  readonly timestamp?: number | string;
  readonly metrics?: RawMetric[];
  readonly seq?: number | string;
  readonly uuid?: string;
  readonly body?: string;
}

export interface SparkplugTopic {
  /** Such as NBIRTH or DDATA. */
  readonly type: string;
  /** The node's group and name, including any tenant prefix before `spBv1.0`. */
  readonly node: string;
  readonly device: string | undefined;
}

const TOPIC = /^((?:.*?\/)?spBv1\.0\/[^/]+)\/([ND](?:BIRTH|DEATH|DATA|CMD))\/([^/]+)(?:\/([^/]+))?$/s;

export function sparkplugTopic(topic: string): SparkplugTopic | undefined {
  const [, group, type, node, device] = (topic.includes('spBv1.0/') ? TOPIC.exec(topic) : undefined) ?? [];
  return type === undefined ? undefined : { type, node: `${group ?? ''}/${node ?? ''}`, device };
}

const types = lazily(() => {
  const { root } = protobuf().parse(FIELDS);
  return {
    payload: root.lookupType('Payload'),
    metadata: root.lookupType('Metadata'),
    properties: root.lookupType('Properties'),
  };
});

export function writeSparkplug(payload: RawPayload): Buffer {
  return Buffer.from(types().payload.encode(payload).finish());
}

export function bytesFrom(hex = '0x'): Buffer {
  return Buffer.from(hex.slice(2), 'hex');
}

/** Decodes a payload. If its uuid marks it as compressed, the body is inflated, up to `maxSize` bytes. */
export function readSparkplug(bytes: Buffer, maxSize: number, work: CostMeter): RawPayload {
  const payload = decodeProtobuf(types().payload, bytes, work) as RawPayload;
  if (payload.uuid !== 'SPBV1.0_COMPRESSED') return payload;
  return {
    seq: payload.seq,
    ...(decodeProtobuf(types().payload, inflate(bytesFrom(payload.body), maxSize, work), work) as RawPayload),
  };
}

export function readDetail(kind: 'metadata' | 'properties', hex: string, work: CostMeter): PlainValue {
  return decodeProtobuf(types()[kind], bytesFrom(hex), work);
}

export function isBirth(topic: SparkplugTopic | undefined): boolean {
  return topic?.type.endsWith('BIRTH') ?? false;
}
