// The values of CEL expressions, and how they are compared. An int is a bigint, and a double is a number.

import { UnsignedInt } from '@marcbachmann/cel-js/evaluator';
import type { CostMeter } from '../../payload/cost-meter.js';
import { RuleEvaluationError } from '../evaluation-error.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { item: 2, container: 12, key: 2, indexedKey: 50, identity: 24 };
/** How many characters can be compared for equality in one step. */
export const COMPARED_PER_STEP = 16;
/** With up to this many keys, a linear search is faster than building an index. */
const FEW_KEYS = 8;
/** V8 stores a longer key as a slice of the payload's text, which is slow to compare, so looking it up is charged. */
const SHORT_KEY = 12;

export type Kind =
  | 'null'
  | 'bool'
  | 'int'
  | 'uint'
  | 'double'
  | 'string'
  | 'bytes'
  | 'list'
  | 'map'
  | 'timestamp'
  | 'duration'
  | 'optional'
  | 'type';

export type Numeric = bigint | number | UnsignedInt;
export type List = readonly Value[];
export type Value =
  null | boolean | Numeric | VerbatimNumber | string | Uint8Array | List | CelMap | Time | Optional | Type;

/**
 * A number from a payload that JavaScript would write differently, such as `21.0`. It keeps its original text, so that
 * it is written back unchanged unless it is used in a calculation.
 */
export class VerbatimNumber {
  constructor(
    readonly value: number,
    readonly text: string,
  ) {}
}

export class Time {
  constructor(
    readonly kind: 'timestamp' | 'duration',
    readonly nanos: bigint,
  ) {}
}

export class Optional {
  readonly kind = 'optional';
  constructor(readonly value?: Value) {}
}

export class Type {
  readonly kind = 'type';
  constructor(readonly name: Kind) {}
}

/**
 * Makes a string safe as a key of a `Map`. V8 hashes a string of digits by its numeric value, so a device could choose
 * keys that collide. A prefix prevents that. (`:` is the character after `9`.)
 */
export function hashable(key: string): string {
  return key < ':' ? `\0${key}` : key;
}

/** A CEL map. As in JSON, its keys are strings, and they keep their order. */
export class CelMap {
  readonly kind = 'map';
  private readonly indexes: Map<string, number> | undefined;

  /** Takes ownership of both arrays. A repeated key keeps its first position and its last value. */
  constructor(
    readonly keys: string[],
    readonly values: Value[],
    work: CostMeter,
  ) {
    this.indexes = keys.length > FEW_KEYS ? new Map() : undefined;
    work.spend(keys.length * (this.indexes ? STEPS.indexedKey : STEPS.key));
    let count = 0;
    keys.forEach((key, position) => {
      let index = this.indexOfKey(key, work);
      if (index === -1 || index >= count) {
        keys[(index = count++)] = key;
        this.indexes?.set(hashable(key), index);
      }
      values[index] = values[position] ?? null;
    });
    if (count < keys.length) keys.length = values.length = count;
  }

  get(key: string, work: CostMeter): Value | undefined {
    const index = this.indexOfKey(key, work);
    return index === -1 ? undefined : this.values[index];
  }

  private indexOfKey(key: string, work: CostMeter): number {
    if (key.length > SHORT_KEY) work.spend(key.length >> 1);
    return this.indexes ? (this.indexes.get(hashable(key)) ?? -1) : this.keys.indexOf(key);
  }
}

/**
 * Throws an error without a stack trace. A loop can fail and go on in every iteration, and capturing the stack, which
 * is never shown, is most of an error's cost.
 */
export function fail(message: string): never {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  const error = new RuleEvaluationError(message);
  Error.stackTraceLimit = stackTraceLimit;
  throw error;
}

export const isList = Array.isArray as (value: unknown) => value is List;

export function kindOf(value: Value): Kind {
  if (typeof value === 'number') return 'double';
  if (typeof value === 'string') return 'string';
  if (typeof value === 'bigint') return 'int';
  if (typeof value === 'boolean') return 'bool';
  if (value === null) return 'null';
  if (isList(value)) return 'list';
  if ('kind' in value) return value.kind;
  return value instanceof VerbatimNumber ? 'double' : value instanceof UnsignedInt ? 'uint' : 'bytes';
}

export function isNumeric(kind: string): boolean {
  return kind === 'double' || kind === 'int' || kind === 'uint';
}

/** Returns undefined if the value is not a number. */
export function numberOf(value: Value): number | bigint | undefined {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  return value instanceof VerbatimNumber || value instanceof UnsignedInt ? value.value : undefined;
}

