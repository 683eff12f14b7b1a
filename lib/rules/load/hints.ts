// Keys and names that people bring from other tools, with what to write here.

import { intendedName } from '../closest-name.js';

/** Each entry is what to write, and the keys that people try for it. */
const KEYS = Object.entries({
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

export function unknownKey(key: string, known: readonly string[]): string {
  const word = key.toLowerCase().replace(/[-_ ]/g, '');
  const near = intendedName(key, known);
  const meant = known.includes('deny') ? KEYS.find(([, keys]) => keys.split(' ').includes(word)) : undefined;
  const mend = meant ? `write ${meant[0]}` : near ? `the nearest is ${near}` : `expected ${known.join(', ')}`;
  return `there is no key ${key}; ${mend}`;
}

export type NameKey = 'topic' | 'client' | 'user';

const VARIABLES = { topic: 'topic', client: 'client.id', user: 'client.username' };

/** Why a legal name will not match what its author had in mind, with the mend. */
export function nameSlip(key: NameKey, name: string): string | undefined {
  const taken = `${name} is taken letter by letter`;
  if (/^(?:!|not )/.test(name))
    return `${taken}; to leave one out, give it a rule above with last: true, or write when: ${VARIABLES[key]} != '…'`;
  if (/\$\{\w+\}|(?:^|\/)(?:%[uc]|\{\w+\})(?:\/|$)/.test(name))
    return `${taken}, with no placeholder; write ${key === 'topic' ? '+, and a condition such as when: levels[1] == client.id' : 'a condition such as when: client.id == client.username'}`;
  if (/^\^|\.[*+]$|\\[dw]|\[\w-\w\]/.test(name))
    return `${taken}; for a pattern, write when: ${VARIABLES[key]}.matches('…')`;
  if (/\S \|\|? \S|\S or \S/.test(name)) return `${taken}; write several as [a, b]`;
  if (key !== 'topic' && /(?:^|[-_/])[#+?%]+$/.test(name))
    return `${taken}; only a final * stands for any rest`;
  return undefined;
}
