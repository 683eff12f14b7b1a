// The `acl` of a JWT or of a login webhook's reply, in both of EMQX 5's forms.

import { isValidFilter } from '../../api.js';
import { OwnJudge, type OwnRule, PLACEHOLDER } from './own-judge.js';
import type { AclSource, Judge } from './source.js';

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

function parseRule(value: unknown, rule: string): OwnRule {
  const fields = fieldsOf(value, ['permission', 'action', 'topic', 'qos', 'retain'], rule);
  const { permission, topic, qos = [0, 1, 2], retain = 'all' } = fields;
  const action =
    typeof fields.action === 'string' && Object.hasOwn(ACTIONS, fields.action) && ACTIONS[fields.action];
  const levels: unknown[] = [qos].flat();
  const filter = typeof topic === 'string' ? topic.replace(/^eq /, '') : '';
  const isLiteral = filter !== topic;

  if (permission !== 'allow' && permission !== 'deny')
    throw new Error(`${rule}: permission is neither allow nor deny`);
  if (!action) throw new Error(`${rule}: action is none of publish, subscribe and all`);
  if (!isValidFilter(filter)) throw new Error(`${rule}: topic is not a topic filter`);
  if (!isLiteral && filter.replace(PLACEHOLDER, '').includes('${'))
    throw new Error(`${rule}: topic has an unknown placeholder`);
  if (!levels.every((level) => level === 0 || level === 1 || level === 2))
    throw new Error(`${rule}: qos is not a list of 0, 1 and 2`);
  if (typeof retain !== 'boolean' && retain !== 'all')
    throw new Error(`${rule}: retain is neither true nor false`);
  return { allow: permission === 'allow', rule, action, filter, isLiteral, qos: levels, retain };
}

/** Undefined if there is no `acl`. Throws if it cannot be understood in full. */
export function parseOwnAcl(acl: unknown, name: string): AclSource | undefined {
  if (acl === undefined || acl === null) return undefined;
  const isList = Array.isArray(acl);
  const rules = isList
    ? acl.map((rule, index) => parseRule(rule, `${name}[${index}]`))
    : Object.entries(fieldsOf(acl, ['pub', 'sub', 'all'], name)).flatMap(([action, topics]) => {
        if (!Array.isArray(topics)) throw new Error(`${name}.${action} is not a list`);
        return topics.map((topic: unknown, index) =>
          parseRule({ permission: 'allow', action, topic }, `${name}.${action}[${index}]`),
        );
      });
  // A list passes on what it does not match; the object form denies it.
  const otherwise = isList ? undefined : { allow: false, rule: `no rule in ${name} allows it` };
  return { judgeFor: (client): Judge => new OwnJudge(name, rules, otherwise, client) };
}
