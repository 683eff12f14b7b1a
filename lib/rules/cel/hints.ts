// Error messages and warnings for CEL expressions. They say what to write instead, mostly for people who are used to
// other languages.

import type { ASTNode, ParseError } from '@marcbachmann/cel-js';
import { parseJson } from '../../support/json.js';
import { closestName } from '../closest-name.js';
import { describeCall, type StaticKind } from './overloads.js';
import { nodesIn } from './program.js';

const STRING_OR_COMMENT = /"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|\/\/.*/g;
/** Hints for an expression that does not parse. The first pattern that matches it gives the message. */
const SYNTAX_HINTS: readonly (readonly [RegExp, string])[] = [
  [/[“”‘’„]/, 'it has curly quotes; use straight ones'],
  [/\u00A0/, 'it has a no-break space; use a plain one'],
  [/\$\{|\{\{/, 'an expression has no placeholders; write the variable itself, such as client.id'],
  [/=>|\blambda\b/, 'a loop names its item first, as in list.all(x, x > 0)'],
  [/(?<![.\w])(?:if|then|else)\b/i, 'write a choice as condition ? one : other'],
  [/(?<![.\w])not\s+in\b/i, 'write !(a in b) for a not in b'],
  [/(?<![.\w])is\s/i, 'write == for is, and != for is not'],
  [/(?<![.\w])and\b/i, 'write && for and'],
  [/(?<![.\w])or\b/i, 'write || for or'],
  [/(?<![.\w])not\b/i, 'write !(…) for not, and put the expression in quotes'],
  [/[=!]==/, 'write == and != for === and !=='],
  [/=~|\s(?:like|matches)\s/i, "write a.matches('pattern')"],
  [/\s(?:contains|startsWith|endsWith)\s/, "write it as a call, as in a.contains('b')"],
  [/<>/, 'write != for <>'],
  [/(?<![=!<>])=(?!=)/, "write == to compare; to set a field, write payload.with('name', value)"],
  [/(?<!&)&(?!&)/, 'write && for and, or math.bitAnd(a, b) for bits'],
  [/(?<!\|)\|(?!\|)/, 'write || for or, or math.bitOr(a, b) for bits'],
  [/<<|>>/, 'write math.bitShiftLeft(a, n) or math.bitShiftRight(a, n)'],
  [/\?\?|\?\.[a-z]/i, 'write a.?b.orValue(c) for a field that may be missing'],
  [
    /(?:[{,]|(?<![\w)\]])\[)\s*\?/,
    "write has(a.b) ? map.with('b', a.b) : map for an entry that may be missing",
  ],
  [/\.\.\./, "write payload.with('name', value) to add a field"],
  [/(?<![\w)\]])\.\d/, 'write a 0 before the point, as in 0.5'],
  [
    /[a-z)\]]\.(?:[\d$@`]|in\b|true\b|false\b|null\b)|[^\0-\x7f]/i,
    "write such a field as a['name'], and an item as a[0]",
  ],
];
/** Maps what to write in CEL to the names that other languages have for it, separated by spaces. */
const FUNCTION_HINTS = Object.entries({
  'size(x)': 'len length count',
  'x.contains(part), or item in list': 'includes',
  'x.lowerAscii()': 'lower tolower tolowercase lowercase',
  'x.upperAscii()': 'upper toupper touppercase uppercase',
  'x.trim()': 'strip',
  'text.indexOf(part), or list.filter(x, condition)': 'find search',
  'x.replace(old, new)': 'replaceall',
  'string(x)': 'str tostring',
  'double(x)': 'float number parsefloat',
  'int(x)': 'parseint integer',
  "'%.1f'.format([x])": 'tofixed sprintf',
  'list.all(x, condition)': 'every',
  'list.exists(x, condition)': 'some any',
  'list.sum() / double(size(list))': 'avg average mean',
  'map.map(key, key)': 'keys',
  "map.with('name', value)": 'set put add insert merge',
  "map.without('name')": 'remove delete del omit drop',
  '!(…)': 'not',
  now: 'now',
});
/** Maps unknown variable names, in lower case, to what was probably meant. */
const VARIABLE_HINTS = new Map(
  Object.entries({
    true: 'true',
    false: 'false',
    null: 'null',
    none: 'null',
    nil: 'null',
    undefined: 'null',
    clientid: 'client.id',
    username: 'client.username',
  }),
);

/** The error message for an expression that does not parse. */
export function syntaxHint(source: string, { message, code, range }: ParseError): string {
  const withoutStrings = source.replace(STRING_OR_COMMENT, '""');
  const advice = SYNTAX_HINTS.find(([pattern]) => pattern.test(withoutStrings))?.[1];
  if (advice !== undefined) return advice;
  if (code === 'invalid_escape_sequence')
    return "double the backslash, or put an r before the quote, as in r'\\d'";
  // Only the first line of the library's message is used. The others show the source with a marker under the error.
  if (!range || !/^(?:un)?expected_/.test(code)) return message.split('\n', 1).join();
  const unparsed = source.slice(range.start).split('\n', 1).join();
  if (unparsed === '') return 'it ends too soon; a value or a closing bracket is missing';
  return `it cannot be read from ${unparsed.slice(0, 30)}; if it is all text, write "'…'", since YAML takes the outer quotes`;
}

export function unknownFunction(name: string, known: readonly string[]): string {
  const unqualified = (candidate: string): string => candidate.replace(/.*\./, '');
  const asCall = (candidate: string): string => `${candidate.replace(/^\./, 'x.')}(…)`;
  if (known.includes(name)) return `${asCall(name)} takes other arguments, as in list.all(x, x > 0)`;
  const closest = closestName(unqualified(name), known.map(unqualified));
  const suggestion = known.find((candidate) => unqualified(candidate) === closest);
  const hint =
    FUNCTION_HINTS.find(([, names]) => names.split(' ').includes(unqualified(name).toLowerCase()))?.[0] ??
    (suggestion && asCall(suggestion));
  return `there is no function ${unqualified(name)}${name.startsWith('.') ? ' of a value' : ''}${hint ? `; write ${hint}` : ''}`;
}

export function wrongOperands(
  name: string,
  kinds: readonly StaticKind[],
  overloads: readonly { signature: string }[],
): string {
  let hint = 'convert one side, as with string() or int()';
  if (/^[.\w]{2}/.test(name)) hint = `there is ${overloads.map(({ signature }) => signature).join(', ')}`;
  else if (kinds.includes('map')) hint = "write map.with(other) or map.without('name')";
  return `there is no ${describeCall(name, kinds)}; ${hint}`;
}

export function noFields(kind: StaticKind): string {
  const hint =
    kind === 'timestamp' || kind === 'duration'
      ? 'write x.getHours() and the like'
      : 'for its length, write size(x)';
  return `a ${kind} has no fields; ${hint}`;
}

export function unknownVariable(
  { args: name, input, start, end }: ASTNode & { op: 'id' },
  known: readonly string[],
): string {
  const meant = VARIABLE_HINTS.get(name.toLowerCase().replace('_', '')) ?? closestName(name, known);
  const field = /\.(\w+)-$/.exec(input.slice(0, start))?.[1];
  let hint = `there are ${known.join(', ')}; if it is text, write '${name}'`;
  if (field !== undefined) hint = `if it is part of a field's name, write ['${field}-${name}']`;
  else if (meant !== undefined) hint = `write ${meant}`;
  else if (input.trim() === name)
    hint = `for this text, write "'${name}'", since YAML takes the outer quotes`;
  else if (input.charAt(end) === ':') hint = `if it is a key, write '${name}'`;
  return `there is no variable ${name}; ${hint}`;
}

function sourceOf({ input, start, end }: ASTNode): string {
  return input.slice(start, end);
}

/** Evaluates a node that consists only of integer literals, `+`, `-` and `*`. Returns undefined for any other node. */
function constantInteger({ op, args }: ASTNode): bigint | undefined {
  if (op === 'value') return typeof args === 'bigint' ? args : undefined;
  if (op !== '-_' && op !== '*' && op !== '+' && op !== '-') return undefined;
  const [left, right] = op === '-_' ? [0n, constantInteger(args)] : args.map(constantInteger);
  if (left === undefined || right === undefined) return undefined;
  return op === '*' ? left * right : op === '+' ? left + right : left - right;
}

/** Warns about comparing `subject` with a literal that it will never equal in the way that was meant. */
function comparisonWarning(subject: ASTNode, operand: ASTNode): string | undefined {
  if (operand.op !== 'value') return undefined;
  const name = sourceOf(subject);
  const literal = sourceOf(operand);
  const value = operand.args;
  if (typeof value !== 'string')
    return /^client\.(?:id|username)$/.test(name) && value !== null
      ? `${name} is text, and never ${literal}; write '${literal}'`
      : undefined;
  if (name === 'payload' && parseJson(value) !== undefined)
    return `a payload of ${value} is read as JSON, and so is not the text ${literal}; write text in place of payload`;
  if (name === 'client.protocolVersion') return `${name} is a number; write 3, 4 or 5, with no quotes`;
  if (name === 'topic' && /(?:^|\/)[+#*](?:\/|$)/.test(value))
    return `${literal} has no wildcards here; give it as the rule's topic`;
  if (name.startsWith('client.') && value.endsWith('*'))
    return `${literal} has no wildcard here; write ${name}.startsWith('${value.slice(0, -1)}')`;
  if (name === 'client.address' && value.includes('/'))
    return `${literal} is not read as a range here; give it as the rule's address`;
  return undefined;
}

function warningsAt({ op, args }: ASTNode): (string | undefined)[] {
  if (op === '==' || op === '!=') return [comparisonWarning(...args), comparisonWarning(args[1], args[0])];
  if (op === 'in' && args[1].op === 'list')
    return [args[1].args.map((item) => comparisonWarning(args[0], item)).find(Boolean)];
  if (op === '/') {
    const [left, right] = args.map(constantInteger);
    if (left && right && left % right !== 0n)
      return [
        `${left}/${right} is ${left / right}, since whole numbers divide without a fraction; write ${left}.0/${right}`,
      ];
  }
  if (op === 'value' && typeof args === 'string' && /\$\{\w+\}/.test(args))
    return ["${…} is plain text in an expression; join the parts with +, as in 'id: ' + client.id"];
  if (
    op === 'rcall' &&
    args[1].args === 'payload' &&
    /^(?:matches|contains|startsWith|endsWith)$/.test(args[0])
  ) {
    const part = args[2][0]?.args;
    if (typeof part === 'string' && (args[0] === 'matches' ? /\\d|0-9/ : /^[\d{["}\]]/).test(part))
      return [`payload.${args[0]} fails on a number or other JSON; write text.${args[0]}`];
  }
  return [];
}

/** Returns a warning, with a fix, for each part of an expression that is valid CEL but almost certainly a mistake. */
export function warningsIn(expression: ASTNode): string[] {
  const whole = expression.input.trim();
  // A version, a code or a date that lacks CEL's quotes is evaluated as a number.
  if (/^(?:0\d+|\d+\.\d*0|\d{4}-\d\d-\d\d)$/.test(whole))
    return [`${whole} is evaluated as a number, which changes it; for this text, write "'${whole}'"`];
  return [...nodesIn(expression)].flatMap(warningsAt).filter((warning) => warning !== undefined);
}
