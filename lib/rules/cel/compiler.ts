// Turns a parsed expression into closures, and refuses what can be told to be wrong before there is a message.

import { type ASTNode, parse } from '@marcbachmann/cel-js';
import type { LinearPattern } from '../linear-pattern.js';
import { noFields, unknownFunction, unknownVariable, wrongOperands } from './hints.js';
import { COLLECTIONS, memberOf, newKey, NONE, VARIADIC } from './collections.js';
import { compileMacro, MACRO_NAMES } from './macros.js';
import { NUMBERS } from './numbers.js';
import { caller, fitting, type Known, NAMESPACES, overloadsOf } from './overloads.js';
import {
  attempt,
  type Compiler,
  type Frame,
  type Program,
  type Shape,
  sharedKind,
  testOf,
} from './program.js';
import { STRINGS } from './strings.js';
import { TIME } from './time.js';
import {
  CelMap,
  compare,
  equals,
  fail,
  isNumeric,
  keyOf,
  type Kind,
  kindOf,
  Optional,
  Type,
  type Value,
} from './values.js';

const OVERLOADS = overloadsOf({ ...NUMBERS, ...STRINGS, ...COLLECTIONS, ...TIME });
const FUNCTION_NAMES = [...OVERLOADS.map(({ name }) => name), ...MACRO_NAMES, '.matches', 'has'];
const TYPES = new Map<string, Kind>([
  ...(['bool', 'int', 'uint', 'double', 'string', 'bytes', 'list', 'map', 'type'] as const).map(
    (kind) => [kind, kind] as const,
  ),
  ['null_type', 'null'],
  ['optional_type', 'optional'],
  ['google.protobuf.Timestamp', 'timestamp'],
  ['google.protobuf.Duration', 'duration'],
]);
const UNORDERED = ['null', 'list', 'map', 'optional', 'type'];
const ORDERINGS = {
  '<': (order: number): boolean => order < 0,
  '<=': (order: number): boolean => order <= 0,
  '>': (order: number): boolean => order > 0,
  '>=': (order: number): boolean => order >= 0,
};

export interface Variable extends Shape {
  /** All that it has, if that is known. */
  readonly fields?: readonly string[];
  /** Where the frame's variables hold it, if not under its name. */
  readonly source?: string;
}

/** What holds for all of one expression. */
export interface Setting {
  readonly variables: ReadonlyMap<string, Variable>;
  readonly pattern: (source: string) => LinearPattern;
  /** Is given the variables that the expression names. */
  readonly reads: Set<string>;
  readonly warnings: string[];
}

function constant(value: Value): Program {
  return { kind: kindOf(value), run: () => value };
}

/** The parser cuts each character of a bytes literal to one byte, where CEL takes its UTF-8. */
function literalOf(node: ASTNode & { op: 'value' }): Value {
  if (!(node.args instanceof Uint8Array)) return node.args;
  const escaped = node.input
    .slice(node.start, node.end)
    .replace(/[^\0-\x7f]+/g, (text) => Buffer.from(text).toString('hex').replace(/../g, '\\x$&'));
  return parse(escaped).ast.args as Uint8Array;
}

function dottedName({ op, args }: ASTNode): string {
  return op === 'id' ? args : op === '.' ? `${dottedName(args[0])}.${args[1]}` : '';
}

function listOf(items: readonly Program[]): Program {
  const item = sharedKind(items.map(({ kind }) => kind));
  return { kind: 'list', item, run: (frame) => items.map(({ run }) => run(frame)) };
}

function checkComparable(operator: string, one: Known, other: Known): void {
  const isOrdering = operator in ORDERINGS;
  if (isOrdering && one === 'bool' && isNumeric(other)) fail('write a < x && x < b for a < x < b');
  const isAlike = one === other || one === 'dyn' || other === 'dyn' || (isNumeric(one) && isNumeric(other));
  if (!isAlike || (isOrdering && [one, other].some((kind) => UNORDERED.includes(kind))))
    fail(`it compares ${one} with ${other} by ${operator}, which can never hold`);
}

