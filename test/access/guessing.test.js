import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { loginThrottle } from '../../dist/lib/handlers/login/throttle/throttle.js';
import { networkOf } from '../../dist/lib/support/address-set.js';
import { fakeClock } from '../relay/conversation.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';
import { startWebhook } from '../support/webhook.js';
import {
  BEHIND_BALANCER,
  handler,
  HOME,
  JWT_SECRET,
  logIn,
  many,
  never,
  passwordFile,
  rulesFile,
  slowly,
  startBefore,
  startGuarded,
  startJudge,
  token,
  tokenOfAnn,
  wrong,
} from './guarded.js';

test('a ban is for one name at one address, however many guess at once', async (t) => {
  const proxy = await startGuarded(t, { ...BEHIND_BALANCER, METRICS_PORT: 0 });
  const answers = await Promise.all(
    Array.from({ length: 30 }, () => logIn(t, proxy, '192.0.2.1', wrong('ann'))),
  );
  assert.deepEqual(
    answers.filter((answer) => answer !== 'closed'),
    [4, 4],
  );
  assert.equal(await logIn(t, proxy, '192.0.2.1', as('ann')), 'closed');
  assert.equal(await logIn(t, proxy, '192.0.2.2', as('ann')), 0);
  const neighbours = await Promise.all(
    Array.from({ length: 30 }, () => logIn(t, proxy, '192.0.2.1', as('bob'))),
  );
  assert.deepEqual(new Set(neighbours), new Set([0]));
  await proxy.logged({ msg: 'closed', code: 'throttled', address: '192.0.2.1' }, 29);
  assert.match(
    await (await fetch(proxy.started.metrics)).text(),
    /closed_total{reason="throttled",by="proxy"} 29/,
  );
});

test('ten times as many failures ban a whole /64', async (t) => {
  const proxy = await startGuarded(t, BEHIND_BALANCER);
  for (let count = 1; count <= 20; count++)
    assert.equal(await logIn(t, proxy, `2001:db8::${count}`, wrong(`u${count}`)), 4);
  assert.equal(await logIn(t, proxy, '2001:db8::ffff:1:2:3', as('ann')), 'closed');
  assert.equal(await logIn(t, proxy, '2001:db8:0:1::1', as('ann')), 0);
  assert.deepEqual(['::ffff:1.2.3.4', '::1', '1:2:3:4:5:6:7:8'].map(networkOf), [
    '1.2.3.4',
    '0:0:0:0::/64',
    '1:2:3:4::/64',
  ]);
});

test("the broker's refusals count, and a device rides out its ban", needs('mosquitto'), async (t) => {
  const broker = await startMosquitto(
    t,
    `allow_anonymous false\npassword_file ${tempFile(t, 'passwords', passwordsOf('ann'))}`,
  );
  const proxy = await startGuarded(t, { TARGET: broker.url, PASSWORD_FILE: undefined, LOGIN_BAN_TIME: '3s' });
  for (const count of [1, 2]) {
    await assert.rejects(connectClient(t, proxy.url, wrong('ann')), { code: 5 });
    await proxy.logged({ code: 'broker-refused' }, count);
  }
  await assert.rejects(
    connectClient(t, proxy.url, as('ann', { reconnectPeriod: 200 })),
    /closed before a CONNACK/,
  );
  await proxy.logged({ msg: 'connected', username: 'ann' });
});

test("a back end's outage counts against no one", async (t) => {
  const gate =
    'let calls = 0; export default { authConnect() { if (++calls <= 5) throw new Error("down"); } };';
  const proxy = await startGuarded(t, { ...BEHIND_BALANCER, HANDLERS: tempFile(t, 'gate.mjs', gate) });
  for (let count = 0; count < 5; count++) await logIn(t, proxy, '192.0.2.1', as('ann'));
  assert.equal(await logIn(t, proxy, '192.0.2.1', as('ann')), 0);
});

test('failures are forgotten after a minute', async (t) => {
  t.mock.timers.enable({ apis: ['Date'] });
  const throttle = loginThrottle({ limit: 2, banTime: 1000, timeout: 1 });
  const [, judge] = throttle.around('login', { authConnect: () => false });
  const isBanned = [];
  for (const pause of [0, 60_000, 1, 1]) {
    t.mock.timers.tick(pause);
    const [client, request] = [
      { address: HOME, state: {} },
      { ...wrong('ann'), properties: {} },
    ];
    isBanned.push(throttle.bans.authConnect(client, request) !== undefined);
    await judge.authConnect(client, request);
  }
  assert.deepEqual(isBanned, [false, false, false, true]);
});

test('a user name with many tokens that the broker accepts may have more logins checked at once', async (t) => {
  const broker = await startJudge(t, () => broker.connects.length <= 30 || broker.connects.atLeast(60));
  const proxy = await startBefore(t, broker);
  await proxy.inTurn(30, tokenOfAnn);
  const answers = await many(30, async (index) => proxy.logIn(await tokenOfAnn(30 + index)));
  assert.deepEqual(new Set(answers), new Set([0]));
});

