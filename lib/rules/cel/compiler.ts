// Compiles a parsed expression to closures. It also checks types as far as they are known at load time, so that most
// mistakes are reported before any message arrives.

import { type ASTNode, parse } from '@marcbachmann/cel-js';
import type { LinearPattern } from '../linear-pattern.js';
import { noFields, unknownFunction, unknownVariable, wrongOperands } from './hints.js';
import { COLLECTIONS, memberOf, newKey, NONE, VARIADIC } from './collections.js';
import { compileMacro, MACRO_NAMES } from './macros.js';
import { NUMBERS } from './numbers.js';
import { dispatcher, matchingOverloads, type StaticKind, NAMESPACES, overloadsOf } from './overloads.js';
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
  /** The names of all its fields, if they are known. */
  readonly fields?: readonly string[];
  /** The property of `Frame.variables` to read, if it differs from the variable's name. */
  readonly source?: string;
}

/** State that is shared while one expression is compiled. */
export interface CompileContext {
  /** If so, a computed key may be a claim, which must not reach the log. */
  readonly mayReadClaims: boolean;
  readonly variables: ReadonlyMap<string, Variable>;
  readonly pattern: (source: string) => LinearPattern;
  /** The compiler adds each variable that the expression uses. */
  readonly reads: Set<string>;
  readonly warnings: string[];
}

function constant(value: Value): Program {
  return { kind: kindOf(value), run: () => value };
}

/**
 * The value of a literal. The parser truncates each character of a bytes literal to one byte, but CEL specifies UTF-8.
 * So such a literal is parsed again with its non-ASCII characters escaped.
 */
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

function checkComparable(operator: string, left: StaticKind, right: StaticKind): void {
  const isOrdering = operator in ORDERINGS;
  if (isOrdering && left === 'bool' && isNumeric(right)) fail('write a < x && x < b for a < x < b');
  const isAlike =
    left === right || left === 'dyn' || right === 'dyn' || (isNumeric(left) && isNumeric(right));
  if (!isAlike || (isOrdering && [left, right].some((kind) => UNORDERED.includes(kind))))
    fail(`it compares ${left} with ${right} by ${operator}, which can never be true`);
}

/**
 * Compiles a call of a function or an operator. The name is checked before the operands are compiled, so that
 * `list.every(x, x > 0)` reports the unknown function and not the unknown variable `x`.
 */
