// The rules file, checked and compiled. docs/rules.md is the guide to it.

import { basename } from 'node:path';
import { isMap, isSeq } from 'yaml';
import type { Client, QoS } from '../../api.js';
import { AddressSet } from '../../support/address-set.js';
import { matchesClientId } from '../../packets/clients.js';
import { type Expression, Expressions, type Subject } from '../cel/expression.js';
import { Fields, Source } from './fields.js';
import { Pattern, reversed, Template } from '../engine/topic-pattern.js';
import { compileSchema, type Validator } from '../json-schema/schema.js';
import { type NameKey, nameSlip } from './hints.js';

const EVENTS = ['publish', 'deliver', 'subscribe', 'connect'] as const;
export type Event = (typeof EVENTS)[number];

const MESSAGES: readonly Event[] = ['publish', 'deliver'];
const TOPICS: readonly Event[] = [...MESSAGES, 'subscribe'];

/** Each key, and the events that it fits. */
export const KEYS = {
  name: EVENTS,
  on: EVENTS,
  topic: TOPICS,
  client: EVENTS,
  user: EVENTS,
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
} satisfies Record<string, readonly Event[]>;
type Key = keyof typeof KEYS;

const EDITS: readonly Key[] = ['schema', 'rename', 'payload', 'userProperties', 'retain', 'maxQos', 'target'];
const NEEDS: readonly [Key, ...Key[]][] = [
  ['disconnect', 'deny', 'schema'],
  ['otherwise', 'schema'],
  ['twoWay', 'rename'],
  ['twoWay', 'topic'],
  ['twoWay', 'client', 'user'],
];

export interface Rule {
  readonly index: number;
  readonly name: string | undefined;
  /** Such as `rules.yaml:12`. */
  readonly place: string;
  readonly label: string;
  readonly on: readonly Event[];
  /** Empty for a rule of any topic. */
  readonly patterns: readonly Pattern[];
  readonly isFor: (client: Client) => boolean;
  readonly when: Expression | undefined;
  readonly deny: string | undefined;
  readonly disconnect: boolean;
  readonly schema: Validator | undefined;
  readonly otherwise: Template | undefined;
  readonly rename: Template | undefined;
  /** Present for a two-way rename. */
  readonly back: { readonly from: Pattern; readonly to: Template } | undefined;
  readonly payload: Expression | undefined;
  readonly userProperties: readonly (readonly [string, Expression])[] | undefined;
  readonly retain: boolean | undefined;
  readonly maxQos: QoS | undefined;
  readonly target: string | undefined;
  readonly isLast: boolean;
  matches: number;
}

function oneOf<Choice extends string>(text: string, choices: readonly Choice[]): Choice {
  if (choices.includes(text as Choice)) return text as Choice;
  throw new Error(`expected ${choices.join(', ')}`);
}

/** The URL is not quoted, since it may hold a password. */
function brokerUrl(text: string): string {
  const url = URL.parse(text);
  const isBroker =
    url && (/^(?:mqtts?|wss?):$/.test(url.protocol) ? url.hostname !== '' : url.protocol === 'unix:');
  if (!isBroker || url.username !== '' || url.password !== '')
    throw new Error('expected a URL such as mqtt://broker:1883, without credentials');
  return text;
}

function checkCombination(fields: Fields<Key>, on: readonly Event[], isTwoWay: boolean): void {
  for (const [key, fits] of Object.entries<readonly Event[]>(KEYS)) {
    const unfit = on.find((event) => !fits.includes(event));
    if (unfit) fields.refuse(key as Key, `it does not fit on: ${unfit}, but only ${fits.join(', ')}`);
  }
  for (const [key, ...needed] of NEEDS)
    if ((key !== 'twoWay' || isTwoWay) && !needed.some((other) => fields.has(other)))
      fields.refuse(key, `it needs ${needed.join(' or ')}`);
  if (fields.has('deny')) for (const key of EDITS) fields.refuse(key, 'it has no effect beside deny');
  if (isTwoWay) fields.refuse('when', 'a two-way rename cannot be reversed under a condition');
}

function namesOf(key: NameKey, node: unknown, fields: Fields<Key>, source: Source): string[] {
  const names = source.texts(node);
  for (const slip of names.flatMap((name) => nameSlip(key, name) ?? [])) fields.warn(key, slip);
  return names;
}

