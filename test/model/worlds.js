// Generates worlds: settings, files, three clients, and the steps that they take. Few names are used, so that they meet often.

import fc from 'fast-check';
import { FRAMING_NAMES } from './client.js';

const pick = (...values) => fc.constantFrom(...values);
/** Takes pairs of a weight and an arbitrary. */
const weighted = (...pairs) => fc.oneof(...pairs.map(([weight, arbitrary]) => ({ weight, arbitrary })));
const often = (usual, ...others) => weighted([3, fc.constant(usual)], [1, pick(...others)]);
const merged = (...parts) => fc.tuple(...parts).map((all) => Object.assign({}, ...all));
const concatenated = (...lists) => fc.tuple(...lists).map((all) => all.flat());
const listOf = (item, maxLength) => fc.array(item, { maxLength, size: 'max' });

// Names

const TREES = ['home', 'legacy'];
const inEachTree = (...rests) => TREES.flatMap((tree) => rests.map((rest) => tree + rest));
export const TOPICS = inEachTree('/safe/x', '/x', '/ann/x', '/old-1/x');
const topic = pick(...TOPICS, ...inEachTree('/safe/x', '/x'));
const narrowFilter = pick(...inEachTree('/#', '/safe/#', '/safe/#', '/x', '/+/x'));
const FILTERS = inEachTree('/#', '/safe/#', '/x', '/+/x');
const filter = pick(...FILTERS, ...inEachTree('/#', '/+/x'), '#', '+/x');

// The ACL file and the ACL webhook

const aclLine = fc.oneof(
  fc.record({ access: pick('deny'), filter: narrowFilter, user: pick(undefined, 'ann') }),
  fc.record({ access: pick('read', 'write', 'readwrite'), filter, user: pick(undefined, 'ann', 'bob') }),
  fc.record({ access: pick('deny', 'readwrite'), filter: pick(...inEachTree('/%u/#', '/%c/#')) }),
);
const httpLines = fc.subarray([
  { access: 'write', filter: '$http/GET/#' },
  { access: 'write', filter: '$http/+/api/#', user: 'ann' },
  { access: 'deny', filter: '$http/+/api/keys', user: 'ann' },
  { access: 'deny', filter: '$http/+/static/keys' },
]);
const GRANT_ALL = [{ access: 'readwrite', filter: '#' }];
const GRANT_USERS = ['ann', 'bob'].map((user) => ({ access: 'write', filter: '#', user }));

/** In front of a webhook, the file mostly leaves reading undecided. */
const aclFile = (hasWebhook) =>
  concatenated(hasWebhook ? often([], GRANT_USERS) : often(GRANT_ALL, []), listOf(aclLine, 4), httpLines);

const webhook = fc.record({
  readable: fc.subarray([...FILTERS, '+/x'], { minLength: 3 }),
  writable: pick(['#', '$http/#'], ['#'], ['home/#'], ['+/x', 'legacy/#']),
  knowsWildcards: often(false, true),
  bannedUser: often(undefined, 'bob'),
  refusal: pick('deny', 'ignore'),
  cacheTtl: often('1m', '0'),
});

// The rules