function call(name: string, compileOperands: () => readonly Program[], warnings?: string[]): Program {
  const candidates = OVERLOADS.filter((overload) => overload.name === name);
  if (candidates.length === 0) fail(unknownFunction(name, FUNCTION_NAMES));
  const compiled = compileOperands();
  const operands = VARIADIC.includes(name) && compiled.length > 1 ? [listOf(compiled)] : compiled;
  const kinds = operands.map(({ kind }) => kind);
  const overloads = matchingOverloads(candidates, kinds);
  if (overloads.length === 0) {
    const problem = wrongOperands(name, kinds, candidates);
    // For compatibility, a wrong method call on a value of unknown type is only a warning at load time. It then fails
    // for each message that reaches it.
    if (warnings && kinds[0] === 'dyn') warnings.push(problem);
    else fail(problem);
  }
  const apply = dispatcher(name, candidates);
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

/**
 * Compiles `a.b` or `a[b]`. With `a.?b` or `a[?b]`, a missing member gives an empty optional, and so does any selection
 * from that. An error does not quote the key if `isKeyPrivate` is set.
 */
function select(
  owner: Program,
  key: Program,
  isOptional: boolean,
  warnings: string[],
  isKeyPrivate = false,
): Program {
  if (
    !['map', 'list', 'optional', 'dyn'].includes(owner.kind) ||
    (owner.kind === 'list' && key.kind === 'string')
  ) {
    // These selections never find anything, but for compatibility they are only a warning at load time.
    if (isOptional || ['timestamp', 'duration', 'bytes'].includes(owner.kind))
      warnings.push(noFields(owner.kind));
    else fail(noFields(owner.kind));
  }
  const run = (frame: Frame): Value => {
    const container = owner.run(frame);
    const name = key.run(frame);
    if (container instanceof Optional)
      return new Optional(memberOf(container.value ?? null, name, frame.work));
    const member = memberOf(container, name, frame.work);
    if (member !== undefined) return isOptional ? new Optional(member) : member;
    if (isOptional) return NONE;
    return fail(isKeyPrivate ? 'No such key' : `No such key: ${keyOf(name) ?? kindOf(name)}`);
  };
  return { kind: isOptional || owner.kind === 'optional' ? 'optional' : (owner.item ?? 'dyn'), run };
}

/**
 * As CEL specifies, a true operand of `||` or a false operand of `&&` decides the result even if the other one fails.
 */
function logical(operator: '||' | '&&', left: Program, right: Program): Program {
  const decisive = operator === '||';
  const first = testOf(left, operator);
  const second = testOf(right, operator);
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

/** Compiles nodes with a given set of local names, which loops and `cel.bind` introduce. */
export class Scope implements Compiler {
  /** In `Frame.slots`, the variables come first, and then the local names in the order of `bound`. */
  constructor(
    private readonly context: CompileContext,
    private readonly bound: readonly (Shape & { readonly name: string })[] = [],
  ) {}

  binding(name: ASTNode, { kind, item }: Shape): [Compiler, number] {
    if (name.op !== 'id') fail('expected a name first, as in list.all(x, x > 0)');
    const inner = new Scope(this.context, [...this.bound, { name: name.args, kind, item }]);
    return [inner, this.context.variables.size + this.bound.length];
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
          this.context.warnings,
          this.context.mayReadClaims && node.args[1].op !== 'value',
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
        return this.conditional(...node.args);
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

  /** The node's name if it is an identifier that no local name shadows, and otherwise an empty string. */
  private freeName({ op, args }: ASTNode): string {
    return op === 'id' && !this.bound.some(({ name }) => name === args) ? args : '';
  }

  private name(node: ASTNode & { op: 'id' }): Program {
    const { variables, reads } = this.context;
    const name = node.args;
    const localIndex = this.bound.findLastIndex((binding) => binding.name === name);
    const local = this.bound[localIndex];
    const variable = variables.get(name);
    const type = TYPES.get(name);
    const slot = local ? variables.size + localIndex : [...variables.keys()].indexOf(name);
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
    const fields = node.op === '.' ? this.context.variables.get(this.freeName(owner))?.fields : undefined;
    if (fields && !fields.includes(name))
      fail(`${dottedName(owner)} has no ${name}; expected ${fields.join(', ')}`);
    return select(this.compile(owner), constant(name), isOptional, this.context.warnings);
  }

  private map(entries: readonly (readonly [ASTNode, ASTNode])[]): Program {
    const keys = entries.map(([key]) => this.compile(key));
    const values = entries.map(([, value]) => this.compile(value));
    const run = (frame: Frame): Value =>
      new CelMap(
        keys.map((key) => newKey(key.run(frame), frame.work)),
        values.map((value) => value.run(frame)),
        frame.work,
      );
    return { kind: 'map', run };
  }

  private conditional(condition: ASTNode, ifTrue: ASTNode, ifFalse: ASTNode): Program {
    const test = testOf(this.compile(condition), '?');
    const yes = this.compile(ifTrue);
    const no = this.compile(ifFalse);
    return { kind: sharedKind([yes.kind, no.kind]), run: (frame) => (test(frame) ? yes : no).run(frame) };
  }

  private call(name: string, args: ASTNode[]): Program {
    const [first, ...extraArgs] = args;
    if (name === 'matches' && first) return this.matches(first, extraArgs);
    if (name !== 'has') return call(name, () => args.map((arg) => this.compile(arg)));
    if (first?.op !== '.' || extraArgs.length > 0)
      fail("has takes a field, as in has(a.b); for any other key, write 'b' in a");
    const { run } = this.field(first, true);
    return { kind: 'bool', run: (frame) => (run(frame) as Optional).value !== undefined };
  }

  private method(name: string, receiver: ASTNode, args: ASTNode[]): Program {
    const namespace = this.freeName(receiver);
    if (NAMESPACES.includes(namespace)) return this.call(`${namespace}.${name}`, args);
    if (name === 'matches') return this.matches(receiver, args);
    return (
      compileMacro(this, name, receiver, args) ??
      call(`.${name}`, () => [receiver, ...args].map((arg) => this.compile(arg)), this.context.warnings)
    );
  }

  /** The pattern must be a literal. The cost of compiling one is not bounded, so it must never come from a message. */
  private matches(subject: ASTNode, [source, ...extraArgs]: ASTNode[]): Program {
    if (source?.op !== 'value' || typeof source.args !== 'string' || extraArgs.length > 0)
      fail('matches takes a pattern in quotes');
    const { kind, run } = this.compile(subject);
    const pattern = this.context.pattern(source.args);
    const refuse = (found: StaticKind): never => fail(`there is no ${found}.matches(string)`);
    if (kind !== 'string' && kind !== 'dyn') refuse(kind);
    const test = (frame: Frame): boolean => {
      const text = run(frame);
      return typeof text === 'string' ? pattern(text, frame.work) : refuse(kindOf(text));
    };
    return { kind: 'bool', run: test };
  }
}