/** The name is judged before the operands, which may be those of another language's loop. */
function call(name: string, compileOperands: () => readonly Program[], warnings?: string[]): Program {
  const named = OVERLOADS.filter((overload) => overload.name === name);
  if (named.length === 0) fail(unknownFunction(name, FUNCTION_NAMES));
  const given = compileOperands();
  const operands = VARIADIC.includes(name) && given.length > 1 ? [listOf(given)] : given;
  const kinds = operands.map(({ kind }) => kind);
  const overloads = fitting(named, kinds);
  if (overloads.length === 0) {
    const fault = wrongOperands(name, kinds, named);
    // A file that has such a method of a payload's value must still load. It fails on each message that reaches it.
    if (warnings && kinds[0] === 'dyn') warnings.push(fault);
    else fail(fault);
  }
  const apply = caller(name, named);
  return {
    kind: sharedKind(overloads.map(({ result }) => result)),
    item: name === '.split' ? 'string' : undefined,
    run: (frame) =>
      apply(
        operands.map(({ run }) => run(frame)),
        frame.work,
      ),
  };
}

/** `a.b` or `a[b]`. After a `?`, what is missing gives an empty optional, and so does all that follows it. */
function select(owner: Program, key: Program, isOptional: boolean, warnings: string[]): Program {
  if (
    !['map', 'list', 'optional', 'dyn'].includes(owner.kind) ||
    (owner.kind === 'list' && key.kind === 'string')
  ) {
    // These find nothing, but a file that has them must still load.
    if (isOptional || ['timestamp', 'duration', 'bytes'].includes(owner.kind))
      warnings.push(noFields(owner.kind));
    else fail(noFields(owner.kind));
  }
  const run = (frame: Frame): Value => {
    const [whole, name] = [owner.run(frame), key.run(frame)];
    if (whole instanceof Optional) return new Optional(memberOf(whole.value ?? null, name, frame.work));
    const member = memberOf(whole, name, frame.work);
    if (member !== undefined) return isOptional ? new Optional(member) : member;
    return isOptional ? NONE : fail(`No such key: ${keyOf(name) ?? kindOf(name)}`);
  };
  return { kind: isOptional || owner.kind === 'optional' ? 'optional' : (owner.item ?? 'dyn'), run };
}

/** Either side decides it, even if the other fails. */
function logical(operator: '||' | '&&', left: Program, right: Program): Program {
  const [decisive, first, second] = [operator === '||', testOf(left, operator), testOf(right, operator)];
  const run = (frame: Frame): boolean => {
    const outcome = attempt(first, frame);
    if (outcome === decisive || second(frame) === decisive) return decisive;
    if (typeof outcome !== 'boolean') throw outcome;
    return outcome;
  };
  return { kind: 'bool', run };
}

function binary(operator: string, left: Program, right: Program): Program {
  if (operator === '||' || operator === '&&') return logical(operator, left, right);
  if (operator === 'in' && right.kind === 'string')
    fail('in takes a list or a map; for text, write whole.contains(part)');
  if (operator === 'in') checkComparable(operator, left.kind, right.item ?? 'dyn');
  if (!/^[=!<>]/.test(operator)) return call(operator, () => [left, right]);
  checkComparable(operator, left.kind, right.kind);
  if (operator === '==' || operator === '!=') {
    const wanted = operator === '==';
    return { kind: 'bool', run: (frame) => equals(left.run(frame), right.run(frame), frame.work) === wanted };
  }
  const holds = ORDERINGS[operator as keyof typeof ORDERINGS];
  return { kind: 'bool', run: (frame) => holds(compare(left.run(frame), right.run(frame), frame.work)) };
}

export class Scope implements Compiler {
  /** A name's slot is its place among the variables, and then among the `bound`. */
  constructor(
    private readonly setting: Setting,
    private readonly bound: readonly (Shape & { readonly name: string })[] = [],
  ) {}

  binding(name: ASTNode, { kind, item }: Shape): [Compiler, number] {
    if (name.op !== 'id') fail('expected a name first, as in list.all(x, x > 0)');
    const inner = new Scope(this.setting, [...this.bound, { name: name.args, kind, item }]);
    return [inner, this.setting.variables.size + this.bound.length];
  }

  compile(node: ASTNode): Program {
    switch (node.op) {
      case 'value':
        return constant(literalOf(node));
      case 'id':
        return this.name(node);
      case '.':
      case '.?':
        return this.field(node, node.op === '.?');
      case '[]':
      case '[?]':
        return select(
          this.compile(node.args[0]),
          this.compile(node.args[1]),
          node.op === '[?]',
          this.setting.warnings,
        );
      case 'list':
        return listOf(node.args.map((item) => this.compile(item)));
      case 'map':
        return this.map(node.args);
      case 'call':
        return this.call(...node.args);
      case 'rcall':
        return this.method(...node.args);
      case '?:':
        return this.choice(...node.args);
      case '-_':
        return call('-', () => [this.compile(node.args)]);
      case '!_': {
        const test = testOf(this.compile(node.args), '!');
        return { kind: 'bool', run: (frame) => !test(frame) };
      }
      default:
        return binary(node.op, this.compile(node.args[0]), this.compile(node.args[1]));
    }
  }

