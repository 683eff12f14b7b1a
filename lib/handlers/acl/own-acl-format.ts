// The `acl` of a JWT or of a login webhook's reply, in both of EMQX 5's forms.

import { isValidFilter, type QoS } from '../../api.js';
import { OwnAcl, type OwnRule, PLACEHOLDER } from './own-acl.js';
import type { AclSource, ClientAcl } from '../../policy/acl.js';

type Fields = Record<string, unknown>;

const ACTIONS: Partial<Record<string, OwnRule['action']>> = {
  publish: 'publish',
  pub: 'publish',
  subscribe: 'subscribe',
  sub: 'subscribe',
  all: 'all',
};

function fieldsOf(value: unknown, known: readonly string[], where: string): Fields {
  if (typeof value !== 'object' || value === null)
    throw new Error(`${where} is neither a list nor an object`);
  // Ignoring a condition that is unknown here, such as `ipaddr`, would widen its grant.
  const unknown = Object.keys(value).find((field) => !known.includes(field));
  if (unknown !== undefined) throw new Error(`${where} has the unsupported field ${unknown}`);
  return value as Fields;
}

const RETAIN_FLAGS = new Map<string, OwnRule['retain']>([
  ['true', true],
  ['1', true],
  ['false', false],
  ['0', false],
  ['all', 'all'],
]);

/** EMQX also accepts numbers and booleans as strings, since databases often return them that way. */
function asText(value: unknown): string {
  return typeof value === 'string' ? value : JSON.stringify(value);
}

function parseLevels(qos: unknown, rule: string): QoS[] {
  const levels = (typeof qos === 'string' ? qos.split(',') : [qos ?? [0, 1, 2]].flat()).map(asText);
  if (levels.every((level) => /^[012]$/.test(level))) return levels.map((level) => Number(level) as QoS);
  throw new Error(`${rule}: qos is not a list of 0, 1 and 2`);
}

function parseTopic(topic: unknown, rule: string): Pick<OwnRule, 'filter' | 'isLiteral'> {
  const filter = typeof topic === 'string' ? topic.replace(/^eq /, '') : '';
  const isLiteral = filter !== topic;
  const plain = isLiteral ? filter : filter.replace(PLACEHOLDER, 'x');
  if (!isValidFilter(plain)) throw new Error(`${rule}: topic is not a topic filter`);
  if (!isLiteral && plain.includes('${')) throw new Error(`${rule}: topic has an unknown placeholder`);
  return { filter, isLiteral };
}

/** One rule for each of its topics. */
function parseRule(value: unknown, rule: string): OwnRule[] {
  const fields = fieldsOf(value, ['permission', 'action', 'topic', 'topics', 'qos', 'retain'], rule);
  const { permission, topic, topics } = fields;
  const action =
    typeof fields.action === 'string' && Object.hasOwn(ACTIONS, fields.action) && ACTIONS[fields.action];
  const retain = action === 'subscribe' ? 'all' : RETAIN_FLAGS.get(asText(fields.retain ?? 'all'));

  if (permission !== 'allow' && permission !== 'deny')
    throw new Error(`${rule}: permission is neither allow nor deny`);
  if (!action) throw new Error(`${rule}: action is none of publish, subscribe and all`);
  if (retain === undefined) throw new Error(`${rule}: retain is neither true nor false`);
  const common = { allow: permission === 'allow', rule, action, qos: parseLevels(fields.qos, rule), retain };
  const listed: unknown[] = typeof topic !== 'string' && Array.isArray(topics) ? topics : [topic];
  return listed.map((item) => ({ ...common, ...parseTopic(item, rule) }));
}

/** Undefined if there is no `acl`. Throws if it cannot be understood in full. */
export function parseOwnAcl(acl: unknown, name: string): AclSource | undefined {
  if (acl === undefined || acl === null) return undefined;
  const isList = Array.isArray(acl);
  const rules = isList
    ? acl.flatMap((rule, index) => parseRule(rule, `${name}[${index}]`))
    : Object.entries(fieldsOf(acl, ['pub', 'sub', 'all'], name)).flatMap(([action, topics]) => {
        if (!Array.isArray(topics)) throw new Error(`${name}.${action} is not a list`);
        return topics.flatMap((topic: unknown, index) =>
          parseRule({ permission: 'allow', action, topic }, `${name}.${action}[${index}]`),
        );
      });
  // With the list form, a topic that matches no rule is left to the next ACL. With the object form, it is denied.
  const defaultDecision = isList
    ? undefined
    : { allow: false, rule: `no rule in ${name} allows it`, isDefault: true };
  return {
    forClient: (client, dialect): ClientAcl => new OwnAcl(name, rules, defaultDecision, client, dialect),
  };
}