function audienceOf(fields: Fields<Key>, source: Source): Rule['isFor'] {
  const [ids, users] = (['client', 'user'] as const).map((key) =>
    fields.get(key, (node) => {
      const patterns = namesOf(key, node, fields, source);
      if (patterns.some((pattern) => pattern.slice(0, -1).includes('*')))
        throw new Error('a * may stand only at the end');
      return patterns;
    }),
  );
  const ranges = fields.get('address', (node) => new AddressSet(source.texts(node)));
  const isAmong = (patterns: string[] | undefined, name: string | undefined): boolean =>
    !patterns || (name !== undefined && patterns.some((pattern) => matchesClientId(pattern, name)));
  // Ranges are slow to ask.
  const inRange = new WeakMap<Client, boolean>();
  return (client) => {
    if (!isAmong(ids, client.id) || !isAmong(users, client.username)) return false;
    if (ranges && !inRange.has(client)) inRange.set(client, ranges.has(client.address));
    return !ranges || inRange.get(client) === true;
  };
}

interface Tools {
  readonly source: Source;
  readonly expressions: Expressions;
  readonly read: (path: string) => string;
}

function ruleOf(node: unknown, index: number, { source, expressions, read }: Tools): Rule {
  const fields = new Fields(source, node, Object.keys(KEYS) as Key[]);
  const [text, flag] = [source.text.bind(source), source.flag.bind(source)];
  const events = fields.get('on', (value) => source.texts(value).map((event) => oneOf(event, EVENTS)));
  const on = events ?? (fields.has('on') ? [] : (['publish'] as const));
  const isTwoWay = fields.get('twoWay', flag) ?? false;
  checkCombination(fields, on, isTwoWay);
  if (!fields.hasUnknownKey && ![...EDITS, 'deny', 'last'].some((key) => fields.has(key as Key)))
    source.refuse(node, `the rule does nothing; expected deny, last or one of ${EDITS.join(', ')}`);

  const patterns = fields.get('topic', (value) =>
    namesOf('topic', value, fields, source).map((filter) => new Pattern(filter)),
  );
  const subject: Subject = on.includes('connect')
    ? 'connect'
    : on.includes('subscribe')
      ? 'subscribe'
      : 'message';
  const expression = (key: Key, value: unknown): Expression => {
    const made =
      key === 'when'
        ? expressions.compile(text(value), subject, true)
        : expressions.compile(text(value), 'message');
    for (const warning of made.warnings) fields.warn(key, warning);
    return made;
  };
  const template = (value: unknown): Template => {
    const made = new Template(text(value));
    // A broken topic has had its own error.
    return fields.has('topic') && !patterns
      ? made
      : made.check(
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
    isFor: audienceOf(fields, source),
    when: fields.get('when', (value) => expression('when', value)),
    deny: fields.get('deny', (value) => {
      if (/^(?:true|false)$/i.test(text(value))) throw new Error('expected the reason, in words');
      return text(value);
    }),
    disconnect: fields.get('disconnect', flag) ?? false,
    schema: fields.get('schema', (given) => {
      const value = source.resolve(given);
      const schema: unknown = isMap(value) ? value.toJS(source.document) : text(value);
      return compileSchema(schema, source.path, read, fields.warn.bind(fields, 'schema'));
    }),
    otherwise: fields.get('otherwise', template),
    rename,
    back: fields.get('twoWay', () => {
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

/** Throws one Error, with file, line and cause for all that is wrong. `read` is also given the schemas' paths. */
export function readRules(
  path: string,
  read: (path: string) => string,
  warn?: (warning: string) => void,
): Rule[] {
  const source = new Source(path, read(path));
  source.throwIfAny();
  const { contents } = source.document;
  const top = isMap(contents)
    ? source.attempt(contents, 'the file', () => new Fields(source, contents, ['rules', '$schema']))
    : undefined;
  // An empty file may be one that is half written, so it does not mean "no rules".
  if (!top?.has('rules'))
    source.refuse(contents, 'expected "rules:" and a list; for none, write "rules: []"');
  const tools = { source, read, expressions: new Expressions() };
  const rules = top?.get('rules', (list) => {
    if (!isSeq(list)) throw new Error('expected a list, with a - before each rule; for none, write []');
    return list.items.flatMap(
      (node, index) => source.attempt(node, 'a rule', () => ruleOf(node, index, tools)) ?? [],
    );
  });
  source.throwIfAny();
  for (const warning of source.warnings) warn?.(warning);
  return rules ?? [];
}
