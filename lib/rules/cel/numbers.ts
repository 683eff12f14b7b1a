// CEL's arithmetic, its conversions to numbers, and its math extension. overloads.ts explains the signatures.
// A `!` at the end of one means that the call is not charged to the cost meter for the size of its operands.

import { UnsignedInt } from '@marcbachmann/cel-js/evaluator';
import type { CostMeter } from '../../payload/cost-meter.js';
import type { Functions } from './overloads.js';
import { fail, type Numeric } from './values.js';

const MIN_INT = -(2n ** 63n);
const MAX_INT = 2n ** 63n - 1n;
const MAX_UINT = 2n ** 64n - 1n;
const BITS = 64;

export function int(value: bigint): bigint {
  return value >= MIN_INT && value <= MAX_INT ? value : fail(`integer overflow: ${value}`);
}

function uint(value: bigint): UnsignedInt {
  return value >= 0n && value <= MAX_UINT
    ? new UnsignedInt(value)
    : fail(`${value} is out of range for a uint`);
}

function divisor(value: bigint): bigint {
  return value === 0n ? fail('division by zero') : value;
}

/**
 * The time that `%` takes on doubles grows with the difference between their binary exponents, which can be 2,000. A
 * large difference is therefore charged to `work`.
 */
export function remainder(left: number, right: number, work: CostMeter): number {
  const bits = Math.log2(Math.abs(left)) - Math.log2(Math.abs(right));
  if (bits > BITS && bits < Infinity) work.spend(Math.floor(bits));
  return left % right;
}

function truncate(value: number): bigint {
  return Number.isFinite(value) ? BigInt(Math.trunc(value)) : fail(`${value} is not a whole number`);
}

function parseInteger(text: string): bigint {
  return /^(?:[-+]?\d{1,20}|0[xX][\da-fA-F]{1,18}|0[bB][01]{1,18}|0[oO][0-7]{1,18})$/.test(text)
    ? BigInt(text)
    : fail('the text is not a whole number');
}

function parseDouble(text: string): number {
  if (/^[-+]?inf(?:inity)?$/i.test(text)) return text.startsWith('-') ? -Infinity : Infinity;
  const value = text === '' || text !== text.trim() ? NaN : Number(text);
  return Number.isNaN(value) && !/^nan$/i.test(text) ? fail('the text is not a number') : value;
}

function shiftCount(by: bigint): bigint {
  return by < 0n ? fail('a shift cannot be negative') : by > BITS ? BigInt(BITS) : by;
}

/** Declares one operation for both ints and uints, with overflow checks. */
function integerOperation(name: string, apply: (left: bigint, right: bigint) => bigint): Functions {
  return {
    [`${name}(int, int): int!`]: (left: bigint, right: bigint) => int(apply(left, right)),
    [`${name}(uint, uint): uint!`]: (left: UnsignedInt, right: UnsignedInt) =>
      uint(apply(left.value, right.value)),
  };
}

/** Declares a rounding function. An int is returned unchanged, since converting it to a double could lose digits. */
function rounding(name: string, round: (value: number) => number): Functions {
  return {
    [`${name}(double): double`]: (value: number) => round(value),
    [`${name}(int): int`]: (value: bigint) => value,
  };
}

export const NUMBERS: Functions = {
  // The overloads for doubles come first, so that with one int and one double, the int is converted and not the double.
  '+(double, double): double!': (left: number, right: number) => left + right,
  '-(double, double): double!': (left: number, right: number) => left - right,
  '*(double, double): double!': (left: number, right: number) => left * right,
  '/(double, double): double!': (left: number, right: number) => left / right,
  '%(double, double): double!': remainder,
  ...integerOperation('+', (left, right) => left + right),
  ...integerOperation('-', (left, right) => left - right),
  ...integerOperation('*', (left, right) => left * right),
  ...integerOperation('/', (left, right) => left / divisor(right)),
  ...integerOperation('%', (left, right) => left % divisor(right)),
  '-(double): double!': (value: number) => -value,
  '-(int): int!': (value: bigint) => (value === MIN_INT ? int(-value) : -value),

  'int(int): int': (value: bigint) => value,
  'int(uint): int': ({ value }: UnsignedInt) => int(value),
  'int(double): int': (value: number) => int(truncate(value)),
  'int(string): int': (text: string) => int(parseInteger(text)),
  'uint(uint): uint': (value: UnsignedInt) => value,
  'uint(int): uint': uint,
  'uint(double): uint': (value: number) => uint(truncate(value)),
  'uint(string): uint': (text: string) => uint(parseInteger(text)),
  'double(number): double': (value: Numeric) => Number(value),
  'double(string): double': parseDouble,

  // These two differ on negative halves: `round(-2.5)` is -2, and `math.round(-2.5)` is -3.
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
  ...integerOperation('math.bitAnd', (left, right) => left & right),
  ...integerOperation('math.bitOr', (left, right) => left | right),
  ...integerOperation('math.bitXor', (left, right) => left ^ right),
  'math.bitNot(int): int': (value: bigint) => ~value,
  'math.bitNot(uint): uint': ({ value }: UnsignedInt) => uint(BigInt.asUintN(BITS, ~value)),
  'math.bitShiftLeft(int, int): int': (value: bigint, by: bigint) =>
    BigInt.asIntN(BITS, value << shiftCount(by)),
  'math.bitShiftLeft(uint, int): uint': ({ value }: UnsignedInt, by: bigint) =>
    uint(BigInt.asUintN(BITS, value << shiftCount(by))),
  'math.bitShiftRight(int, int): int': (value: bigint, by: bigint) =>
    BigInt.asIntN(BITS, BigInt.asUintN(BITS, value) >> shiftCount(by)),
  'math.bitShiftRight(uint, int): uint': ({ value }: UnsignedInt, by: bigint) =>
    uint(value >> shiftCount(by)),
};
