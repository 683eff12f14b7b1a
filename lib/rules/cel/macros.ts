// CEL's macros: calls that bind a name or do not always evaluate an argument. They are the loops (`all`, `map` and so
// on), `cel.bind`, and some methods of optional values.

import type { ASTNode } from '@marcbachmann/cel-js';
import { NONE, sortedBy } from './collections.js';
import { attempt, type Compiler, type Frame, nodesIn, type Program, type Test, testOf } from './program.js';
import { CelMap, fail, isList, kindOf, type List, Optional, type Value } from './values.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { iteration: 4, node: 2, operator: 4, call: 24, literal: 12 };

/**
 * The fixed cost of evaluating a node, whatever its operands are. It is charged only inside loops, because elsewhere
 * the size of the expression bounds it.
 */
function fixedSteps({ op, args }: ASTNode): number {
  if (op === 'call' || op === 'rcall') return STEPS.call;
  if (op === 'map') return STEPS.literal * (1 + args.length);
  if (op === 'list') return STEPS.literal;
  return op === 'id' || op === 'value' ? STEPS.node : STEPS.operator;
}

/**
 * A loop over a list's items or a map's keys. With two names, the first is bound to the index or key, and the second to
 * the value.
 */
interface Loop {
  /** The arguments that follow the names. */
  readonly body: readonly Program[];
  /** Binds the names and calls `visit` for each member, until that returns true. Returns all the members. */
  readonly each: (frame: Frame, visit: (member: Value) => boolean) => List;
}

function loopOf(compiler: Compiler, range: ASTNode, args: readonly ASTNode[], nameCount: number): Loop {
  const { kind, item = 'dyn', run } = compiler.compile(range);
  const refuse = (found: string): never => fail(`a loop takes a list or a map, not ${found}`);
  if (kind !== 'list' && kind !== 'map' && kind !== 'dyn') refuse(kind);
  let inner = compiler;
  const [first = 0, second] = args.slice(0, nameCount).map((name, index) => {
    const [next, slot] = inner.binding(name, { kind: index === nameCount - 1 ? item : 'dyn' });
    inner = next;
    return slot;
  });
  const body = args.slice(nameCount);
  const steps = [...nodesIn(body)].reduce((sum, node) => sum + fixedSteps(node), nameCount * STEPS.iteration);
  return {
    body: body.map((node) => inner.compile(node)),
    each(frame, visit): List {
      const { slots, work } = frame;
      const container = run(frame);
      const members = isList(container)
        ? container
        : container instanceof CelMap
          ? container.keys
          : refuse(kindOf(container));
      for (let index = 0; index < members.length; index++) {
        work.spend(steps);
        const member = (slots[first] = members[index] ?? null);
        if (second !== undefined && container instanceof CelMap) slots[second] = container.values[index];
        else if (second !== undefined) {
          slots[first] = BigInt(index);
          slots[second] = member;
        }
        if (visit(member)) break;
      }
      return members;
    },
  };
}

function last<Item>(items: readonly Item[]): Item {
  return items.at(-1) ?? fail('an argument is missing');
}

function conditionOf({ body: [first] }: Loop): Test {
  return first ? testOf(first, 'a loop') : fail('an argument is missing');
}

/**
 * Builds `all`, which stops at the first false, or `exists`, which stops at the first true. That `decisive` result
 * overrides any earlier error. Without one, the first error is thrown.
 */
function quantifier(decisive: boolean): (loop: Loop) => Program {
  return (loop) => {
    const test = conditionOf(loop);
    const run = (frame: Frame): boolean => {
      let outcome = !decisive as boolean | Error;
      loop.each(frame, () => {
        const result = attempt(test, frame);
        if (result === decisive || outcome === !decisive) outcome = result;
        return result === decisive;
      });
      if (outcome instanceof Error) throw outcome;
      return outcome;
    };
    return { kind: 'bool', run };
  };
}

/** Returns the members that pass the test, and the result of `make` for each of them. */
function collect(
  loop: Loop,
  frame: Frame,
  test?: Test,
  make?: Program,
): [members: Value[], results: Value[]] {
  const members: Value[] = [];
  const results: Value[] = [];
  loop.each(frame, (member) => {
    if (test && !test(frame)) return false;
    members.push(member);
    if (make) results.push(make.run(frame));
    return false;
  });
  return [members, results];
}

function filter(loop: Loop): Program {
  const test = conditionOf(loop);
  return { kind: 'list', run: (frame) => collect(loop, frame, test)[0] };
}

function existsOne(loop: Loop): Program {
  const test = conditionOf(loop);
  return { kind: 'bool', run: (frame) => collect(loop, frame, test)[0].length === 1 };
}