const audience = pick({}, {}, { client: 'old-1' }, { user: 'ann' });
const move = pick(
  { topic: 'legacy/#', to: 'home' },
  { topic: 'home/#', to: 'legacy' },
  { topic: 'legacy/#', to: 'home/safe' },
);
const event = fc.oneof(
  fc.record({ on: pick('publish'), when: pick(undefined, undefined, 'retain', 'payload.n > 1') }),
  fc.record({ on: pick('deliver'), when: often(undefined, 'has(payload.n)', "client.id == 'old-1'") }),
  fc.record({ on: pick('subscribe'), when: pick(undefined, 'qos > 0') }),
);
const subscriptionDeny = fc.record({
  on: pick('subscribe'),
  topic: pick(...inEachTree('/#')),
  deny: pick('no'),
});
const NEW_PAYLOAD = "{'id': payload.id, 'n': payload.n}";
const rule = weighted(
  [1, subscriptionDeny],
  [2, merged(move, pick({ client: 'old-1' }, { user: 'ann' }), pick({ on: 'publish', twoWay: true }))],
  [3, merged(move, audience, event)],
  [4, merged(fc.record({ topic: narrowFilter }), audience, event, often({ deny: 'no' }, { last: true }))],
  [
    2,
    merged(
      fc.record({ topic: narrowFilter, on: pick('publish', 'deliver'), otherwise: pick(undefined, 'other') }),
      audience,
      pick({ schema: { type: 'object', required: ['n'] } }),
    ),
  ],
  [
    1,
    fc.record({
      topic: narrowFilter,
      on: pick('publish'),
      payload: pick(NEW_PAYLOAD),
    }),
  ],
);
const httpRules = often([], [{ on: 'publish', topic: '$http/+/+/keys', deny: 'no' }]);
/** Under an audit, a rule that fails is as if it were not there, so the next one runs. */
const FAILING_LAST_RULES = [
  { on: 'publish', topic: 'home/#', payload: NEW_PAYLOAD, last: true },
  { on: 'publish', topic: 'home/#', to: 'legacy' },
];
const SHARING_RULE = { on: 'subscribe', topic: 'home/#', share: 'g' };

const rulesFile = (sharesByRule) =>
  concatenated(
    weighted([9, listOf(rule, 3)], [1, pick(FAILING_LAST_RULES)]),
    httpRules,
    pick(sharesByRule ? [SHARING_RULE] : []),
  );

// Clients and their steps

const USERS = ['ann', 'bob', 'ann/x', '+'];
const n = pick(undefined, 1, 2);
const small = { topic, n, retain: often(false, true) };

const client = (id, ...users) =>
  fc.record({
    id: pick(id),
    user: often(...users),
    login: pick('password', 'password', 'jwt', 'webhook'),
    version: pick(4, 5, 5),
    transport: pick('tcp', 'unix', 'unix', 'ws', 'ws'),
    framing: pick(...FRAMING_NAMES),
    isPersistent: fc.boolean(),
    will: fc.option(fc.record(small), { nil: undefined, freq: 3 }),
  });

const step = (act, fields) => fc.record({ act: pick(act), who: fc.nat(2), ...fields });
const which = fc.nat(3);
const message = { ...small, responseTopic: fc.option(topic, { nil: undefined, freq: 2 }) };

/** Above 64 KiB, a message is streamed, or held whole under the budget. */
const paddings = pick([400_000, 0, 400_000], [70_000, 0], [0, 150_000, 150_000, 0]);
const burst = step('burst', {
  senders: fc.subarray([0, 1, 2], { minLength: 1 }),
  drafts: fc.tuple(topic, n, paddings).map(([name, value, sizes]) => {
    return sizes.map((padding) => ({ topic: name, n: value, padding }));
  }),
  holdsGates: fc.boolean(),
  stopsReading: fc.boolean(),
});

const request = step('request', {
  method: pick('GET', 'GET', 'POST'),
  path: pick('/api/x', '/api/keys', '/api/keys/', '/static/x', '/static/keys', '/static/KEYS'),
  credentials: often('right', 'wrong', 'none'),
  padding: pick(10, 200_000),
});

/** Files and subscriptions of every kind. */
function varied({ hasWebhook, sharesByRule }) {
  return {
    acl: aclFile(hasWebhook),
    rules: rulesFile(sharesByRule),
    webhook: hasWebhook ? webhook : pick(undefined),
    filter,
    share: sharesByRule ? pick(undefined) : often(undefined, 'g', 'g', 'g', ''),
  };
}

