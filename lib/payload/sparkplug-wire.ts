// Sparkplug B's topics, and the fields of its payloads by their numbers.

import type { Type } from 'protobufjs';
import { inflate } from './compression.js';
import { protobuf } from './libraries.js';
import type { PlainValue } from './plain-value.js';
import { decodeProtobuf } from './protobuf-message.js';
import type { Work } from './work.js';

const SCALARS = (first: number): string =>
  ['uint32 int', 'uint64 long', 'float float', 'double double', 'bool boolean', 'string string']
    .map((field, index) => `optional ${field} = ${first + index};`)
    .join('\n');

const FIELDS = `syntax = "proto2";
message Payload { optional uint64 timestamp = 1; repeated Metric metrics = 2; optional uint64 seq = 3;
  optional string uuid = 4; optional bytes body = 5; }
message Metric { optional string name = 1; optional uint64 alias = 2; optional uint64 timestamp = 3;
  optional uint32 datatype = 4; optional bool historical = 5; optional bool isNull = 7; ${SCALARS(10)}
  optional bytes bytes = 16; optional Table table = 17; optional Template template = 18; }
message Table { repeated string columns = 2; repeated uint32 types = 3; repeated Row rows = 4; }
message Row { repeated Cell cells = 1; }
message Cell { ${SCALARS(1)} }
message Template { repeated Metric metrics = 2; optional string templateRef = 4; }`;

export type RawCell = Partial<Record<'int' | 'long' | 'float' | 'double' | 'boolean' | 'string', PlainValue>>;

export interface RawMetric extends RawCell {
  readonly name?: string;
  readonly alias?: number | string;
  readonly timestamp?: number | string;
  readonly datatype?: number;
  readonly historical?: boolean;
  readonly isNull?: boolean;
  readonly bytes?: string;
  readonly table?: { columns?: string[]; types?: number[]; rows?: { cells?: RawCell[] }[] };
  readonly template?: { metrics?: RawMetric[]; templateRef?: string };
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
  /** The node's group and name, behind any tenant's prefix. */
  readonly node: string;
  readonly device: string | undefined;
}

const TOPIC = /^((?:.*?\/)?spBv1\.0\/[^/]+)\/([ND](?:BIRTH|DEATH|DATA|CMD))\/([^/]+)(?:\/([^/]+))?$/s;

export function sparkplugTopic(topic: string): SparkplugTopic | undefined {
  const [, group, type, node, device] = (topic.includes('spBv1.0/') ? TOPIC.exec(topic) : undefined) ?? [];
  return type === undefined ? undefined : { type, node: `${group ?? ''}/${node ?? ''}`, device };
}

let parsed: Type | undefined;

function payloadType(): Type {
  return (parsed ??= protobuf().parse(FIELDS).root.lookupType('Payload'));
}

export function writeSparkplug(payload: RawPayload): Buffer {
  return Buffer.from(payloadType().encode(payload).finish());
}

export function bytesFrom(hex = '0x'): Buffer {
  return Buffer.from(hex.slice(2), 'hex');
}

/** Undoes the compression that a payload may mark by its uuid, up to `maxSize` bytes. */
export function readSparkplug(bytes: Buffer, maxSize: number, work: Work): RawPayload {
  const payload = decodeProtobuf(payloadType(), bytes, work) as RawPayload;
  if (payload.uuid !== 'SPBV1.0_COMPRESSED') return payload;
  return {
    seq: payload.seq,
    ...(decodeProtobuf(payloadType(), inflate(bytesFrom(payload.body), maxSize, work), work) as RawPayload),
  };
}

export function isBirth(place: SparkplugTopic | undefined): boolean {
  return place?.type.endsWith('BIRTH') ?? false;
}
