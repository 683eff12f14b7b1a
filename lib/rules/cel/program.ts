// What the parts of the compiler hand each other.

import type { ASTNode } from '@marcbachmann/cel-js';
import type { Work } from '../../payload/work.js';
import type { Known } from './overloads.js';
import { fail, kindOf, type Value } from './values.js';

const ERROR_STEPS = 900;

/** One evaluation. */
export interface Frame {
  readonly work: Work;
  readonly variables: Readonly<Record<string, Value>>;
  /** The values of the names that are in use. */
  readonly slots: (Value | undefined)[];
}

export interface Shape {
  readonly kind: Known;
  /** Of a list's items, if they are all of one kind. */
  readonly item?: Known | undefined;
}

export interface Program extends Shape {
  readonly run: (frame: Frame) => Value;
}

/** Compiles what stands at one place of an expression, with the names that are bound there. */
export interface Compiler {
  compile(node: ASTNode): Program;
  /** A compiler for where the name is bound too, and the slot for its value. */
  binding(name: ASTNode, shape: Shape): [Compiler, number];
}

export function* nodesIn(value: unknown): Generator<ASTNode> {
  if (Array.isArray(value)) {
    for (const item of value) yield* nodesIn(item);
  } else if (typeof value === 'object' && value !== null && 'op' in value && 'args' in value) {
    yield value as ASTNode;
    yield* nodesIn(value.args);
  }
}

export function sharedKind(kinds: readonly Known[]): Known {
  return kinds.every((kind) => kind === kinds[0]) ? (kinds[0] ?? 'dyn') : 'dyn';
}

export type Test = (frame: Frame) => boolean;

export function testOf({ kind, run }: Program, user: string): Test {
  const refuse = (found: Known): never => fail(`${user} takes true or false, and no ${found}`);
  if (kind === 'bool') return run as Test;
  if (kind !== 'dyn') refuse(kind);
  return (frame) => {
    const value = run(frame);
    return typeof value === 'boolean' ? value : refuse(kindOf(value));
  };
}

/** `||`, `&&`, `all` and `exists` go on after an error, unless it is that the work is over its limit. */
export function attempt(test: Test, frame: Frame): boolean | Error {
  try {
    return test(frame);
  } catch (error) {
    frame.work.spend(ERROR_STEPS);
    return error as Error;
  }
}
