// Functions and operators are declared by signature, and chosen by the kinds of their operands.

import type { Work } from '../../payload/work.js';
import { fail, isList, isNumeric, type Kind, kindOf, lengthOf, Spelt, type Value } from './values.js';

const ITEM_STEPS = 6;

/** What is known of a value before there is a message. */
export type Known = Kind | 'dyn';

/** It is given its receiver, its arguments, and then the `Work` to charge. */
type Implementation = (...operands: never[]) => Value;

/**
 * By signature, such as `string.charAt(int): string`, `math.abs(number): dyn` or `+(int, int): int`. A call costs a
 * step for each character, and a few for each item, that it is given. A signature that ends in `!` pays its own way.
 */
export type Functions = Record<string, Implementation>;

interface Overload {
  /** `.name` for a method. */
  readonly name: string;
  readonly signature: string;
  readonly operands: readonly string[];
  readonly result: Known;
  readonly paysItsWay: boolean;
  readonly run: (...operands: unknown[]) => Value;
}

export const NAMESPACES = ['math', 'lists', 'sets', 'strings', 'base64', 'optional'];
const SIGNATURE = /^((?:(\w+)\.)?([^(]+)\((.*)\)): (\w+)(!?)$/;

export function overloadsOf(functions: Functions): Overload[] {
  return Object.entries(functions).map(([declared, run]) => {
    const [, signature = '', owner, name = '', parameters = '', result, mark] =
      SIGNATURE.exec(declared) ?? [];
    // `optional` is both a kind and a namespace.
    const isMethod =
      owner !== undefined && (!NAMESPACES.includes(owner) || /^(?:value|hasValue)$/.test(name));
    return {
      name: isMethod ? `.${name}` : signature.slice(0, signature.indexOf('(')),
      signature,
      operands: [...(isMethod ? [owner] : []), ...parameters.split(', ').filter(Boolean)],
      result: result as Known,
      paysItsWay: mark === '!',
      run: run as Overload['run'],
    };
  });
}

function fits(wanted: string, kind: Known): boolean {
  return wanted === kind || wanted === 'dyn' || kind === 'dyn' || (wanted === 'number' && isNumeric(kind));
}

/** JSON has one kind of number, so each may stand for the other. */
function converts(wanted: string, kind: Known): boolean {
  return (
    fits(wanted, kind) || (wanted === 'double' && kind === 'int') || (wanted === 'int' && kind === 'double')
  );
}

/** Those that may take such operands. Where all kinds are known, the first is the one. */
export function fitting(overloads: readonly Overload[], kinds: readonly Known[]): Overload[] {
  const taking = (test: typeof fits): Overload[] =>
    overloads.filter(
      ({ operands }) =>
        operands.length === kinds.length && kinds.every((kind, at) => test(operands[at] ?? '', kind)),
    );
  const all = [...taking(fits), ...taking(converts)];
  return kinds.includes('dyn') ? all : all.slice(0, 1);
}

export function describeCall(name: string, kinds: readonly Known[]): string {
  if (name.startsWith('.')) return `${kinds[0] ?? ''}${name}(${kinds.slice(1).join(', ')})`;
  if (/^\w/.test(name) && name !== 'in') return `${name}(${kinds.join(', ')})`;
  return kinds.length === 1 ? name + kinds.join() : kinds.join(` ${name} `);
}

export function asDouble(value: number | bigint): number {
  if (typeof value === 'bigint' && !Number.isSafeInteger(Number(value)))
    fail(`${value} is too large to mix with a fraction`);
  return Number(value);
}

function converted(given: Value, wanted: string | undefined): Value {
  const value = given instanceof Spelt && wanted !== 'dyn' ? given.value : given;
  if (wanted === 'double' && typeof value === 'bigint') return asDouble(value);
  if (wanted !== 'int' || typeof value !== 'number') return value;
  return Number.isSafeInteger(value) ? BigInt(value) : fail(`${value} is no whole number`);
}

/** The choices made so far, by the kind of each operand in turn. */
interface Choices {
  readonly next: Partial<Record<Kind, Choices>>;
  chosen?: Overload | undefined;
}

/** Calls whichever overload fits. It takes the list of operands for its own. */
export function caller(
  name: string,
  overloads: readonly Overload[],
): (operands: Value[], work: Work) => Value {
  const made: Choices = { next: {} };
  return (operands, work) => {
    let choice = made;
    for (const operand of operands) choice = choice.next[kindOf(operand)] ??= { next: {} };
    const overload =
      (choice.chosen ??= fitting(overloads, operands.map(kindOf))[0]) ??
      fail(`there is no ${describeCall(name, operands.map(kindOf))}`);
    for (let at = 0; at < operands.length; at++) {
      const value = (operands[at] = converted(operands[at] ?? null, overload.operands[at]));
      if (!overload.paysItsWay) work.spend(isList(value) ? value.length * ITEM_STEPS : lengthOf(value));
    }
    return operands.length === 2
      ? overload.run(operands[0], operands[1], work)
      : overload.run(...operands, work);
  };
}