/**
 * Converts a value to a map key, so that `1`, `1.0` and `'1'` are the same key. Returns undefined if it cannot be one.
 */
export function keyOf(value: Value): string | undefined {
  if (typeof value === 'string') return value;
  if (typeof value === 'boolean' || value === null) return String(value);
  return numberOf(value)?.toString();
}

export function lengthOf(value: unknown): number {
  return typeof value === 'string' || value instanceof Uint8Array ? value.length : 0;
}

export function bufferOf(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

function objectsEqual(left: Value, right: Value, work: CostMeter): boolean {
  work.spend(STEPS.container);
  const same = (item: Value, counterpart: Value | undefined): boolean => {
    work.spend(STEPS.item);
    return counterpart !== undefined && equals(item, counterpart, work);
  };
  if (isList(left))
    return (
      isList(right) &&
      left.length === right.length &&
      left.every((item, position) => same(item, right[position]))
    );
  if (left instanceof CelMap && right instanceof CelMap)
    return (
      left.keys.length === right.keys.length &&
      left.keys.every((key, position) => {
        work.spend(STEPS.container);
        return same(left.values[position] ?? null, right.get(key, work));
      })
    );
  if (left instanceof Optional && right instanceof Optional)
    return left.value === undefined ? right.value === undefined : same(left.value, right.value);
  if (left instanceof Type) return right instanceof Type && left.name === right.name;
  return kindOf(left) === kindOf(right) && compare(left, right, work) === 0;
}

export function equals(left: Value, right: Value, work: CostMeter): boolean {
  if (typeof left === 'string') {
    if (typeof right !== 'string' || left.length !== right.length) return false;
    if (left.length > COMPARED_PER_STEP) work.spend(Math.floor(left.length / COMPARED_PER_STEP));
    return left === right;
  }
  if (left === right) return true;
  const number = numberOf(left);
  if (number === undefined)
    return typeof left === 'object' && left !== null && objectsEqual(left, right, work);
  const rightNumber = numberOf(right);
  // Unlike `===`, these operators compare a bigint with a number by value.
  return rightNumber !== undefined && number <= rightNumber && number >= rightNumber;
}

function order<Operand extends number | bigint | string>(left: Operand, right: Operand): number {
  return left < right ? -1 : left > right ? 1 : left >= right ? 0 : NaN;
}

/** Returns a negative number if `left` comes first, 0 if they are equal, and NaN if either is NaN. */
export function compare(left: Value, right: Value, work: CostMeter): number {
  const number = numberOf(left);
  const rightNumber = numberOf(right);
  if (number !== undefined && rightNumber !== undefined) return order(number, rightNumber);
  work.spend(Math.min(lengthOf(left), lengthOf(right)));
  if (typeof left === 'string' && typeof right === 'string') return order(left, right);
  if (typeof left === 'boolean' && typeof right === 'boolean') return Number(left) - Number(right);
  if (left instanceof Time && right instanceof Time && left.kind === right.kind)
    return order(left.nanos, right.nanos);
  if (!(left instanceof Uint8Array && right instanceof Uint8Array))
    return fail(`${kindOf(left)} and ${kindOf(right)} cannot be compared`);
  work.spend(STEPS.container);
  return Buffer.compare(left, right);
}

function identityText(value: Value, work: CostMeter): string {
  if (typeof value === 'string') return value;
  if (isList(value)) return value.map((item) => identityOf(item, work)).join();
  if (value instanceof CelMap) {
    const pairs = value.keys.map((key, position) => identityOf([key, value.values[position] ?? null], work));
    return pairs.sort((left, right) => compare(left, right, work)).join();
  }
  if (value instanceof Uint8Array) return bufferOf(value).toString('latin1');
  if (value instanceof Optional) return value.value === undefined ? '' : identityOf(value.value, work);
  if (value instanceof Time) return String(value.nanos);
  if (value instanceof Type) return value.name;
  const isRounded = typeof value === 'number' && Number.isInteger(value) && !Number.isSafeInteger(value);
  return (isRounded ? String(BigInt(value)) : keyOf(value)) ?? '';
}

/** Returns a string that two values share exactly if they are equal, for use in a `Set`. */
export function identityOf(value: Value, work: CostMeter): string {
  const kind = kindOf(value);
  const text = identityText(value, work);
  work.spend(STEPS.identity + text.length);
  return `${isNumeric(kind) ? '#' : kind}${text.length}:${text}`;
}
