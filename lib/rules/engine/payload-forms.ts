// The three forms in which rules read a payload: as text, as a CEL value, and as plain JavaScript for schemas.

import { isUtf8 } from 'node:buffer';
import { measureJson } from '../../payload/json-steps.js';
import type { CostMeter } from '../../payload/cost-meter.js';
import { parseJson } from '../../support/json.js';
import { MAX_DEPTH, mayBeJson, readJson } from '../cel/json-reader.js';
import type { Value } from '../cel/values.js';
import { RuleEvaluationError } from '../evaluation-error.js';

export const MAX_PAYLOAD_SIZE = 1024 * 1024;

/** A payload that is not JSON. It is wrapped so that a schema can tell it from a JSON string. */
export class NonJsonPayload {
  /** `text` is undefined if the payload is not valid UTF-8 either. */
  constructor(readonly text: string | undefined) {}
}

/** Decodes the payload and drops a byte-order mark. Bytes that are not UTF-8 become U+FFFD. */
export function asText(bytes: Buffer, work: CostMeter): string {
  if (bytes.length > MAX_PAYLOAD_SIZE)
    throw new RuleEvaluationError(`the payload is over ${MAX_PAYLOAD_SIZE} bytes`);
  work.spend(bytes.length >> 1);
  const text = bytes.toString();
  return text.startsWith('\uFEFF') ? text.slice(1) : text;
}

/** Whether decoding `bytes` to `text` lost nothing. */
export function isLossless(text: string, bytes: Buffer): boolean {
  return !text.includes('\uFFFD') || isUtf8(bytes);
}

/** For expressions: the parsed JSON if the payload is JSON, its text if it is UTF-8, and otherwise its bytes. */
export function asValue(bytes: Buffer, work: CostMeter): Value {
  const text = asText(bytes, work);
  if (!isLossless(text, bytes)) return bytes;
  const value = readJson(text, work);
  return value === undefined ? text : value;
}

/** For schemas: the result of `JSON.parse`, or a `NonJsonPayload`. */
export function asPlain(bytes: Buffer, work: CostMeter): unknown {
  const text = asText(bytes, work);
  if (!isLossless(text, bytes)) return new NonJsonPayload(undefined);
  if (!mayBeJson(text)) return new NonJsonPayload(text);
  const { steps, depth } = measureJson(bytes, MAX_DEPTH);
  if (depth > MAX_DEPTH) throw new RuleEvaluationError(`the payload is nested over ${MAX_DEPTH} deep`);
  work.spend(steps);
  const value = parseJson(text);
  return value === undefined ? new NonJsonPayload(text) : value;
}
