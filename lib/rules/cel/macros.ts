// The calls that bind a name or leave an argument unevaluated: loops, `cel.bind`, and those of optional values.

import type { ASTNode } from '@marcbachmann/cel-js';
import { NONE, sortedBy } from './collections.js';
import { attempt, type Compiler, type Frame, nodesIn, type Program, type Test, testOf } from './program.js';
import { CelMap, fail, isList, kindOf, type List, Optional, type Value } from './values.js';

const STEPS = { turn: 4, node: 2, operator: 4, call: 24, literal: 12 };

/** Its price whatever its operands are. Outside a loop that is not counted, since the rule's own size bounds it. */
function fixedSteps({ op, args }: ASTNode): number {
  if (op === 'call' || op === 'rcall') return STEPS.call;
  if (op === 'map') return STEPS.literal * (1 + args.length);
  if (op === 'list') return STEPS.literal;
  return op === 'id' || op === 'value' ? STEPS.node : STEPS.operator;
}

/** A loop over a list's items or a map's keys. With two names, it binds the place or the key, and then the value. */
interface Loop {
  readonly body: readonly Program[];
  /** Calls `turn` for each member, until that returns true. Gives the members. */
  readonly each: (frame: Frame, turn: (member: Value) => boolean) => List;
}

function loopOf(compiler: Compiler, range: ASTNode, args: readonly ASTNode[], names: number): Loop {
  const { kind, item = 'dyn', run } = compiler.compile(range);
  const refuse = (found: string): never => fail(`a loop takes a list or a map, and no ${found}`);
  if (kind !== 'list' && kind !== 'map' && kind !== 'dyn') refuse(kind);
  let inner = compiler;
  const [first = 0, second] = args.slice(0, names).map((name, at) => {
    const [next, slot] = inner.binding(name, { kind: at === names - 1 ? item : 'dyn' });
    inner = next;
    return slot;
  });
  const body = args.slice(names);
  const steps = [...nodesIn(body)].reduce((sum, node) => sum + fixedSteps(node), names * STEPS.turn);
  return {
    body: body.map((node) => inner.compile(node)),
    each(frame, turn): List {
      const { slots, work } = frame;
      const whole = run(frame);
      const members = isList(whole) ? whole : whole instanceof CelMap ? whole.keys : refuse(kindOf(whole));
      for (let at = 0; at < members.length; at++) {
        work.spend(steps);
        const member = (slots[first] = members[at] ?? null);
        if (second !== undefined && whole instanceof CelMap) slots[second] = whole.values[at];
        else if (second !== undefined) [slots[first], slots[second]] = [BigInt(at), member];
        if (turn(member)) break;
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

/** `all` is decided by the first false, and `exists` by the first true, whatever errors came before. */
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

/** The members that pass the test, and what `make` gives for each. */
function collect(loop: Loop, frame: Frame, test?: Test, make?: Program): [members: Value[], made: Value[]] {
  const [members, made]: [Value[], Value[]] = [[], []];
  loop.each(frame, (member) => {
    if (test && !test(frame)) return false;
    members.push(member);
    if (make) made.push(make.run(frame));
    return false;
  });
  return [members, made];
}

function filter(loop: Loop): Program {
  const test = conditionOf(loop);
  return { kind: 'list', run: (frame) => collect(loop, frame, test)[0] };
}

function existsOne(loop: Loop): Program {
  const test = conditionOf(loop);
  return { kind: 'bool', run: (frame) => collect(loop, frame, test)[0].length === 1 };
}

function transform(
  kind: 'list' | 'map',
  join: (members: List, made: Value[], frame: Frame) => Value,
): (loop: Loop) => Program {
  return (loop) => {
    const [test, make] = [loop.body.length > 1 ? conditionOf(loop) : undefined, last(loop.body)];
    return { kind, run: (frame) => join(...collect(loop, frame, test, make), frame) };
  };
}

const toList = transform('list', (_members, made) => made);
const toMap = transform('map', (keys, made, { work }) =>
  keys.every((key) => typeof key === 'string')
    ? new CelMap([...keys], made, work)
    : fail('transformMap takes a map'),
);

/** By name and number of arguments: how many of those are names, and what to make of the loop. */
const LOOPS: Record<string, [names: number, make: (loop: Loop) => Program]> = {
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
  const refuse = (found: string): never => fail(`expected an optional, such as a.?b, and no ${found}`);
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

const OTHERS: Record<string, Macro> = {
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
  'or/1'(compiler, receiver, other) {
    const [first, second] = [optionalOf(compiler.compile(receiver)), optionalOf(compiler.compile(other))];
    const run = (frame: Frame): Optional => {
      const optional = first(frame);
      return optional.value === undefined ? second(frame) : optional;
    };
    return { kind: 'optional', run };
  },
  'orValue/1'(compiler, receiver, other) {
    const [optional, fallback] = [optionalOf(compiler.compile(receiver)), compiler.compile(other)];
    const run = (frame: Frame): Value => {
      const { value } = optional(frame);
      return value === undefined ? fallback.run(frame) : value;
    };
    return { kind: 'dyn', run };
  },
  'optMap/2': mapOptional((body) => (frame) => new Optional(body.run(frame))),
  'optFlatMap/2': mapOptional(optionalOf),
};

export const MACRO_NAMES = Object.keys({ ...LOOPS, ...OTHERS }).map((key) => `.${key.slice(0, -2)}`);

/** Undefined if the call is no macro's. */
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
    : OTHERS[key]?.(compiler, receiver, ...args);
}
