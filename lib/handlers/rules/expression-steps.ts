// Counts what CEL computes. The library has no limit and no hook for one, so this reaches into its evaluator.

import type { ASTNode, Environment } from '@marcbachmann/cel-js';
import { spendOnJson } from '../../payload/json-steps.js';
import { MANY_KEYS, numberKeySteps } from '../../payload/plain-value.js';
import { Work } from '../../payload/work.js';
import { comparingSteps, isMap, keysOf, lengthOf, listingSteps, spendOnEquality } from './value-steps.js';

const STEPS = {
  turn: 4,
  node: 2,
  operator: 4,
  call: 24,
  literal: 12,
  key: 40,
  item: 3,
  member: 5,
  copy: 10,
  error: 900,
  date: 80,
  zone: 20_000,
};
/** The library keeps each type that it meets for ever, and a payload could nest lists and maps in endless ways. */
const MAX_TYPE_DEPTH = 4;
/** The library's own `matches` backtracks, and cannot be replaced, so calls are sent to this. It pays its own way. */
export const LINEAR_MATCHES = 'matchesLinearly';

type Price = (operands: readonly unknown[], work: Work) => void;

type Evaluate = (evaluator: Evaluator, node: Node, context: unknown) => unknown;

interface Node {
  handle?: (first: unknown, second: unknown, third: unknown, fourth: unknown) => unknown;
  evaluate: Evaluate;
  readonly meta: {
    readonly evaluate: Evaluate;
    /** Set on `all`, `map` and the other loops. */
    readonly alternate?: Node & { readonly args: { readonly step?: Node } | undefined };
    readonly macro?: Node;
  };
}

interface Type {
  readonly kind: string;
}

interface Evaluator {
  readonly registry: { getListType(item: Type): Type; getMapType(key: Type, item: Type): Type };
  run(node: Node, context: unknown): unknown;
  tryEval(node: Node, context: unknown): unknown;
  debugType(value: unknown): Type;
  debugTypeDeep(value: unknown, depth?: number): Type;
}

function spendOnKeys(value: unknown, work: Work): void {
  if (isMap(value)) work.spend(listingSteps(keysOf(value)));
}

/** Whatever serves as a key is made text, a list too. */
function spendOnKey(key: unknown, work: Work): void {
  if (!Array.isArray(key))
    work.spend(typeof key === 'string' ? comparingSteps(key) : lengthOf(key) * STEPS.key);
  else
    for (const item of key) {
      work.spend(STEPS.key + lengthOf(item));
      spendOnKey(item, work);
    }
}

/** Each new key gives V8 a new shape of object to remember. */
function spendOnNewKey(key: unknown, work: Work): void {
  spendOnKey(key, work);
  work.spend(4 * STEPS.key + (isMap(key) ? 0 : numberKeySteps(String(key))));
}

const reading: Price = (operands, work) => {
  for (const operand of operands) work.spend(lengthOf(operand));
};

const free: Price = () => undefined;

const equality: Price = ([one, other], work) => {
  if (typeof one === 'object' || typeof one === 'string') spendOnEquality(one, other, work);
};

const ordering: Price = ([one, other], work) => {
  if (typeof one === 'string') work.spend(Math.min(one.length, lengthOf(other)));
};

/** At worst, the part is compared at each place. */
const search: Price = ([text, part], work) => {
  work.spend(Math.ceil(lengthOf(text) * (0.75 + lengthOf(part) / 32)));
};

const ending: Price = ([, part], work) => {
  work.spend(lengthOf(part));
};

const dating: Price = ([, zone], work) => {
  work.spend(zone === undefined ? STEPS.date : STEPS.zone + lengthOf(zone));
};

const OPERATORS: Partial<Record<string, Price>> = {
  '==': equality,
  '!=': equality,
  '<': ordering,
  '<=': ordering,
  '>': ordering,
  '>=': ordering,
  '+'(operands, work) {
    for (const operand of operands)
      work.spend(Array.isArray(operand) ? operand.length * STEPS.copy : lengthOf(operand));
  },
  in([item, among], work) {
    if (!Array.isArray(among)) spendOnKey(item, work);
    else if (typeof item !== 'object') work.spend(among.length * (STEPS.member + comparingSteps(item)));
    else for (const other of among) spendOnEquality(item, other, work);
  },
};

/** Any other costs a step for each character or byte that it is given. */
const FUNCTIONS: Partial<Record<string, Price>> = {
  at: free,
  dyn: free,
  type: free,
  substring: free,
  [LINEAR_MATCHES]: free,
  contains: search,
  indexOf: search,
  lastIndexOf: search,
  split: search,
  startsWith: ending,
  endsWith: ending,
  timestamp: dating,
  size([value], work) {
    if (typeof value === 'string') work.spend(value.length);
    else spendOnKeys(value, work);
  },
  join([items, separator], work) {
    if (Array.isArray(items))
      for (const item of items) work.spend(2 * STEPS.item + lengthOf(item) + lengthOf(separator));
  },
  json([bytes], work) {
    if (bytes instanceof Uint8Array) spendOnJson(bytes, work);
  },
  // The library's pattern backtracks over digits in three nested ways.
  duration([text], work) {
    work.spend(STEPS.date * (1 + lengthOf(text)) + Math.ceil(lengthOf(text) ** 3 / 8));
  },
};

