// The entry point for CEL (Common Expression Language), which rules use for conditions, payloads and user properties.
//
// The cel-js library only parses. Its evaluator cannot count steps, cannot keep a payload's numbers and key order as
// they were written, and does not let a built-in function be replaced. So the other files in this folder evaluate.

import { type ASTNode, Environment, type ParseError } from '@marcbachmann/cel-js';
import type { EvaluationContext } from '../engine/evaluation-context.js';
import { type LinearPattern, linearPattern } from '../linear-pattern.js';
import type { CacheableTask } from '../engine/payload-reader.js';
import { RuleEvaluationError } from '../evaluation-error.js';
import { warningsIn, syntaxHint } from './hints.js';
import { Scope, type Variable } from './compiler.js';
import type { Frame } from './program.js';
import type { Value } from './values.js';

export interface Expression {
  (context: EvaluationContext): Value;
  /** The variables that the expression uses. */
  readonly reads: ReadonlySet<string>;
  /** Warnings about parts that are legal but almost certainly mistakes. */
  readonly warnings: readonly string[];
}

/** The kind of packet that an expression is for, which decides the variables that it can use. */
export type VariableSet = 'connect' | 'subscribe' | 'message';

type Variables = Record<string, Variable>;
const OF_CONNECTION: Variables = {
  client: {
    kind: 'map',
    fields: ['id', 'username', 'address', 'transport', 'protocolVersion', 'authMethod', 'claims', 'roles'],
  },
  now: { kind: 'timestamp' },
};
const OF_SUBSCRIPTION: Variables = {
  ...OF_CONNECTION,
  topic: { kind: 'string' },
  levels: { kind: 'list', item: 'string' },
  qos: { kind: 'int' },
};
const VARIABLES: Record<VariableSet, Variables> = {
  connect: OF_CONNECTION,
  subscribe: OF_SUBSCRIPTION,
  message: {
    ...OF_SUBSCRIPTION,
    payload: { kind: 'dyn' },
    text: { kind: 'string' },
    size: { kind: 'int' },
    retain: { kind: 'bool' },
    will: { kind: 'bool' },
    properties: { kind: 'map' },
  },
};
/** These variables are the same for every subscriber that gets a message under the same topic. */
const SHARED_VARIABLES = ['payload', 'text', 'size', 'topic', 'levels'];

const PARSER = new Environment({ enableOptionalTypes: true });

function parse(source: string): ASTNode {
  try {
    return PARSER.parse(source).ast;
  } catch (error) {
    throw new Error(syntaxHint(source, error as ParseError), { cause: error });
  }
}

/**
 * Describes the expression for the cache. Returns undefined unless it reads the payload and has the same result for
 * every subscriber.
 */
function taskOf(names: ReadonlySet<string>): CacheableTask | undefined {
  const reads = (['payload', 'text'] as const).filter((name) => names.has(name));
  if (reads.length === 0 || [...names].some((name) => !SHARED_VARIABLES.includes(name))) return undefined;
  return { reads, readsTopic: names.has('topic') || names.has('levels') };
}

/** Compiles the expressions of one file. */
export class ExpressionCompiler {
  private readonly patterns = new Map<string, LinearPattern>();

  /** Throws if the source is invalid. The compiled expression throws a `RuleEvaluationError` if it fails. */
  compile(source: string, variableSet: VariableSet, isCondition = false): Expression {
    const ast = parse(source);
    const reads = new Set<string>();
    const warnings = warningsIn(ast);
    const variables = new Map(Object.entries(VARIABLES[variableSet]));
    // A condition may read any payload as text. Other expressions produce output, so for them `text` fails if the
    // payload is not UTF-8, instead of losing bytes.
    if (!isCondition) variables.set('text', { kind: 'string', source: 'losslessText' });
    const mayReadClaims = source.includes('claims');
    const scope = new Scope({ variables, reads, warnings, mayReadClaims, pattern: this.pattern.bind(this) });
    const { kind, run } = scope.compile(ast);
    if (isCondition && kind !== 'bool' && kind !== 'dyn')
      throw new Error(`it gives a ${kind}, and not true or false`);
    const compute = (context: EvaluationContext): Value => {
      try {
        const value = run({
          work: context.work,
          variables: context as unknown as Frame['variables'],
          slots: [],
        });
        if (isCondition && typeof value !== 'boolean')
          throw new Error('its condition gave neither true nor false');
        return value;
      } catch (error) {
        throw new RuleEvaluationError((error as Error).message.slice(0, 200).split('\n', 1).join());
      }
    };
    const task = taskOf(reads);
    const expression = task ? (context: EvaluationContext): Value => context.once(task, compute) : compute;
    return Object.assign(expression, { reads, warnings });
  }

  private pattern(source: string): LinearPattern {
    const pattern = this.patterns.get(source) ?? linearPattern(source);
    this.patterns.set(source, pattern);
    return pattern;
  }
}
