// The forms in which rules read a payload.

import { isUtf8 } from 'node:buffer';
import { measureJson } from '../../payload/json-steps.js';
import type { Work } from '../../payload/work.js';
import { parseJson } from '../../support/json.js';
import { MAX_DEPTH, mayBeJson, readJson } from '../cel/json-reader.js';
import type { Value } from '../cel/values.js';
import { Unfit } from '../evaluation-error.js';

export const MAX_PAYLOAD_SIZE = 1024 * 1024;

/** A payload that is no JSON. A schema must tell it from a JSON string. */
export class Unparsed {
  /** Undefined if it is no text either. */
  constructor(readonly text: string | undefined) {}
}

/** Bytes that are not UTF-8 become U+FFFD. */
export function asText(bytes: Buffer, work: Work): string {
  if (bytes.length > MAX_PAYLOAD_SIZE) throw new Unfit(`the payload is over ${MAX_PAYLOAD_SIZE} bytes`);
  work.spend(bytes.length >> 1);
  const text = bytes.toString();
  return text.startsWith('\uFEFF') ? text.slice(1) : text;
}

export function isFaithful(text: string, bytes: Buffer): boolean {
  return !text.includes('\uFFFD') || isUtf8(bytes);
}

/** For expressions: the parsed JSON, else the text, else the bytes. */
export function asValue(bytes: Buffer, work: Work): Value {
  const text = asText(bytes, work);
  if (!isFaithful(text, bytes)) return bytes;
  const value = readJson(text, work);
  return value === undefined ? text : value;
}

/** For schemas: JavaScript's own objects and numbers, or an Unparsed. */
export function asPlain(bytes: Buffer, work: Work): unknown {
  const text = asText(bytes, work);
  if (!isFaithful(text, bytes)) return new Unparsed(undefined);
  if (!mayBeJson(text)) return new Unparsed(text);
  const { steps, depth } = measureJson(bytes, MAX_DEPTH);
  if (depth > MAX_DEPTH) throw new Unfit(`the payload is nested over ${MAX_DEPTH} deep`);
  work.spend(steps);
  const value = parseJson(text);
  return value === undefined ? new Unparsed(text) : value;
}
