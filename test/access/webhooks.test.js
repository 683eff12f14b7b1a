import assert from 'node:assert/strict';
import { test } from 'node:test';
import { anyLogin, firstAcl, passwordFile, webhookAcl, webhookLogin } from '../../dist/lib/index.js';
import { startAedes } from '../support/brokers.js';
import { CONNECT } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { as, passwordsOf } from '../support/passwords.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, asking, fakeClient, until } from './asking.js';

const [ALLOW, DENY, IGNORE] = ['allow', 'deny', 'ignore'].map((result) => ({ result }));
const FAILURES = [500, 429, '<html>', 'null', { result: 'yes' }, new Promise(() => {})];

test("the login webhook gets EMQX's fields, and each reply means what EMQX says", async (t) => {
  const hook = await startWebhook(t);
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    AUTH_URL: hook.url,
    AUTH_HEADERS: 'Authorization: Bearer SECRET',
    HOOK_TIMEOUT: '1s',
  });
  const codeFor = (reply) => {
    hook.answer = () => reply;
    return connectClient(t, proxy.url, as('alice', { clientId: 'a' })).then(
      () => 0,
      ({ code = 'closed' }) => code,
    );
  };
  const replies = [
    [[ALLOW, 204], 0],
    [
      [
        DENY,
        IGNORE,
        {},
        '',
        404,
        302,
        ...[1, Date.now() + 60_000, 'soon'].map((expire_at) => ({ ...ALLOW, expire_at })),
      ],
      4,
    ],
    [[...FAILURES, { ...ALLOW, acl: 7 }], 'closed'],
  ];
  for (const [some, code] of replies)
    for (const reply of some) assert.equal(await codeFor(reply), code, JSON.stringify(reply));

  assert.deepEqual(hook.questions[0], {
    clientid: 'a',
    username: 'alice',
    password: 'alice-secret',
    peerhost: '127.0.0.1',
    cert_common_name: '',
  });
  assert.equal(hook.lastHeaders.authorization, 'Bearer SECRET');
  await proxy.logged({ msg: 'closed', reason: /acl is neither/ });
  await proxy.logged({ msg: 'denied', reason: /expire_at seems to be in milliseconds/ });
  await proxy.logged({ level: 'warn', reason: 'the login webhook answered 404' });
  assert.doesNotMatch(proxy.stdout, /SECRET|alice-secret/);
});

test('methods are tried in order, and a later one can let in whom an earlier one does not know', async (t) => {
  const hook = await startWebhook(t, ({ username }) =>
    username === 'bob' ? { ...ALLOW, is_superuser: true } : IGNORE,
  );
  const login = anyLogin([
    passwordFile({ path: tempFile(t, 'p', passwordsOf('alice')), ...until(t) }),
    webhookLogin(hook),
  ]);
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [login, aclOf(t, '')] });
  for (const user of ['alice', 'bob'])
    await (await connectClient(t, proxy.url, as(user))).publishAsync(user, '', { qos: 1 });
  await assert.rejects(connectClient(t, proxy.url), { code: 5 });
  assert.deepEqual(
    [hook.questions.map(({ username }) => username), proxy.denials[0].topic, proxy.denials.length],
    [['bob'], 'alice', 2],
  );
});

test('ACL answers are cached, shared while in flight, and come over kept connections', async (t) => {
  const hook = await startWebhook(t, ({ topic }) => ({ a: ALLOW, b: DENY })[topic] ?? 404);
  const ask = asking(webhookAcl({ url: hook.url }), fakeClient('alice'));
  assert.deepEqual(await Promise.all([ask.publish('a'), ask.publish('a')]), [true, true]);
  assert.deepEqual(
    [await ask.publish('b'), await ask.publish('c')],
    ['the ACL webhook answered deny', 'no rule in the ACL webhook allows it'],
  );
  assert.deepEqual([ask.publish('a'), ask.publish('b')], [true, 'the ACL webhook answered deny']);
  await ask.publish('a', { qos: 1, retain: true });
  assert.deepEqual([hook.questions.length, hook.connections], [4, 1]);
  assert.deepEqual(hook.questions[3], {
    clientid: 'id',
    username: 'alice',
    peerhost: '192.0.2.1',
    cert_common_name: '',
    action: 'publish',
    topic: 'a',
    qos: 1,
    retain: true,
  });
});

