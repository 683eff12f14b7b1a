// Parses and validates the rules file, and compiles each rule. docs/rules.md describes the format.

import { basename } from 'node:path';
import { isMap, isSeq } from 'yaml';
import type { Client, QoS } from '../../api.js';
import { AddressSet } from '../../support/address-set.js';
import { matchesClientId } from '../../packets/clients.js';
import { rolesOf } from '../../policy/identity.js';
import { type Expression, ExpressionCompiler, type VariableSet } from '../cel/expression.js';
import { Fields, RulesDocument } from './fields.js';
import { TopicPattern, reversed, TopicTemplate } from '../engine/topic-pattern.js';
import { compileSchema, type Validator } from '../json-schema/schema.js';
import { type NameKey, nameWarning } from './hints.js';

const EVENTS = ['publish', 'deliver', 'subscribe', 'connect'] as const;
export type RuleEvent = (typeof EVENTS)[number];

const MESSAGES: readonly RuleEvent[] = ['publish', 'deliver'];
const TOPICS: readonly RuleEvent[] = [...MESSAGES, 'subscribe'];

/** Each key of a rule, and the events (the values of `on`) that it can be used with. */
export const KEYS = {
  name: EVENTS,
  on: EVENTS,
  topic: TOPICS,
  client: EVENTS,
  user: EVENTS,
  role: EVENTS,
  address: EVENTS,
  when: EVENTS,
  deny: EVENTS,
  disconnect: EVENTS,
  schema: MESSAGES,
  otherwise: MESSAGES,
  rename: TOPICS,
  twoWay: ['publish'],
  payload: MESSAGES,
  userProperties: MESSAGES,
  retain: MESSAGES,
  maxQos: ['subscribe'],
  target: ['connect'],
  last: EVENTS,
} satisfies Record<string, readonly RuleEvent[]>;
type Key = keyof typeof KEYS;

const EDITS: readonly Key[] = ['schema', 'rename', 'payload', 'userProperties', 'retain', 'maxQos', 'target'];
/** The first key of each row needs at least one of the others in the same rule. */
const NEEDS: readonly [Key, ...Key[]][] = [
  ['disconnect', 'deny', 'schema'],
  ['otherwise', 'schema'],
  ['twoWay', 'rename'],
  ['twoWay', 'topic'],
  ['twoWay', 'client', 'user', 'role'],
];

/** A compiled rule. Most fields correspond to the key of the same name. */
export interface Rule {
  /** The rule's position in the file, from 0. */
  readonly index: number;
  readonly name: string | undefined;
  /** The file and line, such as `rules.yaml:12`. */
  readonly place: string;
  /** The name, if there is one, and the place. It identifies the rule in logs and denials. */
  readonly label: string;
  readonly on: readonly RuleEvent[];
  /** Empty if the rule has no `topic`, and so matches every topic. */
  readonly patterns: readonly TopicPattern[];
  /** Whether the client matches the rule's `client`, `user`, `role` and `address`. */
  readonly matchesClient: (client: Client) => boolean;
  readonly when: Expression | undefined;
  readonly deny: string | undefined;
  readonly disconnect: boolean;
  readonly schema: Validator | undefined;
  readonly otherwise: TopicTemplate | undefined;
  readonly rename: TopicTemplate | undefined;
  /** For a two-way rename, how to turn the broker's topic back into the device's. */
  readonly reverse: { readonly from: TopicPattern; readonly to: TopicTemplate } | undefined;
  readonly payload: Expression | undefined;
  readonly userProperties: readonly (readonly [string, Expression])[] | undefined;
  readonly retain: boolean | undefined;
  readonly maxQos: QoS | undefined;
  readonly target: string | undefined;
  readonly isLast: boolean;
  /** How many times the rule has matched. */
  matches: number;
}

function oneOf<Choice extends string>(text: string, choices: readonly Choice[]): Choice {
  if (choices.includes(text as Choice)) return text as Choice;
  throw new Error(`expected ${choices.join(', ')}`);
}

