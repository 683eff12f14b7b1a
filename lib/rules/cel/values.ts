// What an expression can hold, and how two values compare.

import { UnsignedInt } from '@marcbachmann/cel-js/evaluator';
import type { Work } from '../../payload/work.js';
import { Unfit } from '../evaluation-error.js';

const STEPS = { item: 2, container: 12, key: 2, indexedKey: 50, identity: 24 };
export const COMPARED_PER_STEP = 16;
/** Up to so many keys, looking at each is quicker than an index. */
const FEW_KEYS = 8;
/** A longer key is a slice of its payload's text, and slow to compare. */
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
  null | boolean | Numeric | Spelt | string | Uint8Array | List | CelMap | Time | Optional | Type;

/** A payload's number that would be written otherwise, such as `21.0`. It keeps its text until it is computed with. */
export class Spelt {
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

/** V8 hashes text that is all digits by its value, so a device could make such keys collide. */
export function hashable(key: string): string {
  return key < ':' ? `\0${key}` : key;
}

/** Its keys are text, as JSON's are, and keep their order. */
export class CelMap {
  readonly kind = 'map';
  private readonly places: Map<string, number> | undefined;

  /** Takes the lists for its own. A repeated key keeps its first place and its last value. */
  constructor(
    readonly keys: string[],
    readonly values: Value[],
    work: Work,
  ) {
    this.places = keys.length > FEW_KEYS ? new Map() : undefined;
    work.spend(keys.length * (this.places ? STEPS.indexedKey : STEPS.key));
    let count = 0;
    keys.forEach((key, at) => {
      let place = this.placeOf(key, work);
      if (place === -1 || place >= count) {
        keys[(place = count++)] = key;
        this.places?.set(hashable(key), place);
      }
      values[place] = values[at] ?? null;
    });
    if (count < keys.length) keys.length = values.length = count;
  }

  get(key: string, work: Work): Value | undefined {
    const place = this.placeOf(key, work);
    return place === -1 ? undefined : this.values[place];
  }

  private placeOf(key: string, work: Work): number {
    if (key.length > SHORT_KEY) work.spend(key.length >> 1);
    return this.places ? (this.places.get(hashable(key)) ?? -1) : this.keys.indexOf(key);
  }
}

/** A loop may fail at each turn and go on, and most of an error's cost is its stack, which nobody sees. */
export function fail(message: string): never {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 0;
  const error = new Unfit(message);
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
  return value instanceof Spelt ? 'double' : value instanceof UnsignedInt ? 'uint' : 'bytes';
}

export function isNumeric(kind: string): boolean {
  return kind === 'double' || kind === 'int' || kind === 'uint';
}

/** Undefined for what is no number. */
export function numberOf(value: Value): number | bigint | undefined {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  return value instanceof Spelt || value instanceof UnsignedInt ? value.value : undefined;
}

/** `1`, `1.0` and `'1'` are one key. Undefined for what can be none. */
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

function holdTheSame(one: Value, other: Value, work: Work): boolean {
  work.spend(STEPS.container);
  const same = (item: Value, its: Value | undefined): boolean => {
    work.spend(STEPS.item);
    return its !== undefined && equals(item, its, work);
  };
  if (isList(one))
    return isList(other) && one.length === other.length && one.every((item, at) => same(item, other[at]));
  if (one instanceof CelMap && other instanceof CelMap)
    return (
      one.keys.length === other.keys.length &&
      one.keys.every((key, at) => {
        work.spend(STEPS.container);
        return same(one.values[at] ?? null, other.get(key, work));
      })
    );
  if (one instanceof Optional && other instanceof Optional)
    return one.value === undefined ? other.value === undefined : same(one.value, other.value);
  if (one instanceof Type) return other instanceof Type && one.name === other.name;
  return kindOf(one) === kindOf(other) && compare(one, other, work) === 0;
}

export function equals(one: Value, other: Value, work: Work): boolean {
  if (typeof one === 'string') {
    if (typeof other !== 'string' || one.length !== other.length) return false;
    if (one.length > COMPARED_PER_STEP) work.spend(Math.floor(one.length / COMPARED_PER_STEP));
    return one === other;
  }
  if (one === other) return true;
  const number = numberOf(one);
  if (number === undefined) return typeof one === 'object' && one !== null && holdTheSame(one, other, work);
  const its = numberOf(other);
  return its !== undefined && number <= its && number >= its;
}

function order<Operand extends number | bigint | string>(one: Operand, other: Operand): number {
  return one < other ? -1 : one > other ? 1 : one >= other ? 0 : NaN;
}

/** Below 0 if `one` comes first. NaN if either is. */
export function compare(one: Value, other: Value, work: Work): number {
  const number = numberOf(one);
  const its = numberOf(other);
  if (number !== undefined && its !== undefined) return order(number, its);
  work.spend(Math.min(lengthOf(one), lengthOf(other)));
  if (typeof one === 'string' && typeof other === 'string') return order(one, other);
  if (typeof one === 'boolean' && typeof other === 'boolean') return Number(one) - Number(other);
  if (one instanceof Time && other instanceof Time && one.kind === other.kind)
    return order(one.nanos, other.nanos);
  if (!(one instanceof Uint8Array && other instanceof Uint8Array))
    return fail(`${kindOf(one)} and ${kindOf(other)} cannot be compared`);
  work.spend(STEPS.container);
  return Buffer.compare(one, other);
}

function spelling(value: Value, work: Work): string {
  if (typeof value === 'string') return value;
  if (isList(value)) return value.map((item) => identityOf(item, work)).join();
  if (value instanceof CelMap) {
    const pairs = value.keys.map((key, at) => identityOf([key, value.values[at] ?? null], work));
    return pairs.sort((one, other) => compare(one, other, work)).join();
  }
  if (value instanceof Uint8Array) return bufferOf(value).toString('latin1');
  if (value instanceof Optional) return value.value === undefined ? '' : identityOf(value.value, work);
  if (value instanceof Time) return String(value.nanos);
  if (value instanceof Type) return value.name;
  const isRounded = typeof value === 'number' && Number.isInteger(value) && !Number.isSafeInteger(value);
  return (isRounded ? String(BigInt(value)) : keyOf(value)) ?? '';
}

/** Text that is the same for equal values and for no others, so that a set can find them. */
export function identityOf(value: Value, work: Work): string {
  const [kind, text] = [kindOf(value), spelling(value, work)];
  work.spend(STEPS.identity + text.length);
  return `${isNumeric(kind) ? '#' : kind}${text.length}:${text}`;
}