function inner(ast: ASTNode): Node {
  return ast as unknown as Node;
}

export function* nodesIn(value: unknown): Generator<ASTNode> {
  if (Array.isArray(value)) {
    for (const item of value) yield* nodesIn(item);
  } else if (typeof value === 'object' && value !== null && 'op' in value && 'args' in value) {
    yield value as ASTNode;
    yield* nodesIn(value.args);
  }
}

/** Its price whatever its operands are. Outside a loop that is not counted, since the rule's own size bounds it. */
function fixedSteps({ op, args }: ASTNode): number {
  if (op === 'call' || op === 'rcall') return STEPS.call;
  if (op === 'map') return STEPS.literal * (1 + args.length);
  if (op === 'list') return STEPS.literal;
  return op === 'id' || op === 'value' ? STEPS.node : STEPS.operator;
}

/** Counts the expressions of the environments that it is given, toward whichever `work` is set. */
export class ExpressionMeter {
  work = new Work();

  watch(environment: Environment): void {
    const probe = environment.parse('0');
    inner(probe.ast).evaluate = (evaluator): Evaluator => evaluator;
    const evaluator = probe() as Evaluator;
    // `||`, `&&`, `all` and `exists` go on after an error, which they must not after ours.
    evaluator.tryEval = (node, context): unknown => {
      // Most of an error's cost is its stack, which nobody sees.
      const { stackTraceLimit } = Error;
      Error.stackTraceLimit = 0;
      try {
        return evaluator.run(node, context);
      } catch (error) {
        this.work.spend(STEPS.error);
        return error;
      } finally {
        Error.stackTraceLimit = stackTraceLimit;
      }
    };
    // As the library's own, which lists all of a map's keys each time to find the first.
    evaluator.debugTypeDeep = (value, depth = 0): Type => {
      const type = evaluator.debugType(value);
      if (typeof value !== 'object' || depth === MAX_TYPE_DEPTH) return type;
      this.work.spend(STEPS.item);
      const { registry } = evaluator;
      if (Array.isArray(value) && value.length > 0)
        return registry.getListType(evaluator.debugTypeDeep(value[0], depth + 1));
      const keys = type.kind === 'map' && isMap(value) ? keysOf(value) : [];
      if (keys[0] === undefined) return type;
      this.work.spend(listingSteps(keys.length > MANY_KEYS ? [] : keys));
      const first = (value as Record<string, unknown>)[keys[0]];
      return registry.getMapType(evaluator.debugType(''), evaluator.debugTypeDeep(first, depth + 1));
    };
  }

  /** Call it once the expression's types are checked. */
  price(expression: ASTNode): void {
    for (const ast of nodesIn(expression)) {
      const step = inner(ast).meta.alternate?.args?.step;
      const operator = OPERATORS[ast.op];
      if (operator) this.priceOperator(inner(ast), operator, ast.op === 'in');
      else if (ast.op === 'rcall' && step) this.priceLoop(ast.args[1], ast.args[2].slice(1), step);
      else if (ast.op === 'call' || ast.op === 'rcall') this.priceCall(inner(ast), ast.args[0]);
      else if (ast.op === '[]' || ast.op === '[?]') this.priceValue(ast.args[1], spendOnKey);
      else if (ast.op === 'map') for (const [key] of ast.args) this.priceValue(key, spendOnNewKey);
    }
  }

  private priceOperator(node: Node, price: Price, isForNumbers: boolean): void {
    const { handle } = node;
    if (!handle) return;
    node.handle = (left, right, self, evaluator): unknown => {
      if (isForNumbers || typeof left === 'string' || typeof left === 'object')
        price([left, right], this.work);
      return handle(left, right, self, evaluator);
    };
  }

  private priceCall(node: Node, name: string): void {
    const { handle } = node;
    if (!handle) return;
    const price = FUNCTIONS[name] ?? (name.startsWith('get') ? dating : reading);
    node.handle = (operands, second, third): unknown => {
      price(operands as unknown[], this.work);
      const result = handle(operands, second, third, undefined);
      if (name === 'split' && Array.isArray(result)) this.work.spend(result.length * STEPS.item);
      return result;
    };
  }

  private priceLoop(items: ASTNode, body: readonly ASTNode[], step: Node): void {
    const steps = [...nodesIn(body)].reduce((sum, node) => sum + fixedSteps(node), STEPS.turn);
    const { evaluate } = step.meta;
    step.evaluate = (evaluator, node, context): unknown => {
      this.work.spend(steps);
      return evaluate(evaluator, node, context);
    };
    this.priceValue(items, spendOnKeys);
  }

  private priceValue(ast: ASTNode, spendOn: (value: unknown, work: Work) => void): void {
    if (ast.op === 'value') return;
    const node = inner(ast);
    const { alternate, macro, evaluate } = node.meta;
    const other = alternate ?? macro;
    node.evaluate = (evaluator, _node, context): unknown => {
      const value = other ? other.evaluate(evaluator, other, context) : evaluate(evaluator, node, context);
      spendOn(value, this.work);
      return value;
    };
  }
}
