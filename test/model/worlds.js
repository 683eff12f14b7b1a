// Generates worlds: settings, files, three clients, and the steps that they take. Few names are used, so that they meet often.

import fc from 'fast-check';
import { concatenated, listOf, merged, often, pick, weighted } from './arbitraries.js';
import { claims, longList, ROLE_PATHS, ROLES, site, SITE_PATH } from './claims.js';
import { FRAMING_NAMES } from './client.js';

// Names

const TREES = ['home', 'legacy'];
const inEachTree = (...rests) => TREES.flatMap((tree) => rests.map((rest) => tree + rest));
export const TOPICS = inEachTree('/safe/x', '/x', '/ann/x', '/old-1/x');
const topic = pick(...TOPICS, ...inEachTree('/safe/x', '/x'));
const narrowFilter = pick(...inEachTree('/#', '/safe/#', '/safe/#', '/x', '/+/x'));
const FILTERS = inEachTree('/#', '/safe/#', '/x', '/+/x');
const filter = pick(...FILTERS, ...inEachTree('/#', '/+/x'), '#', '+/x');
const USERS = ['ann', 'bob', 'ann/x', '+'];
const role = pick(...ROLES);
const SITE = `\${claims.${SITE_PATH}}`;
const USER_PREFIX = 't/%u/';
const TENANT_PREFIX = 't/${claims.tenant}/';

// The ACL file and the ACL webhook

const aclLine = fc.oneof(
  fc.record({ access: pick('deny'), filter: narrowFilter, user: pick(undefined, 'ann') }),
  fc.record({ access: pick('read', 'write', 'readwrite'), filter, user: pick(undefined, 'ann', 'bob') }),
  fc.record({ access: pick('deny', 'readwrite'), filter: pick(...inEachTree('/%u/#', '/%c/#')) }),
);
const access = pick('deny', 'deny', 'read', 'write', 'readwrite', 'readwrite');
const claimFilter = pick(
  ...inEachTree(`/${SITE}/#`, `/${SITE}/x`, `/${SITE}`, `/old-${SITE}/#`),
  '${claims.tree}/#',
  `\${claims.tree}/${SITE}/#`,
);
const identityLine = weighted(
  [2, fc.record({ role, access, filter: fc.oneof(filter, pick(...inEachTree('/%u/#', '/%c/#'))) })],
  [3, fc.record({ role: fc.option(role, { nil: undefined, freq: 2 }), access, filter: claimFilter })],
  [1, fc.record({ role, member: pick(...USERS) })],
);
const httpLines = fc.subarray([
  { access: 'write', filter: '$http/GET/#' },
  { access: 'write', filter: '$http/+/api/#', user: 'ann' },
  { access: 'deny', filter: '$http/+/api/keys', user: 'ann' },
  { access: 'deny', filter: '$http/+/static/keys' },
  { access: 'write', filter: '$http/POST/#', role: 'admin' },
]);
const GRANT_ALL = [{ access: 'readwrite', filter: '#' }];
const GRANT_USERS = ['ann', 'bob'].map((user) => ({ access: 'write', filter: '#', user }));

/** In front of a webhook, the file mostly leaves reading undecided. */
const aclFile = (hasWebhook, identityLines) =>
  concatenated(
    hasWebhook ? often([], GRANT_USERS) : often(GRANT_ALL, []),
    listOf(aclLine, 4),
    listOf(identityLine, identityLines),
    httpLines,
  );

const webhook = fc.record({
  readable: fc.subarray([...FILTERS, '+/x'], { minLength: 3 }),
  writable: pick(['#', '$http/#'], ['#'], ['home/#'], ['+/x', 'legacy/#']),
  knowsWildcards: often(false, true),
  bannedUser: often(undefined, 'bob'),
  bannedRole: often(undefined, 'guest'),
  refusal: pick('deny', 'ignore'),
  cacheTtl: often('1m', '0'),
});

// The rules

