// A rule's CEL. The library parses it. Its evaluator cannot count work, keep a payload as it was written, or have a
// function corrected, so the files beside this one evaluate it.

import { type ASTNode, Environment, type ParseError } from '@marcbachmann/cel-js';
import type { Facts } from '../engine/evaluation-context.js';
import { type LinearPattern, linearPattern } from '../linear-pattern.js';
import type { Task } from '../engine/payload-reader.js';
import { Unfit } from '../evaluation-error.js';
import { slipsIn, syntaxAdvice } from './hints.js';
import { Scope, type Variable } from './compiler.js';
import type { Frame } from './program.js';
import type { Value } from './values.js';

export interface Expression {
  (facts: Facts): Value;
  /** The variables that it names. */
  readonly reads: ReadonlySet<string>;
  /** What in it is legal, and cannot have been meant. */
  readonly warnings: readonly string[];
}

export type Subject = 'connect' | 'subscribe' | 'message';

type Variables = Record<string, Variable>;
const OF_CONNECTION: Variables = {
  client: { kind: 'map', fields: ['id', 'username', 'address', 'transport', 'protocolVersion'] },
  now: { kind: 'timestamp' },
};
const OF_SUBSCRIPTION: Variables = {
  ...OF_CONNECTION,
  topic: { kind: 'string' },
  levels: { kind: 'list', item: 'string' },
  qos: { kind: 'int' },
};
const VARIABLES: Record<Subject, Variables> = {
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
/** All deliveries of a message with the same topic agree on these. */
const SHARED_VARIABLES = ['payload', 'text', 'size', 'topic', 'levels'];

const PARSER = new Environment({ enableOptionalTypes: true });

function parse(source: string): ASTNode {
  try {
    return PARSER.parse(source).ast;
  } catch (error) {
    throw new Error(syntaxAdvice(source, error as ParseError), { cause: error });
  }
}

/** Undefined unless it reads the payload, and gives the same for each subscriber. */
function taskOf(names: ReadonlySet<string>): Task | undefined {
  const reads = (['payload', 'text'] as const).filter((name) => names.has(name));
  if (reads.length === 0 || [...names].some((name) => !SHARED_VARIABLES.includes(name))) return undefined;
  return { reads, readsTopic: names.has('topic') || names.has('levels') };
}

/** Compiles the expressions of one file. */
export class Expressions {
  private readonly patterns = new Map<string, LinearPattern>();

  /** Throws what is wrong with it. What it returns throws an Unfit. */
  compile(source: string, subject: Subject, isCondition = false): Expression {
    const [ast, reads] = [parse(source), new Set<string>()];
    const warnings = slipsIn(ast);
    const variables = new Map(Object.entries(VARIABLES[subject]));
    // A condition may look at any bytes as text, but a new payload must not be made of what that has lost.
    if (!isCondition) variables.set('text', { kind: 'string', source: 'faithfulText' });
    const { kind, run } = new Scope({ variables, reads, warnings, pattern: this.pattern.bind(this) }).compile(
      ast,
    );
    if (isCondition && kind !== 'bool' && kind !== 'dyn')
      throw new Error(`it gives a ${kind}, and not true or false`);
    const compute = (facts: Facts): Value => {
      try {
        const value = run({ work: facts.work, variables: facts as unknown as Frame['variables'], slots: [] });
        if (isCondition && typeof value !== 'boolean')
          throw new Error('its condition gave neither true nor false');
        return value;
      } catch (error) {
        throw new Unfit((error as Error).message.slice(0, 200).split('\n', 1).join());
      }
    };
    const task = taskOf(reads);
    const expression = task ? (facts: Facts): Value => facts.once(task, compute) : compute;
    return Object.assign(expression, { reads, warnings });
  }

  private pattern(source: string): LinearPattern {
    const pattern = this.patterns.get(source) ?? linearPattern(source);
    this.patterns.set(source, pattern);
    return pattern;
  }
}
