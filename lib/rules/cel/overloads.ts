// Functions and operators are declared by signature. A call picks the overload that fits the types of its operands.

import type { CostMeter } from '../../payload/cost-meter.js';
import {
  fail,
  isList,
  isNumeric,
  type Kind,
  kindOf,
  lengthOf,
  VerbatimNumber,
  type Value,
} from './values.js';

const ITEM_STEPS = 6;

/** The type of a value as far as it is known at load time. `dyn` means that it is not known. */
export type StaticKind = Kind | 'dyn';

/** Is called with the receiver (for a method), then the arguments, and last the step counter. */
type Implementation = (...operands: never[]) => Value;

/**
 * Implementations by signature, such as `string.charAt(int): string`, `math.abs(number): dyn` or `+(int, int): int`.
 *
 * By default a call is charged one step for each character or byte of its operands, and `ITEM_STEPS` for each list
 * item. A signature that ends in `!` is not charged: it takes constant time, or its implementation charges for itself.
 */
export type Functions = Record<string, Implementation>;

interface Overload {
  /** The name of the function or operator. A method's name starts with a dot. */
  readonly name: string;
  readonly signature: string;
  readonly operands: readonly string[];
  readonly result: StaticKind;
  readonly chargesItself: boolean;
  readonly run: (...operands: unknown[]) => Value;
}

export const NAMESPACES = ['math', 'lists', 'sets', 'strings', 'base64', 'optional'];
const SIGNATURE = /^((?:(\w+)\.)?([^(]+)\((.*)\)): (\w+)(!?)$/;

export function overloadsOf(functions: Functions): Overload[] {
  return Object.entries(functions).map(([declared, run]) => {
    const [, signature = '', owner, name = '', parameters = '', result, mark] =
      SIGNATURE.exec(declared) ?? [];
    // `optional` is both a type, with the methods `value` and `hasValue`, and a namespace, as in `optional.of`.
    const isMethod =
      owner !== undefined && (!NAMESPACES.includes(owner) || /^(?:value|hasValue)$/.test(name));
    return {
      name: isMethod ? `.${name}` : signature.slice(0, signature.indexOf('(')),
      signature,
      operands: [...(isMethod ? [owner] : []), ...parameters.split(', ').filter(Boolean)],
      result: result as StaticKind,
      chargesItself: mark === '!',
      run: run as Overload['run'],
    };
  });
}

function fits(wanted: string, kind: StaticKind): boolean {
  return wanted === kind || wanted === 'dyn' || kind === 'dyn' || (wanted === 'number' && isNumeric(kind));
}

/** Like `fits`, but also lets an int and a double stand in for each other, because JSON has only one type of number. */
function converts(wanted: string, kind: StaticKind): boolean {
  return (
    fits(wanted, kind) || (wanted === 'double' && kind === 'int') || (wanted === 'int' && kind === 'double')
  );
}

/**
 * Returns the overloads that may accept these operands, exact matches first. If all the types are known, returns only
 * the best one.
 */
export function matchingOverloads(overloads: readonly Overload[], kinds: readonly StaticKind[]): Overload[] {
  const accepting = (test: typeof fits): Overload[] =>
    overloads.filter(
      ({ operands }) =>
        operands.length === kinds.length && kinds.every((kind, index) => test(operands[index] ?? '', kind)),
    );
  const all = [...accepting(fits), ...accepting(converts)];
  return kinds.includes('dyn') ? all : all.slice(0, 1);
}

export function describeCall(name: string, kinds: readonly StaticKind[]): string {
  if (name.startsWith('.')) return `${kinds[0] ?? ''}${name}(${kinds.slice(1).join(', ')})`;
  if (/^\w/.test(name) && name !== 'in') return `${name}(${kinds.join(', ')})`;
  return kinds.length === 1 ? name + kinds.join() : kinds.join(` ${name} `);
}

export function asDouble(value: number | bigint): number {
  if (typeof value === 'bigint' && !Number.isSafeInteger(Number(value)))
    fail(`${value} is too large to mix with a fraction`);
  return Number(value);
}

function converted(operand: Value, wanted: string | undefined): Value {
  const value = operand instanceof VerbatimNumber && wanted !== 'dyn' ? operand.value : operand;
  if (wanted === 'double' && typeof value === 'bigint') return asDouble(value);
  if (wanted !== 'int' || typeof value !== 'number') return value;
  return Number.isSafeInteger(value) ? BigInt(value) : fail(`${value} is not a whole number`);
}

/** Caches the chosen overloads, as a tree with one level for the type of each operand. */
interface OverloadCache {
  readonly next: Partial<Record<Kind, OverloadCache>>;
  chosen?: Overload | undefined;
}

/** Returns a function that picks the overload at run time and calls it. That function modifies its `operands` array. */
export function dispatcher(
  name: string,
  overloads: readonly Overload[],
): (operands: Value[], work: CostMeter) => Value {
  const cache: OverloadCache = { next: {} };
  return (operands, work) => {
    let node = cache;
    for (const operand of operands) node = node.next[kindOf(operand)] ??= { next: {} };
    const overload =
      (node.chosen ??= matchingOverloads(overloads, operands.map(kindOf))[0]) ??
      fail(`there is no ${describeCall(name, operands.map(kindOf))}`);
    for (let index = 0; index < operands.length; index++) {
      const value = (operands[index] = converted(operands[index] ?? null, overload.operands[index]));
      if (!overload.chargesItself) work.spend(isList(value) ? value.length * ITEM_STEPS : lengthOf(value));
    }
    // Most calls have two operands, and are made without a spread.
    return operands.length === 2
      ? overload.run(operands[0], operands[1], work)
      : overload.run(...operands, work);
  };
}