for (const [who, settings, waiting] of [
  ['the proxy', () => ({ JWT_SECRET }), 60],
  ['the brokers', () => ({}), 5],
]) {
  test(`a silent broker delays no login to another broker, when logins are verified by ${who}`, async (t) => {
    const silent = await startJudge(t, never);
    const moved = rulesFile(t, { on: 'connect', client: 'moved-*', target: silent.url });
    const proxy = await startBefore(t, await startJudge(t, () => true), { ...settings(), ...moved });
    void many(60, async (index) => proxy.logIn({ ...(await tokenOfAnn(index)), clientId: `moved-${index}` }));
    await silent.connects.atLeast(waiting);
    assert.equal(await proxy.logIn(await tokenOfAnn('healthy')), 0);
  });
}

test('credentials that have just passed do not wait, unless the queue is crowded', async () => {
  const throttle = loginThrottle({ limit: 2, banTime: 1000, timeout: 1 });
  const [turn, judge] = throttle.around('login', { authConnect() {} });
  const approach = (credentials, client = { address: HOME, state: {} }) => {
    throttle.bans.authConnect(client, { ...credentials, properties: {} });
    return turn.authConnect(client);
  };
  const first = { address: HOME, state: {} };
  await approach(as('ann'), first);
  await judge.authConnect(first);
  await many(2, () => approach(wrong('ann')));
  assert.equal(await approach(as('ann')), undefined);
  void many(20, () => approach(wrong('ann')));
  assert.match((await approach(as('ann'))).deny, /are being checked/);
});

for (const [what, settings, credentials] of [
  ['one stale password', passwordFile, () => ({ username: 'ann', password: 'stale' })],
  [
    'expired tokens',
    (t) => ({ JWT_SECRET, ...passwordFile(t) }),
    async (exp) => ({ username: 'ann', password: await token({ exp }) }),
  ],
  [
    'tokens that are not yet valid',
    (t) => ({ JWT_SECRET, ...passwordFile(t) }),
    async (index) => ({ username: 'ann', password: await token({ nbf: 2 ** 33 + index }) }),
  ],
  ['tokens that pass, and that the broker refuses', (t) => ({ JWT_SECRET, ...passwordFile(t) }), tokenOfAnn],
  ["a rule's refusals", (t) => rulesFile(t, { on: 'connect', client: 'x', deny: 'no' }), () => wrong('ann')],
  ["a prefix's refusals", () => ({ TOPIC_PREFIX: '%c/' }), () => ({ ...wrong('ann'), clientId: 'a/b' })],
  [
    'refusals of what a handler put in their place',
    (t) =>
      handler(t, 'authConnect({ id }, request) { if (id === "x") request.password = Buffer.from("own"); }'),
    () => wrong('ann'),
  ],
  [
    "a handler's `later`",
    (t) => handler(t, 'authConnect: ({ id }) => id !== "x" || { deny: "busy", later: true }'),
    () => wrong('ann'),
  ],
]) {
  test(`no ban results from ${what}`, async (t) => {
    const proxy = await startBefore(t, await startJudge(t), settings(t));
    const answers = await proxy.inTurn(8, async (index) => ({
      clientId: 'x',
      ...(await credentials(index)),
    }));
    assert.ok(!answers.includes(0));
    assert.equal(await proxy.logIn(as('ann', { clientId: 'good' })), 0);
  });
}

test('no ban results from a wrong TARGET_PASSWORD', async (t) => {
  const proxy = await startBefore(t, await startJudge(t), { TARGET_USERNAME: 'ann', TARGET_PASSWORD: 'old' });
  assert.deepEqual(await proxy.inTurn(8, tokenOfAnn), Array(8).fill('closed'));
  await proxy.logged({ msg: 'closed', code: 'broker-refused' }, 8);
});

const exchange = () => ({
  protocolVersion: 5,
  clientId: 'x',
  properties: { authenticationMethod: 'SCRAM-SHA-1' },
});

for (const [what, settings, credentials = () => wrong('ann')] of [
  ["a handler's denials", (t) => handler(t, 'authConnect: async () => false')],
  [
    'passwords that go on under another name',
    (t) => handler(t, 'authConnect(_client, request) { request.username = `site:${request.username}`; }'),
  ],
  [
    'passwords that go on beside a token',
    () => ({ JWT_SECRET, JWT_FROM: 'username' }),
    async () => wrong(await token({})),
  ],
  [
    "a known user's wrong passwords, while the webhook is down",
    async (t) => ({ ...passwordFile(t), AUTH_URL: (await startWebhook(t, () => 503)).url }),
  ],
  ['enhanced authentications, which all look alike', () => ({}), exchange],
]) {
  test(`a ban results from ${what}`, async (t) => {
    const proxy = await startBefore(t, await startJudge(t), await settings(t));
    await proxy.inTurn(6, credentials);
    await proxy.logged({ code: 'throttled', reason: /too many failed logins as this user/ });
    assert.equal(proxy.lines().filter(({ code }) => code === 'throttled').length, 1);
  });
}