/** The error does not repeat the URL, since it may contain a password. */
function brokerUrl(text: string): string {
  const url = URL.parse(text);
  const isBroker =
    url && (/^(?:mqtts?|wss?):$/.test(url.protocol) ? url.hostname !== '' : url.protocol === 'unix:');
  if (!isBroker || url.username !== '' || url.password !== '')
    throw new Error('expected a URL such as mqtt://broker:1883, without credentials');
  return text;
}

function checkCombination(fields: Fields<Key>, on: readonly RuleEvent[], isTwoWay: boolean): void {
  for (const [key, events] of Object.entries<readonly RuleEvent[]>(KEYS)) {
    const unsupported = on.find((event) => !events.includes(event));
    if (unsupported)
      fields.refuse(key as Key, `it cannot be used with on: ${unsupported}, only with ${events.join(', ')}`);
  }
  for (const [key, ...needed] of NEEDS)
    if ((key !== 'twoWay' || isTwoWay) && !needed.some((other) => fields.has(other)))
      fields.refuse(key, `it needs ${needed.join(' or ')}`);
  if (fields.has('deny')) for (const key of EDITS) fields.refuse(key, 'it has no effect together with deny');
  if (isTwoWay) fields.refuse('when', 'a two-way rename cannot be reversed under a condition');
}

function namesOf(key: NameKey, node: unknown, fields: Fields<Key>, source: RulesDocument): string[] {
  const names = source.texts(node);
  for (const warning of names.flatMap((name) => nameWarning(key, name) ?? [])) fields.warn(key, warning);
  return names;
}

function clientMatcherOf(fields: Fields<Key>, source: RulesDocument): Rule['matchesClient'] {
  const [ids, users, roles] = (['client', 'user', 'role'] as const).map((key) =>
    fields.get(key, (node) => {
      const patterns = namesOf(key, node, fields, source);
      if (patterns.some((pattern) => pattern.slice(0, -1).includes('*')))
        throw new Error('a * is allowed only at the end');
      return patterns;
    }),
  );
  const ranges = fields.get('address', (node) => new AddressSet(source.texts(node)));
  const isAmong = (patterns: string[] | undefined, name: string | undefined): boolean =>
    !patterns || (name !== undefined && patterns.some((pattern) => matchesClientId(pattern, name)));
  // Looking up an address is slow, so the result is cached for each client.
  const inRange = new WeakMap<Client, boolean>();
  // A client may have thousands of roles. It keeps the same list until they change.
  const matchedRoles = new WeakMap<readonly string[], boolean>();
  const hasRole = (own: readonly string[]): boolean => {
    if (!matchedRoles.has(own))
      matchedRoles.set(
        own,
        own.some((role) => isAmong(roles, role)),
      );
    return matchedRoles.get(own) === true;
  };
  return (client) => {
    if (!isAmong(ids, client.id) || !isAmong(users, client.username)) return false;
    if (roles && !hasRole(rolesOf(client))) return false;
    if (ranges && !inRange.has(client)) inRange.set(client, ranges.has(client.address));
    return !ranges || inRange.get(client) === true;
  };
}

interface LoadContext {
  readonly source: RulesDocument;
  readonly expressions: ExpressionCompiler;
  readonly read: (path: string) => string;
}

