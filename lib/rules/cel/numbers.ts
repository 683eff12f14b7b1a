// Arithmetic, conversions to numbers, and CEL's math extension.

import { UnsignedInt } from '@marcbachmann/cel-js/evaluator';
import type { Work } from '../../payload/work.js';
import type { Functions } from './overloads.js';
import { fail, type Numeric } from './values.js';

const [MIN_INT, MAX_INT, MAX_UINT] = [-(2n ** 63n), 2n ** 63n - 1n, 2n ** 64n - 1n];
const BITS = 64;

export function int(value: bigint): bigint {
  return value >= MIN_INT && value <= MAX_INT ? value : fail(`integer overflow: ${value}`);
}

function uint(value: bigint): UnsignedInt {
  return value >= 0n && value <= MAX_UINT ? new UnsignedInt(value) : fail(`${value} is no uint`);
}

function divisor(value: bigint): bigint {
  return value === 0n ? fail('division by zero') : value;
}

/** It takes a turn for each bit by which `one` is the larger, which may be 2,000. */
export function remainder(one: number, other: number, work: Work): number {
  const bits = Math.log2(Math.abs(one)) - Math.log2(Math.abs(other));
  if (bits > BITS && bits < Infinity) work.spend(Math.floor(bits));
  return one % other;
}

function whole(value: number): bigint {
  return Number.isFinite(value) ? BigInt(Math.trunc(value)) : fail(`${value} is no whole number`);
}

function parseWhole(text: string): bigint {
  return /^(?:[-+]?\d{1,20}|0[xX][\da-fA-F]{1,18}|0[bB][01]{1,18}|0[oO][0-7]{1,18})$/.test(text)
    ? BigInt(text)
    : fail('the text is no whole number');
}

function parseDouble(text: string): number {
  if (/^[-+]?inf(?:inity)?$/i.test(text)) return text.startsWith('-') ? -Infinity : Infinity;
  const value = text === '' || text !== text.trim() ? NaN : Number(text);
  return Number.isNaN(value) && !/^nan$/i.test(text) ? fail('the text is no number') : value;
}

function shift(by: bigint): bigint {
  return by < 0n ? fail('a shift cannot be negative') : by > BITS ? BigInt(BITS) : by;
}

/** One operation for ints and uints. */
function onWholes(name: string, apply: (one: bigint, other: bigint) => bigint): Functions {
  return {
    [`${name}(int, int): int!`]: (one: bigint, other: bigint) => int(apply(one, other)),
    [`${name}(uint, uint): uint!`]: (one: UnsignedInt, other: UnsignedInt) =>
      uint(apply(one.value, other.value)),
  };
}

/** It leaves a whole number as it is, however long. */
function rounding(name: string, round: (value: number) => number): Functions {
  return {
    [`${name}(double): double`]: (value: number) => round(value),
    [`${name}(int): int`]: (value: bigint) => value,
  };
}

export const NUMBERS: Functions = {
  // These come first, so that an int beside a double becomes one, and not the other way.
  '+(double, double): double!': (one: number, other: number) => one + other,
  '-(double, double): double!': (one: number, other: number) => one - other,
  '*(double, double): double!': (one: number, other: number) => one * other,
  '/(double, double): double!': (one: number, other: number) => one / other,
  '%(double, double): double!': remainder,
  ...onWholes('+', (one, other) => one + other),
  ...onWholes('-', (one, other) => one - other),
  ...onWholes('*', (one, other) => one * other),
  ...onWholes('/', (one, other) => one / divisor(other)),
  ...onWholes('%', (one, other) => one % divisor(other)),
  '-(double): double!': (value: number) => -value,
  '-(int): int!': (value: bigint) => (value === MIN_INT ? int(-value) : -value),

  'int(int): int': (value: bigint) => value,
  'int(uint): int': ({ value }: UnsignedInt) => int(value),
  'int(double): int': (value: number) => int(whole(value)),
  'int(string): int': (text: string) => int(parseWhole(text)),
  'uint(uint): uint': (value: UnsignedInt) => value,
  'uint(int): uint': uint,
  'uint(double): uint': (value: number) => uint(whole(value)),
  'uint(string): uint': (text: string) => uint(parseWhole(text)),
  'double(number): double': (value: Numeric) => Number(value),
  'double(string): double': parseDouble,

  ...rounding('round', Math.round),
  ...rounding('math.round', (value) => Math.sign(value) * Math.round(Math.abs(value))),
  ...rounding('math.ceil', Math.ceil),
  ...rounding('math.floor', Math.floor),
  ...rounding('math.trunc', Math.trunc),
  'math.abs(double): double': (value: number) => Math.abs(value),
  'math.abs(int): int': (value: bigint) => (value < 0n ? int(-value) : value),
  'math.abs(uint): uint': (value: UnsignedInt) => value,
  'math.sign(double): double': (value: number) => Math.sign(value),
  'math.sign(int): int': (value: bigint) => BigInt(Math.sign(Number(value))),
  'math.sign(uint): uint': ({ value }: UnsignedInt) => uint(value > 0n ? 1n : 0n),
  'math.sqrt(number): double': (value: Numeric) => Math.sqrt(Number(value)),
  'math.isNaN(number): bool': (value: Numeric) => Number.isNaN(Number(value)),
  'math.isInf(number): bool': (value: Numeric) => Math.abs(Number(value)) === Infinity,
  'math.isFinite(number): bool': (value: Numeric) => Number.isFinite(Number(value)),
  ...onWholes('math.bitAnd', (one, other) => one & other),
  ...onWholes('math.bitOr', (one, other) => one | other),
  ...onWholes('math.bitXor', (one, other) => one ^ other),
  'math.bitNot(int): int': (value: bigint) => ~value,
  'math.bitNot(uint): uint': ({ value }: UnsignedInt) => uint(BigInt.asUintN(BITS, ~value)),
  'math.bitShiftLeft(int, int): int': (value: bigint, by: bigint) => BigInt.asIntN(BITS, value << shift(by)),
  'math.bitShiftLeft(uint, int): uint': ({ value }: UnsignedInt, by: bigint) =>
    uint(BigInt.asUintN(BITS, value << shift(by))),
  'math.bitShiftRight(int, int): int': (value: bigint, by: bigint) =>
    BigInt.asIntN(BITS, BigInt.asUintN(BITS, value) >> shift(by)),
  'math.bitShiftRight(uint, int): uint': ({ value }: UnsignedInt, by: bigint) => uint(value >> shift(by)),
};