for (const [how, leave] of [
  ['hangs up', (socket) => socket.resetAndDestroy()],
  ['sends garbage', (socket) => socket.write(Buffer.of(0x30, 0xff, 0xff, 0xff, 0xff, 0xff))],
]) {
  test(`a guess counts though its client ${how} before the answer`, async (t) => {
    const sockets = [];
    const leaving = slowly(() => false);
    const broker = await startJudge(t, () => leaving(leave(sockets.at(-1))));
    const proxy = await startBefore(t, broker);
    for (let count = 0; count < 8; count++) await proxy.logIn(wrong('ann'), (socket) => sockets.push(socket));
    await proxy.logged({ code: 'throttled' }, 3);
    assert.equal(broker.connects.length, 5);
  });
}

test('devices that give up on a silent broker earn no ban', async (t) => {
  const pass = fakeClock(t);
  const { bans, broker } = loginThrottle({ limit: 2, banTime: 60_000, timeout: 1000 });
  for (let index = 0; index < 5; index++) {
    const client = { address: HOME, transport: 'tcp', target: 'mqtt://broker' };
    const request = { username: 'ann', password: Buffer.from(`token ${index}`), properties: {} };
    assert.equal(bans.authConnect(client, request) ?? (await broker.authConnect(client, request)), undefined);
    await pass(2000);
    broker.disconnect(client, { code: 'client-closed', by: 'client' });
    await pass(10_000);
  }
});

test('a handler that never answers releases its permits', async (t) => {
  const gate = handler(t, 'authConnect: ({ id }) => id !== "x" || new Promise(() => {})');
  const proxy = await startBefore(t, await startJudge(t), { ...gate, HOOK_TIMEOUT: '200ms' });
  await many(5, () => proxy.logIn({ ...wrong('ann'), clientId: 'x' }));
  assert.equal(await proxy.logIn(as('ann')), 0);
});

test('an audit reports the ban, and holds nobody up', async (t) => {
  const broker = await startJudge(t, () => broker.connects.atLeast(30));
  const hook = await startWebhook(t, () => hook.questions.atLeast(30).then(() => ({ result: 'deny' })));
  const proxy = await startBefore(t, broker, { AUTH_URL: hook.url, AUDIT_ONLY: true });
  assert.deepEqual(await many(30, () => proxy.logIn(wrong('ann'))), Array(30).fill(0));
  assert.equal(await proxy.logIn(as('ann')), 0);
  await proxy.logged({ msg: 'would deny', handler: 'login-throttle', reason: /too many failed logins/ });
});

test("the HTTP target's 401 counts, when the target verifies the login", async (t) => {
  const target = createServer(({ headers }, response) =>
    response.writeHead(headers.authorization === `Basic ${btoa('ann:right')}` ? 200 : 401).end(),
  );
  const HTTP_TARGET = `http://127.0.0.1:${await listen(t, target)}`;
  const proxy = await startGuarded(t, { HTTP_TARGET, PASSWORD_FILE: undefined });
  const status = async (password) => {
    const headers = { authorization: `Basic ${btoa(`ann:${password}`)}` };
    return (await fetch(`http://${new URL(proxy.urls.ws).host}/a`, { headers })).status;
  };
  assert.deepEqual(await many(10, () => status('right')), Array(10).fill(200));
  assert.deepEqual((await many(10, status)).sort(), [401, 401, ...Array(8).fill(429)]);
});

test('the limit on guessing covers the HTTP front', async (t) => {
  const port = await listen(
    t,
    createServer((_request, response) => response.end()),
  );
  const proxy = await startGuarded(t, {
    HTTP_TARGET: `http://127.0.0.1:${port}`,
    ACL_FILE: tempFile(t, 'acl', 'pattern $http/#'),
  });
  const statuses = [];
  for (const password of ['ann-secret', 'ann-secret', 'ann-secret', 'a', 'b', 'ann-secret']) {
    const headers = { authorization: `Basic ${btoa(`ann:${password}`)}` };
    statuses.push((await fetch(`http://${new URL(proxy.urls.ws).host}/a`, { headers })).status);
  }
  assert.deepEqual(statuses, [200, 200, 200, 401, 401, 429]);
  await assert.rejects(connectClient(t, proxy.url, as('ann')), /closed before a CONNACK/);
});

test('the connections of an address are limited, and each one that ends makes room', async (t) => {
  const proxy = await startGuarded(t, { ...BEHIND_BALANCER, MAX_CONNECTIONS_PER_ADDRESS: 2 });
  const isAdmitted = async (address) => (await logIn(t, proxy, address, as('ann'))) === 0;
  await rawClient(t, proxy.port, Buffer.from('PROXY TCP4 192.0.2.1 127.0.0.1 1 2\r\nnot MQTT')).ended;
  assert.equal(await logIn(t, proxy, '192.0.2.1', wrong('bob')), 4);
  for (let count = 0; count < 2; count++) await poll(() => isAdmitted('192.0.2.1'));
  assert.deepEqual(
    [await isAdmitted('192.0.2.1'), await isAdmitted('192.0.2.1'), await isAdmitted('192.0.2.2')],
    [false, false, true],
  );
  await proxy.logged({ msg: 'rejected', code: 'throttled', address: '192.0.2.1' });
});