function compileRule(node: unknown, index: number, { source, expressions, read }: LoadContext): Rule {
  const fields = new Fields(source, node, Object.keys(KEYS) as Key[]);
  const text = source.text.bind(source);
  const flag = source.flag.bind(source);
  const events = fields.get('on', (value) => source.texts(value).map((event) => oneOf(event, EVENTS)));
  const on = events ?? (fields.has('on') ? [] : (['publish'] as const));
  const isTwoWay = fields.get('twoWay', flag) ?? false;
  checkCombination(fields, on, isTwoWay);
  if (!fields.hasUnknownKey && ![...EDITS, 'deny', 'last'].some((key) => fields.has(key as Key)))
    source.refuse(node, `the rule does nothing; expected deny, last or one of ${EDITS.join(', ')}`);

  const patterns = fields.get('topic', (value) =>
    namesOf('topic', value, fields, source).map((filter) => new TopicPattern(filter)),
  );
  const variableSet: VariableSet = on.includes('connect')
    ? 'connect'
    : on.includes('subscribe')
      ? 'subscribe'
      : 'message';
  const expression = (key: Key, value: unknown): Expression => {
    const compiled =
      key === 'when'
        ? expressions.compile(text(value), variableSet, true)
        : expressions.compile(text(value), 'message');
    for (const warning of compiled.warnings) fields.warn(key, warning);
    return compiled;
  };
  const template = (value: unknown): TopicTemplate => {
    const parsed = new TopicTemplate(text(value));
    // If `topic` is invalid, that has been reported already, and the placeholders cannot be checked.
    return fields.has('topic') && !patterns
      ? parsed
      : parsed.check(
          patterns ?? [],
          on.every((event) => event === 'subscribe'),
        );
  };
  const rename = fields.get('rename', template);
  const name = fields.get('name', text);
  const place = `${basename(source.path)}:${source.lineOf(node)}`;
  return {
    index,
    name,
    place,
    label: name === undefined ? place : `${name}, ${place}`,
    on,
    patterns: patterns ?? [],
    matchesClient: clientMatcherOf(fields, source),
    when: fields.get('when', (value) => expression('when', value)),
    deny: fields.get('deny', (value) => {
      if (/^(?:true|false)$/i.test(text(value))) throw new Error('expected the reason, in words');
      return text(value);
    }),
    disconnect: fields.get('disconnect', flag) ?? false,
    schema: fields.get('schema', (nodeOrAlias) => {
      const value = source.resolve(nodeOrAlias);
      const schema: unknown = isMap(value) ? value.toJS(source.document) : text(value);
      return compileSchema(schema, source.path, read, fields.warn.bind(fields, 'schema'));
    }),
    otherwise: fields.get('otherwise', template),
    rename,
    reverse: fields.get('twoWay', () => {
      if (!isTwoWay || !rename || !patterns?.[0]) return undefined;
      if (patterns.length > 1) throw new Error('it cannot be reversed: the rule has several topics');
      return reversed(patterns[0], rename);
    }),
    payload: fields.get('payload', (value) => expression('payload', value)),
    userProperties: fields.get('userProperties', (value) =>
      source.entries(value).map(([key, inner]) => [key, expression('userProperties', inner)] as const),
    ),
    retain: fields.get('retain', flag),
    maxQos: fields.get('maxQos', (value) => Number(oneOf(text(value), ['0', '1', '2'])) as QoS),
    target: fields.get('target', (value) => brokerUrl(text(value))),
    isLast: fields.get('last', flag) ?? false,
    matches: 0,
  };
}

/**
 * Loads a rules file. Throws one Error that lists every problem, each with its file and line. `read` is called for the
 * rules file and for each schema file.
 */
export function readRules(
  path: string,
  read: (path: string) => string,
  warn?: (warning: string) => void,
): Rule[] {
  const source = new RulesDocument(path, read(path));
  source.throwIfAny();
  const { contents } = source.document;
  const top = isMap(contents)
    ? source.attempt(contents, 'the file', () => new Fields(source, contents, ['rules', '$schema']))
    : undefined;
  // An empty file may be one that is still being written, so it is an error and does not mean "no rules".
  if (!top?.has('rules'))
    source.refuse(contents, 'expected "rules:" and a list; for none, write "rules: []"');
  const loadContext = { source, read, expressions: new ExpressionCompiler() };
  const rules = top?.get('rules', (list) => {
    if (!isSeq(list)) throw new Error('expected a list, with a - before each rule; for none, write []');
    return list.items.flatMap(
      (node, index) => source.attempt(node, 'a rule', () => compileRule(node, index, loadContext)) ?? [],
    );
  });
  source.throwIfAny();
  for (const warning of source.warnings) warn?.(warning);
  return rules ?? [];
}