/** Builds a loop whose last argument is evaluated for each member. An argument before that one is a filter. */
function transform(
  kind: 'list' | 'map',
  join: (members: List, results: Value[], frame: Frame) => Value,
): (loop: Loop) => Program {
  return (loop) => {
    const test = loop.body.length > 1 ? conditionOf(loop) : undefined;
    const make = last(loop.body);
    return { kind, run: (frame) => join(...collect(loop, frame, test, make), frame) };
  };
}

const toList = transform('list', (_members, results) => results);
const toMap = transform('map', (keys, results, { work }) =>
  keys.every((key) => typeof key === 'string')
    ? new CelMap([...keys], results, work)
    : fail('transformMap takes a map'),
);

/** The loop macros, keyed by `name/argument count`. Each has the number of names that it binds, and its builder. */
const LOOPS: Record<string, [nameCount: number, make: (loop: Loop) => Program]> = {
  'all/2': [1, quantifier(false)],
  'all/3': [2, quantifier(false)],
  'exists/2': [1, quantifier(true)],
  'exists/3': [2, quantifier(true)],
  'exists_one/2': [1, existsOne],
  'exists_one/3': [2, existsOne],
  'existsOne/2': [1, existsOne],
  'existsOne/3': [2, existsOne],
  'filter/2': [1, filter],
  'map/2': [1, toList],
  'map/3': [1, toList],
  'transformList/3': [2, toList],
  'transformList/4': [2, toList],
  'transformMap/3': [2, toMap],
  'transformMap/4': [2, toMap],
  'sortBy/2': [1, transform('list', (items, keys, { work }) => sortedBy(items, keys, work))],
};

function optionalOf({ kind, run }: Program): (frame: Frame) => Optional {
  const refuse = (found: string): never => fail(`expected an optional, such as a.?b, not ${found}`);
  if (kind !== 'optional' && kind !== 'dyn') refuse(kind);
  return (frame) => {
    const value = run(frame);
    return value instanceof Optional ? value : refuse(kindOf(value));
  };
}

type Macro = (compiler: Compiler, receiver: ASTNode, ...args: ASTNode[]) => Program;

function mapOptional(wrap: (body: Program) => (frame: Frame) => Optional): Macro {
  return (compiler, receiver, name, body) => {
    const optional = optionalOf(compiler.compile(receiver));
    const [inner, slot] = compiler.binding(name, { kind: 'dyn' });
    const make = wrap(inner.compile(body));
    return {
      kind: 'optional',
      run: (frame) => ((frame.slots[slot] = optional(frame).value) === undefined ? NONE : make(frame)),
    };
  };
}

/** The macros that are not loops, keyed in the same way. */
const OTHER_MACROS: Record<string, Macro> = {
  'bind/3'(compiler, receiver, name, value, body) {
    if (receiver.args !== 'cel') fail('write cel.bind(name, value, expression)');
    const bound = compiler.compile(value);
    const [inner, slot] = compiler.binding(name, bound);
    const program = inner.compile(body);
    const run = (frame: Frame): Value => {
      frame.slots[slot] = bound.run(frame);
      return program.run(frame);
    };
    return { ...program, run };
  },
  'or/1'(compiler, receiver, alternative) {
    const first = optionalOf(compiler.compile(receiver));
    const second = optionalOf(compiler.compile(alternative));
    const run = (frame: Frame): Optional => {
      const optional = first(frame);
      return optional.value === undefined ? second(frame) : optional;
    };
    return { kind: 'optional', run };
  },
  'orValue/1'(compiler, receiver, alternative) {
    const optional = optionalOf(compiler.compile(receiver));
    const fallback = compiler.compile(alternative);
    const run = (frame: Frame): Value => {
      const { value } = optional(frame);
      return value === undefined ? fallback.run(frame) : value;
    };
    return { kind: 'dyn', run };
  },
  'optMap/2': mapOptional((body) => (frame) => new Optional(body.run(frame))),
  'optFlatMap/2': mapOptional(optionalOf),
};

export const MACRO_NAMES = Object.keys({ ...LOOPS, ...OTHER_MACROS }).map((key) => `.${key.slice(0, -2)}`);

/** Returns undefined if the call is not a macro. */
export function compileMacro(
  compiler: Compiler,
  name: string,
  receiver: ASTNode,
  args: ASTNode[],
): Program | undefined {
  const key = `${name}/${args.length}`;
  const loop = LOOPS[key];
  return loop
    ? loop[1](loopOf(compiler, receiver, args, loop[0]))
    : OTHER_MACROS[key]?.(compiler, receiver, ...args);
}
