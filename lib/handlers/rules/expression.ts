// CEL, set up so that numbers mix as people type them and no payload can make it slow.

import { type ASTNode, Environment } from '@marcbachmann/cel-js';
import { ExpressionMeter, LINEAR_MATCHES, nodesIn } from './expression-steps.js';
import type { Facts } from './facts.js';
import { type LinearPattern, linearPattern } from './linear-pattern.js';
import { Unfit } from './pattern.js';
import type { Task } from './reading.js';

export interface Expression {
  (facts: Facts): unknown;
  /** The variables that it names. */
  readonly reads: ReadonlySet<string>;
}

export type Scope = 'connect' | 'subscribe' | 'message';

const OF_CONNECTION = { client: 'map', now: 'google.protobuf.Timestamp' };
const OF_SUBSCRIPTION = { ...OF_CONNECTION, topic: 'string', levels: 'list<string>', qos: 'int' };
const VARIABLES: Record<Scope, Record<string, string>> = {
  connect: OF_CONNECTION,
  subscribe: OF_SUBSCRIPTION,
  message: {
    ...OF_SUBSCRIPTION,
    payload: 'dyn',
    size: 'int',
    retain: 'bool',
    will: 'bool',
    properties: 'map',
  },
};
const CLIENT_FIELDS = ['id', 'username', 'address', 'transport', 'protocolVersion'];
const ARITHMETIC: Record<string, (left: number, right: number) => number> = {
  '+': (left, right) => left + right,
  '-': (left, right) => left - right,
  '*': (left, right) => left * right,
  '/': (left, right) => left / right,
  '%': (left, right) => left % right,
};
/** All deliveries of a message with the same topic agree on these. */
const SHARED_VARIABLES = ['payload', 'size', 'topic', 'levels'];

function asDouble(value: number | bigint): number {
  if (typeof value === 'bigint' && !Number.isSafeInteger(Number(value)))
    throw new Unfit(`${value} is too large to mix with a fraction`);
  return Number(value);
}

/** The library's messages go on to draw the place. */
function causeOf(error: unknown): string {
  return (error as Error).message.split('\n', 1).join();
}

/** Undefined unless it reads the payload, and gives the same for each subscriber. */
function taskOf(reads: ReadonlySet<string>): Task | undefined {
  if (!reads.has('payload') || [...reads].some((name) => !SHARED_VARIABLES.includes(name))) return undefined;
  return { reads: 'exact', readsTopic: reads.has('topic') || reads.has('levels') };
}

/** Compiles the expressions of one file. */
export class Expressions {
  private readonly environments = new Map<Scope, Environment>();
  private readonly patterns = new Map<string, LinearPattern>();
  private readonly meter = new ExpressionMeter();

  /** Throws what is wrong with it. What it returns throws an Unfit. */
  compile(source: string, scope: Scope, isCondition = false): Expression {
    const environment = this.environments.get(scope) ?? this.newEnvironment(scope);
    let evaluate: (facts: Facts) => unknown;
    const reads = new Set<string>();
    try {
      const parsed = environment.parse(this.prepared(source, environment.parse(source).ast));
      const { error, type = 'dyn' } = parsed.check();
      if (error) throw error;
      if (isCondition && type !== 'bool' && type !== 'dyn')
        throw new Error(`it gives a ${type}, and not true or false`);
      evaluate = parsed;
      this.meter.price(parsed.ast);
      for (const { op, args } of nodesIn(parsed.ast))
        if (op === 'id' && Object.hasOwn(VARIABLES[scope], args)) reads.add(args);
    } catch (error) {
      throw new Error(causeOf(error).replace(LINEAR_MATCHES, 'matches'), { cause: error });
    }
    const compute = (facts: Facts): unknown => {
      this.meter.work = facts.work;
      try {
        const value = evaluate(facts);
        if (isCondition && typeof value !== 'boolean')
          throw new Error('its condition gave neither true nor false');
        return value;
      } catch (error) {
        throw new Unfit(causeOf(error).slice(0, 200));
      }
    };
    const task = taskOf(reads);
    const expression = task ? (facts: Facts): unknown => facts.once(task, compute) : compute;
    return Object.assign(expression, { reads });
  }

  private prepared(source: string, ast: ASTNode): string {
    const calls: number[] = [];
    for (const node of nodesIn(ast)) {
      if (
        node.op === '.' &&
        node.args[0].op === 'id' &&
        node.args[0].args === 'client' &&
        !CLIENT_FIELDS.includes(node.args[1])
      )
        throw new Error(`client has no ${node.args[1]}; expected ${CLIENT_FIELDS.join(', ')}`);
      if (node.op !== 'rcall' || node.args[0] !== 'matches') continue;
      const [, , [pattern]] = node.args;
      if (pattern?.op !== 'value' || typeof pattern.args !== 'string')
        throw new Error('matches takes a pattern in quotes');
      if (!this.patterns.has(pattern.args)) this.patterns.set(pattern.args, linearPattern(pattern.args));
      calls.push(source.lastIndexOf('matches', pattern.start - 1));
    }
    return calls
      .sort((one, other) => other - one)
      .reduce((text, at) => text.slice(0, at) + LINEAR_MATCHES + text.slice(at + 'matches'.length), source);
  }

  private newEnvironment(scope: Scope): Environment {
    const environment = new Environment({ homogeneousAggregateLiterals: false, enableOptionalTypes: true });
    for (const [name, type] of Object.entries(VARIABLES[scope])) environment.registerVariable(name, type);
    for (const [operator, apply] of Object.entries(ARITHMETIC))
      for (const [left, right] of [
        ['double', 'int'],
        ['int', 'double'],
      ] as const)
        environment.registerOperator(
          `${left} ${operator} ${right}: double`,
          (one: number | bigint, other: number | bigint) => apply(asDouble(one), asDouble(other)),
        );
    environment.registerFunction(
      `string.${LINEAR_MATCHES}(string): bool`,
      (text: string, pattern: string) => this.patterns.get(pattern)?.(text, this.meter.work) ?? false,
    );
    environment.registerFunction('round(double): double', Math.round);
    this.meter.watch(environment);
    this.environments.set(scope, environment);
    return environment;
  }
}