test('a failure is never cached, and a TTL of 0 caches nothing', async (t) => {
  const hook = await startWebhook(t);
  const cached = asking(webhookAcl({ url: hook.url, timeout: 500 }), fakeClient());
  for (const reply of FAILURES) {
    hook.answer = () => reply;
    await assert.rejects(cached.publish('a'), /the ACL webhook failed/);
  }
  const uncached = asking(webhookAcl({ url: hook.url, cacheTtl: 0 }), fakeClient());
  for (const reply of [ALLOW, DENY]) {
    hook.answer = () => reply;
    assert.equal((await uncached.publish('a')) === true, reply === ALLOW);
  }
});

test('a failing ACL webhook acknowledges and forwards nothing', async (t) => {
  const broker = await startSilentBroker(t);
  const proxy = await startLibrary(t, broker.url, {
    handlers: [webhookAcl(await startWebhook(t, () => 502))],
  });
  const device = rawClient(t, proxy.port, `${CONNECT[4]} 32 05 00 01 't' 00 01`);
  await device.ended;
  await broker.sockets[0].ended;
  assert.deepEqual(
    [device, broker.sockets[0]].map(({ packets }) => packets.map(({ type }) => type)),
    [[2], [1]],
  );
});

test('a delivery is asked about unless the webhook itself approved a filter for it', async (t) => {
  const hook = await startWebhook(t, ({ topic }) => (topic === 'a/#' ? ALLOW : DENY));
  const ask = asking(
    firstAcl([aclOf(t, 'pattern read file/x\npattern deny a/secret'), webhookAcl(hook)]),
    fakeClient(),
  );
  assert.deepEqual(
    [await ask.subscribe('a/#'), ask.subscribe('#'), ask.deliver('a/1'), ask.deliver('a/secret')],
    [true, true, true, 'acl.conf:2'],
  );
  assert.notEqual(await ask.deliver('b'), true);
  assert.deepEqual(
    hook.questions.map(({ action, topic }) => `${action} ${topic}`),
    ['subscribe a/#', 'subscribe #', 'subscribe b'],
  );
});

test('with WEBHOOK_REPLY=status, the status alone decides a login and a publish', async (t) => {
  const login = await startWebhook(t);
  const acl = await startWebhook(t, () => 403);
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    AUTH_URL: login.url,
    ACL_URL: acl.url,
    ACL_BODY: '{"site": "${client_attrs.site}", "topic": "${topic}"}',
    WEBHOOK_REPLY: 'status',
  });
  const connect = (reply) => {
    login.answer = () => reply;
    return connectClient(t, proxy.url, as('alice'));
  };
  for (const reply of [200, 201, 204, 'OK', '<html>', DENY]) await connect(reply);
  await proxy.logged({ level: 'warn', msg: 'webhook result ignored' });
  for (const status of [401, 403]) await assert.rejects(connect(status), { code: 4 });
  for (const status of [302, 400, 404, 429, 500])
    await assert.rejects(connect(status), /closed before a CONNACK/);

  const client = await connect({ is_superuser: true, client_attrs: { site: 'oslo' } });
  await client.publishAsync('refused', '', { qos: 1 });
  await proxy.logged({ msg: 'denied', topic: 'refused' });
  assert.deepEqual(acl.questions[0], { site: 'oslo', topic: 'refused' });
  acl.answer = () => 200;
  await client.subscribeAsync('allowed');
  await client.publishAsync('allowed', '');
  await client.messages.first();
  acl.answer = () => 404;
  client.publish('failed', '', { qos: 1 }, () => {});
  await proxy.logged({ msg: 'closed', reason: /ACL webhook failed: it answered with status 404/ });
});

test("a login webhook's client_attrs are the client's claims", async (t) => {
  const client_attrs = { site: 'oslo', roles: ['operator'] };
  const hook = await startWebhook(t, () => ({ ...ALLOW, client_attrs }));
  const proxy = await startLibrary(t, (await startAedes(t)).url, {
    handlers: [webhookLogin({ url: hook.url })],
  });
  await connectClient(t, proxy.url, as('alice'));
  const [{ claims, roles }] = proxy.proxy.clients;
  assert.deepEqual([claims, roles], [client_attrs, ['operator']]);
});