const audience = pick({}, {}, { client: 'old-1' }, { user: 'ann' }, { role: 'admin' });
const move = pick(
  { topic: 'legacy/#', to: 'home' },
  { topic: 'home/#', to: 'legacy' },
  { topic: 'legacy/#', to: 'home/safe' },
);
const event = fc.oneof(
  fc.record({ on: pick('publish'), when: pick(undefined, undefined, 'retain', 'payload.n > 1') }),
  fc.record({
    on: pick('deliver'),
    when: often(undefined, 'has(payload.n)', "client.id == 'old-1'", "'guest' in client.roles"),
  }),
  fc.record({ on: pick('subscribe'), when: pick(undefined, 'qos > 0') }),
);
const subscriptionDeny = fc.record({
  on: pick('subscribe'),
  topic: pick(...inEachTree('/#')),
  role: often(undefined, 'guest'),
  deny: pick('no'),
});
const NEW_PAYLOAD = "{'id': payload.id, 'n': payload.n}";
const rule = weighted(
  [1, subscriptionDeny],
  [
    2,
    merged(
      move,
      pick({ client: 'old-1' }, { user: 'ann' }, { role: 'admin' }),
      pick({ on: 'publish', twoWay: true }),
    ),
  ],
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

const n = pick(undefined, 1, 2);
const small = { topic, n, retain: often(false, true) };

/** A client whose login is `auth` sends its token as MQTT 5 authentication data, and can renew it. */
const client = ({ login, transport, isPersistent }, id, user) =>
  fc
    .record({
      id: pick(id),
      user,
      login,
      version: pick(4, 5, 5),
      transport,
      framing: pick(...FRAMING_NAMES),
      isPersistent,
      will: fc.option(fc.record(small), { nil: undefined, freq: 3 }),
    })
    .map((one) => (one.login === 'auth' ? { ...one, version: 5 } : one));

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
function varied({ hasWebhook, sharesByRule, identityLines = 2 }) {
  return {
    acl: aclFile(hasWebhook, identityLines),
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

const SITES = [
  undefined,
  '+',
  'safe/x',
  true,
  'a'.repeat(257),
  ['safe', '#'],
  longList(1200, 'safe'),
  longList(2001, 'safe'),
];

/** The few files and claims in which another role, site or tenant changes what a client may do. */
function focusedOnIdentity({ hasWebhook }) {
  const filters = ['home/+/x', 'legacy/+/x', 'home/safe/#'];
  const members = fc.subarray([
    { role: 'admin', member: 'bob' },
    { role: 'admin', member: '+' },
    { role: 'guest', member: 'ann' },
  ]);
  const lines = pick(
    [...GRANT_ALL, { role: 'guest', access: 'deny', filter: 'home/#' }],
    [
      ...GRANT_USERS,
      { role: 'admin', access: 'read', filter: '#' },
      { role: 'guest', access: 'deny', filter: 'home/#' },
    ],
    [
      { role: 'admin', access: 'readwrite', filter: '#' },
      { access: 'deny', filter: 'home/#' },
    ],
    [...GRANT_ALL, { access: 'deny', filter: `home/${SITE}/#` }],
    [
      ...GRANT_ALL,
      { access: 'deny', filter: `home/${SITE}/x` },
      { access: 'deny', filter: `legacy/${SITE}` },
    ],
    // A list of 1,200 sites fills the first of these lines, and leaves no room for the second.
    inEachTree(`/${SITE}/#`).map((one) => ({ access: 'readwrite', filter: one })),
  );
  const forGuests = {
    readable: filters,
    writable: ['#'],
    bannedRole: 'guest',
    refusal: 'deny',
    cacheTtl: '1m',
  };
  return {
    acl: hasWebhook
      ? members
      : concatenated(lines, members, pick([{ access: 'write', filter: '${claims.tree}/#' }])),
    rules: pick(
      [],
      [{ on: 'subscribe', topic: 'home/#', role: 'guest', deny: 'no' }],
      [{ on: 'publish', topic: 'legacy/#', to: 'home', role: 'admin', twoWay: true }],
      ['publish', 'deliver'].map((on) => ({ on, topic: 'legacy/#', role: 'guest', deny: 'no' })),
    ),
    webhook: pick(hasWebhook ? forGuests : undefined),
    filter: pick(...filters),
    share: pick(undefined, undefined, 'g'),
    claims: fc.record({
      roles: fc.subarray(['admin', 'guest']),
      tenant: often('ann', 'bob', ['bob'], ['ann', 'bob'], 'ann/home'),
      tree: pick('$http'),
      [SITE_PATH]: weighted([1, site], [3, pick(...SITES)]),
    }),
    rolePaths: pick(undefined),
    isPersistent: often(true, false),
    thirdUser: pick('bob', '+'),
  };
}

/** What a kind of world has unless it says otherwise. `identitySteps` weights the steps that are about claims. */
const USUAL_PARTS = {
  claims,
  rolePaths: pick(undefined, ROLE_PATHS),
  prefix: often(undefined, USER_PREFIX),
  login: pick('password', 'password', 'jwt', 'auth', 'webhook'),
  transport: pick('tcp', 'unix', 'unix', 'ws', 'ws'),
  isPersistent: fc.boolean(),
  thirdUser: often('bob', 'ann/x', '+'),
  identitySteps: 1,
};

/** Here every client has claims, and most can renew them. */
const MANY_TOKENS = {
  prefix: often(undefined, TENANT_PREFIX),
  login: pick('auth', 'auth', 'auth', 'jwt', 'webhook'),
  transport: often('unix', 'tcp', 'ws'),
  identitySteps: 5,
};

/** A capture holds a client's roles but not its claims, so `mproxy check --file` cannot check lines that use claims. */
function captured(parts) {
  return {
    ...parts,
    isCaptured: true,
    acl: parts.acl.map((lines) => lines.filter((line) => !line.filter?.includes('${claims.'))),
    claims: fc.record({ roles: fc.subarray(ROLES) }),
  };
}

function worldsWith(...chosenParts) {
  const parts = Object.assign({}, USUAL_PARTS, ...chosenParts);
  const { isCaptured = false, identitySteps } = parts;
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
  const newClaims = { claims: parts.claims, topic, n, resubscribes: fc.boolean() };
  const renew = step('renew', {
    choices: fc.tuple(parts.claims, parts.claims, parts.claims),
    during: often('a delivery', undefined),
    topic,
    n,
    resubscribes: fc.boolean(),
  });

  const usualSteps = [
    [identitySteps, step('publishAsClaimed', { tree: often('home', 'legacy'), n })],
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
    [2 * identitySteps, renew],
    [identitySteps, step('newLogin', newClaims)],
    [
      2,
      step('badRenewal', {
        ...newClaims,
        fault: pick('another user', 'another user', 'another key', 'expired', 'not a token'),
      }),
    ],
  ];

  return fc.record({
    acl: fc.option(files.acl, { nil: undefined, freq: 8 }),
    rules: fc.option(files.rules, { nil: undefined, freq: 8 }),
    webhook: parts.webhook,
    users: pick(USERS),
    jwtKey: pick(1),
    claims: fc.tuple(parts.claims, parts.claims, parts.claims),
    rolePaths: parts.rolePaths,
    prefix: parts.prefix,
    hasPublicPaths: often(true, false),
    isAudited: weighted([5, pick(false)], [1, pick(true)]),
    isCaptured: pick(isCaptured),
    // `mproxy check` reads the files afresh after each reload, which takes too long to do in every world.
    asksCheck: isCaptured ? pick(true) : often(false, true),
    budget: pick(undefined, '128KiB', '512KiB', '1MiB'),
    hasSlowGates: often(false, true),
    needsPayload: often(false, true),
    clients: fc.tuple(
      client(parts, 'old-1', often('ann', 'bob')),
      client(parts, 'dev', often('ann', 'bob')),
      client(parts, 'x', parts.thirdUser),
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
    [4, worldsWith(varied({}))],
    [3, worldsWith(varied({ identityLines: 6 }), MANY_TOKENS)],
    [3, worldsWith(varied({ hasWebhook: true }))],
    [1, worldsWith(varied({ sharesByRule: true }))],
    [1, worldsWith(varied({ sharesByRule: true, hasWebhook: true }))],
    [2, worldsWith(captured(varied({})))],
    [1, worldsWith(captured(varied({ hasWebhook: true })))],
    [4, worldsWith(focused({}))],
    [4, worldsWith(focused({ hasWebhook: true }))],
    [5, worldsWith(focusedOnIdentity({}), MANY_TOKENS)],
    [1, worldsWith(focusedOnIdentity({ hasWebhook: true }), MANY_TOKENS)],
  ),
);