/** Some faults need three or four things to meet. They meet often in these few files and subscriptions. */
function focused({ hasWebhook }) {
  const filters = ['home/+/x', 'legacy/+/x'];
  const allBut = (denied) => [...GRANT_ALL, { access: 'deny', filter: denied }];
  const strictWebhook = { readable: filters, writable: ['home/#'], refusal: 'deny', cacheTtl: '0' };
  return {
    acl: hasWebhook
      ? pick([], GRANT_USERS)
      : pick(GRANT_ALL, GRANT_ALL, allBut('legacy/#'), allBut('home/safe/#')),
    rules: pick(
      [],
      [],
      [{ on: 'deliver', topic: 'home/#', to: 'legacy' }],
      [{ on: 'publish', topic: 'legacy/#', to: 'home', user: 'ann', twoWay: true }],
      [{ on: 'subscribe', topic: 'home/#', deny: 'no' }],
      FAILING_LAST_RULES,
      ['publish', 'deliver'].map((on) => ({ on, topic: 'legacy/#', deny: 'no' })),
    ),
    webhook: pick(hasWebhook ? strictWebhook : undefined),
    filter: pick(...filters),
    share: pick(undefined, 'g'),
  };
}

function worldsWith(parts, { isCaptured = false } = {}) {
  const files = { acl: parts.acl, rules: parts.rules };
  const logins = { users: fc.subarray(USERS, { minLength: 2 }), jwtKey: pick(1, 2) };
  const subscribe = step('subscribe', { filter: parts.filter, qos: pick(0, 1, 1), share: parts.share });
  const reload = step('reload', {
    files: merged(fc.record(files, { requiredKeys: [] }), weighted([2, pick({})], [1, fc.record(logins)])),
    during: pick('a delivery', 'a publish', 'a publish at a gate', 'a delivery', 'a delivery', 'an absence'),
    topic,
    resubscribes: fc.boolean(),
    n,
  });

  const usualSteps = [
    [10, step('publish', message)],
    [4, step('publishDirect', message)],
    [3, step('sweep', { n })],
    [6, subscribe],
    [3, step('unsubscribe', { which })],
    [2, step('drop')],
    [1, step('leave')],
    [2, burst],
  ];
  // `mproxy check --file` cannot repeat these, so they are left out where it is compared with the live proxy.
  const otherSteps = [
    [6, reload],
    [2, step('crossUnsubscribe', { which, n })],
    [2, step('unsubscribeWithBacklog', { which, n })],
    [
      2,
      step('later', {
        gate: pick('authPublish', 'authDeliver', 'authSubscribe', 'authUnsubscribe'),
        topic,
        n,
      }),
    ],
    [1, step('refusedConnect', { gate: pick(undefined, 'authAccept', 'authConnect') })],
    [3, request],
  ];

  return fc.record({
    acl: fc.option(files.acl, { nil: undefined, freq: 8 }),
    rules: fc.option(files.rules, { nil: undefined, freq: 8 }),
    webhook: parts.webhook,
    users: pick(USERS),
    jwtKey: pick(1),
    hasPrefix: often(false, true),
    hasPublicPaths: often(true, false),
    isAudited: weighted([5, pick(false)], [1, pick(true)]),
    isCaptured: pick(isCaptured),
    // `mproxy check` reads the files afresh after each reload, which takes too long to do in every world.
    asksCheck: isCaptured ? pick(true) : often(false, true),
    budget: pick(undefined, '128KiB', '512KiB', '1MiB'),
    hasSlowGates: often(false, true),
    needsPayload: often(false, true),
    clients: fc.tuple(
      client('old-1', 'ann', 'bob'),
      client('dev', 'ann', 'bob'),
      client('x', 'bob', 'ann/x', '+'),
    ),
    first: concatenated(
      weighted([15, pick([])], [1, fc.tuple(step('subscribeToMany'))]),
      listOf(subscribe, 8),
    ),
    steps: listOf(weighted(...usualSteps, ...(isCaptured ? [] : otherSteps)), 40),
  });
}

export const worlds = fc.noBias(
  weighted(
    [6, worldsWith(varied({}))],
    [3, worldsWith(varied({ hasWebhook: true }))],
    [1, worldsWith(varied({ sharesByRule: true }))],
    [1, worldsWith(varied({ sharesByRule: true, hasWebhook: true }))],
    [2, worldsWith(varied({}), { isCaptured: true })],
    [1, worldsWith(varied({ hasWebhook: true }), { isCaptured: true })],
    [4, worldsWith(focused({}))],
    [4, worldsWith(focused({ hasWebhook: true }))],
  ),
);
