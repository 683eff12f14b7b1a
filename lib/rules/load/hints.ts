// Hints for mistakes in a rules file's keys and names, mostly habits from other tools.

import { closestName } from '../closest-name.js';

/** Maps what to write instead to the wrong keys that people try for it, separated by spaces. */
const KEY_HINTS = Object.entries({
  'deny, with the reason': 'drop block reject discard refuse forbid ignore denied reason',
  'last: true, above a rule that denies the rest': 'allow accept permit pass stop final break',
  'the action as a key of its own, such as deny or rename': 'action actions then do effect',
  when: 'if condition conditions where expression expr cel',
  'when, with ! before the condition': 'unless except not exclude',
  'a second rule, and last: true in the first': 'else',
  topic: 'match filter pattern from source',
  rename: 'to rewrite republish redirect destination newtopic',
  client: 'clientid clientids id device',
  user: 'username usernames',
  role: 'roles group groups',
  address: 'ip ips cidr host network',
  on: 'event events type direction trigger',
  payload: 'transform body message',
  "payload: payload.with('name', value)": 'set add',
  "payload: payload.without('name')": 'remove delete unset',
  schema: 'validate jsonschema',
  otherwise: 'deadletter dlq onerror fallback',
  userProperties: 'properties headers',
  'maxQos to cap a subscription, or when: qos == 1': 'qos',
  target: 'broker upstream route',
  'name, or a comment after #': 'description comment title',
});

/** The error message for an unknown key. `known` has the keys that are valid in its place. */
export function unknownKey(key: string, known: readonly string[]): string {
  const word = key.toLowerCase().replace(/[-_ ]/g, '');
  const closest = closestName(key, known);
  // The hints apply only to the keys of a rule, and not to the file's top level.
  const knownMistake = known.includes('deny')
    ? KEY_HINTS.find(([, keys]) => keys.split(' ').includes(word))
    : undefined;
  const hint = knownMistake
    ? `write ${knownMistake[0]}`
    : closest
      ? `the nearest is ${closest}`
      : `expected ${known.join(', ')}`;
  return `there is no key ${key}; ${hint}`;
}

export type NameKey = 'topic' | 'client' | 'user' | 'role';

const VARIABLES = { topic: 'topic', client: 'client.id', user: 'client.username' };

/** Returns a warning, with a fix, if a legal name looks like a negation, a placeholder, a pattern or a list. */
export function nameWarning(key: NameKey, name: string): string | undefined {
  const literally = `${name} is matched literally`;
  if (/^(?:!|not )/.test(name))
    return `${literally}; to exclude a name, give it a rule above with last: true, or write when: ${key === 'role' ? "!('…' in client.roles)" : `${VARIABLES[key]} != '…'`}`;
  if (/\$\{(?:\w+|claims\.[^}]+)\}|(?:^|\/)(?:%[uc]|\{\w+\})(?:\/|$)/.test(name))
    return `${literally}, with no placeholder; write ${key === 'topic' ? '+, and a condition such as when: levels[1] == client.id' : 'a condition such as when: client.id == client.username'}`;
  if (/^\^|\.[*+]$|\\[dw]|\[\w-\w\]/.test(name))
    return `${literally}; for a pattern, write when: ${key === 'role' ? "client.roles.exists(role, role.matches('…'))" : `${VARIABLES[key]}.matches('…')`}`;
  if (/\S \|\|? \S|\S or \S/.test(name)) return `${literally}; write several as [a, b]`;
  if (key !== 'topic' && /(?:^|[-_/])[#+?%]+$/.test(name))
    return `${literally}; the only wildcard is a final *`;
  return undefined;
}
