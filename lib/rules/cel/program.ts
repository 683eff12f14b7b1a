// Types and helpers that the compiler and the macros share.

import type { ASTNode } from '@marcbachmann/cel-js';
import type { CostMeter } from '../../payload/cost-meter.js';
import type { StaticKind } from './overloads.js';
import { fail, kindOf, type Value } from './values.js';

/** The cost of throwing and catching an error. */
const ERROR_STEPS = 900;

/** The state of one evaluation of an expression. */
export interface Frame {
  readonly work: CostMeter;
  readonly variables: Readonly<Record<string, Value>>;
  /**
   * The values of the variables that have been read so far, and of the local names. The compiler assigns the indexes.
   */
  readonly slots: (Value | undefined)[];
}

/** What is known about a value's type at load time. */
export interface Shape {
  readonly kind: StaticKind;
  /** The type of a list's items, if they all have the same one. */
  readonly item?: StaticKind | undefined;
}

/** A compiled expression, or part of one. */
export interface Program extends Shape {
  readonly run: (frame: Frame) => Value;
}

/** Compiles nodes within one scope of local names. */
export interface Compiler {
  compile(node: ASTNode): Program;
  /** Declares a local name. Returns a compiler for the scope that has it, and the index of its slot. */
  binding(name: ASTNode, shape: Shape): [Compiler, number];
}

/** Yields every AST node in `value`, recursively. */
export function* nodesIn(value: unknown): Generator<ASTNode> {
  if (Array.isArray(value)) {
    for (const item of value) yield* nodesIn(item);
  } else if (typeof value === 'object' && value !== null && 'op' in value && 'args' in value) {
    yield value as ASTNode;
    yield* nodesIn(value.args);
  }
}

export function sharedKind(kinds: readonly StaticKind[]): StaticKind {
  return kinds.every((kind) => kind === kinds[0]) ? (kinds[0] ?? 'dyn') : 'dyn';
}

export type Test = (frame: Frame) => boolean;

/** Requires a program to give a bool. `operator` names what needs it, for the error message. */
export function testOf({ kind, run }: Program, operator: string): Test {
  const refuse = (found: StaticKind): never => fail(`${operator} takes true or false, not ${found}`);
  if (kind === 'bool') return run as Test;
  if (kind !== 'dyn') refuse(kind);
  return (frame) => {
    const value = run(frame);
    return typeof value === 'boolean' ? value : refuse(kindOf(value));
  };
}

/**
 * Returns an error instead of throwing it, because `||`, `&&`, `all` and `exists` go on after one. If the step limit
 * has been exceeded, `spend` throws again, so that error still ends the evaluation.
 */
export function attempt(test: Test, frame: Frame): boolean | Error {
  try {
    return test(frame);
  } catch (error) {
    frame.work.spend(ERROR_STEPS);
    return error as Error;
  }
}