  /** Empty unless the node is a name that no loop has bound. */
  private freeName({ op, args }: ASTNode): string {
    return op === 'id' && !this.bound.some(({ name }) => name === args) ? args : '';
  }

  private name(node: ASTNode & { op: 'id' }): Program {
    const { variables, reads } = this.setting;
    const name = node.args;
    const place = this.bound.findLastIndex((one) => one.name === name);
    const [local, variable, type] = [this.bound[place], variables.get(name), TYPES.get(name)];
    const slot = local ? variables.size + place : [...variables.keys()].indexOf(name);
    if (local) return { ...local, run: ({ slots }) => slots[slot] ?? null };
    if (!variable)
      return type ? constant(new Type(type)) : fail(unknownVariable(node, [...variables.keys()]));
    reads.add(name);
    const { source = name } = variable;
    return { ...variable, run: (frame) => (frame.slots[slot] ??= frame.variables[source]) ?? null };
  }

  private field(node: ASTNode & { op: '.' | '.?' }, isOptional: boolean): Program {
    const [owner, name] = node.args;
    const type = TYPES.get(dottedName(node));
    if (type) return constant(new Type(type));
    const fields = node.op === '.' ? this.setting.variables.get(this.freeName(owner))?.fields : undefined;
    if (fields && !fields.includes(name))
      fail(`${dottedName(owner)} has no ${name}; expected ${fields.join(', ')}`);
    return select(this.compile(owner), constant(name), isOptional, this.setting.warnings);
  }

  private map(entries: readonly (readonly [ASTNode, ASTNode])[]): Program {
    const [keys, values] = [
      entries.map(([key]) => this.compile(key)),
      entries.map(([, value]) => this.compile(value)),
    ];
    const run = (frame: Frame): Value =>
      new CelMap(
        keys.map((key) => newKey(key.run(frame), frame.work)),
        values.map((value) => value.run(frame)),
        frame.work,
      );
    return { kind: 'map', run };
  }

  private choice(condition: ASTNode, one: ASTNode, other: ASTNode): Program {
    const [test, yes, no] = [testOf(this.compile(condition), '?'), this.compile(one), this.compile(other)];
    return { kind: sharedKind([yes.kind, no.kind]), run: (frame) => (test(frame) ? yes : no).run(frame) };
  }

  private call(name: string, args: ASTNode[]): Program {
    const [first, ...rest] = args;
    if (name === 'matches' && first) return this.matches(first, rest);
    if (name !== 'has') return call(name, () => args.map((arg) => this.compile(arg)));
    if (first?.op !== '.' || rest.length > 0)
      fail("has takes a field, as in has(a.b); for any other key, write 'b' in a");
    const { run } = this.field(first, true);
    return { kind: 'bool', run: (frame) => (run(frame) as Optional).value !== undefined };
  }

  private method(name: string, receiver: ASTNode, args: ASTNode[]): Program {
    const space = this.freeName(receiver);
    if (NAMESPACES.includes(space)) return this.call(`${space}.${name}`, args);
    if (name === 'matches') return this.matches(receiver, args);
    return (
      compileMacro(this, name, receiver, args) ??
      call(`.${name}`, () => [receiver, ...args].map((arg) => this.compile(arg)), this.setting.warnings)
    );
  }

  /** Compiling a pattern has no bound, so a device may not give one. */
  private matches(subject: ASTNode, [source, ...rest]: ASTNode[]): Program {
    if (source?.op !== 'value' || typeof source.args !== 'string' || rest.length > 0)
      fail('matches takes a pattern in quotes');
    const [{ kind, run }, pattern] = [this.compile(subject), this.setting.pattern(source.args)];
    const refuse = (found: Known): never => fail(`there is no ${found}.matches(string)`);
    if (kind !== 'string' && kind !== 'dyn') refuse(kind);
    const test = (frame: Frame): boolean => {
      const text = run(frame);
      return typeof text === 'string' ? pattern(text, frame.work) : refuse(kindOf(text));
    };
    return { kind: 'bool', run: test };
  }
}
