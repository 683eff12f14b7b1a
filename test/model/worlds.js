// Draws settings, files, clients and what they do. Few names are used, so that they meet often.

import fc from 'fast-check';

const pick = (...values) => fc.constantFrom(...values);
const often = (usual, ...others) =>
  fc.oneof({ weight: 3, arbitrary: fc.constant(usual) }, { weight: 1, arbitrary: pick(...others) });

const TREES = ['home', 'legacy'];
const tree = pick(...TREES);
const joined = (first, ...rests) => fc.tuple(first, pick(...rests)).map((parts) => parts.join(''));
const topic = joined(tree, '/safe/x', '/safe/x', '/x', '/x', '/ann/x', '/old-1/x');
const narrow = joined(tree, '/#', '/safe/#', '/safe/#', '/x', '/+/x');
const filter = fc.oneof(
  { weight: 5, arbitrary: joined(tree, '/#', '/#', '/safe/#', '/x', '/+/x') },
  pick('#', '+/x'),
);

const aclLine = fc.oneof(
  fc.record({ access: pick('deny'), filter: narrow, user: pick(undefined, 'ann') }),
  fc.record({ access: pick('read', 'write', 'readwrite'), filter, user: pick(undefined, 'ann', 'bob') }),
  fc.record({ access: pick('deny', 'readwrite'), filter: joined(tree, '/%u/#', '/%c/#') }),
);
const acl = fc
  .tuple(often([{ access: 'readwrite', filter: '#' }], []), fc.array(aclLine, { maxLength: 4 }))
  .map((parts) => parts.flat());

const audience = pick({}, {}, { client: 'old-1' }, { user: 'ann' });
const move = pick(
  { topic: 'legacy/#', to: 'home' },
  { topic: 'home/#', to: 'legacy' },
  { topic: 'legacy/#', to: 'home/safe' },
);
const event = fc.oneof(
  fc.record({ on: pick('publish'), when: often(undefined, 'retain', 'payload.n > 1') }),
  fc.record({ on: pick('deliver'), when: often(undefined, 'has(payload.n)', "client.id == 'old-1'") }),
  fc.record({ on: pick('subscribe'), when: pick(undefined, 'qos > 0') }),
);
const merged = (...parts) => fc.tuple(...parts).map((all) => Object.assign({}, ...all));
const rule = fc.oneof(
  merged(move, pick({ client: 'old-1' }, { user: 'ann' }), pick({ on: 'publish', twoWay: true })),
  merged(move, audience, event),
  merged(fc.record({ topic: narrow }), audience, event, often({ deny: 'no' }, { last: true })),
  merged(
    fc.record({ topic: narrow, on: pick('publish', 'deliver'), otherwise: pick(undefined, 'other') }),
    audience,
    pick({ schema: { type: 'object', required: ['n'] } }),
  ),
  fc.record({ topic: narrow, on: pick('publish'), payload: pick("{'id': payload.id, 'n': payload.n}") }),
);
const files = { acl, rules: fc.array(rule, { maxLength: 3 }) };

const n = pick(undefined, 1, 2);
const client = (id, ...users) =>
  fc.record({
    id: pick(id),
    user: often(...users),
    version: pick(4, 5),
    isPersistent: often(false, true),
    will: fc.option(fc.record({ topic, n, retain: often(false, true) }), { nil: undefined, freq: 2 }),
  });

const who = fc.nat(2);
const subscription = { who, filter, qos: pick(0, 1, 1), isShared: often(false, true) };
const step = fc.oneof(
  { weight: 6, arbitrary: fc.record({ act: pick('publish'), who, topic, n, retain: often(false, true) }) },
  {
    weight: 4,
    arbitrary: fc.record({ act: pick('publishDirect'), who, topic, n, retain: often(false, true) }),
  },
  { weight: 2, arbitrary: fc.record({ act: pick('subscribe'), ...subscription }) },
  { weight: 2, arbitrary: fc.record({ act: pick('unsubscribe'), who, which: fc.nat(3) }) },
  { weight: 1, arbitrary: fc.record({ act: pick('drop'), who }) },
  { weight: 1, arbitrary: fc.record({ act: pick('reload'), files: fc.record(files, { requiredKeys: [] }) }) },
);

export const world = fc.record({
  acl: fc.option(acl, { nil: undefined, freq: 8 }),
  rules: fc.option(files.rules, { nil: undefined, freq: 8 }),
  hasPrefix: often(false, true),
  isAudited: often(false, true),
  reloads: fc.boolean(),
  clients: fc.tuple(
    client('old-1', 'ann', 'bob'),
    client('dev', 'ann', 'bob'),
    client('x', 'bob', 'ann/x', '+'),
  ),
  first: fc.array(fc.record({ act: pick('subscribe'), ...subscription }), { maxLength: 5, size: 'max' }),
  steps: fc.array(step, { maxLength: 40, size: 'max' }),
});

export function aclText(lines) {
  return lines
    .map(({ user, access, filter: text }) =>
      user ? `user ${user}\ntopic ${access} ${text}\n` : `pattern ${access} ${text}\n`,
    )
    .join('');
}

export function rulesText(rules) {
  const written = ({ to, otherwise, topic: text, ...rest }) => ({
    ...rest,
    topic: to ? `${text}rest` : text,
    rename: to && `${to}/\${rest}`,
    otherwise: otherwise && `${otherwise}/\${topic}`,
  });
  return JSON.stringify({ rules: rules.map(written) }, undefined, 1);
}
