// The metrics and log lines by which an operator tells the common incidents apart.

import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { createServer as createTlsServer } from 'node:tls';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex, packet, string } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { run } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort, listen } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { ask, scrape } from './scrape.js';

const OLDEST = 'mproxy_broker_oldest_unacknowledged_seconds';
const ACKS = 'mproxy_broker_ack_duration_seconds_count';

async function startMetered(t, settings, start = startHere) {
  const TARGET = settings.TARGET ?? (await startAedes(t)).url;
  return start(t, { METRICS_PORT: 0, LOG_LEVEL: 'info', ...settings, TARGET });
}

/** The series of one metric, by their labels' values. */
async function valuesOf(proxy, name) {
  const own = Object.entries(await scrape(proxy)).filter(([series]) => series.startsWith(`mproxy_${name}{`));
  const labelsOf = (series) => [...series.matchAll(/"(.*?)"/g)].map(([, value]) => value).join(' ');
  return Object.fromEntries(own.map(([series, value]) => [labelsOf(series), value]));
}

const linesOf = (proxy, msg) => proxy.lines().filter((line) => line.msg === msg);

/** A raw client, and the socket on which a broker that answers nothing has accepted it. */
async function connectSilent(t, settings = {}) {
  const broker = await startSilentBroker(t);
  const proxy = await startMetered(t, { TARGET: broker.url, ...settings });
  const client = rawClient(t, proxy.port, CONNECT[4]);
  await client.packets.first();
  return { broker, proxy, client, atBroker: await broker.sockets.first() };
}

/** Moves the monotonic clock forward. */
function clockSkipper(t) {
  const now = performance.now.bind(performance);
  let offset = 0;
  t.mock.method(performance, 'now', () => now() + offset);
  return (milliseconds) => (offset += milliseconds);
}

test('the counters that traffic moves were all there from the start, at 0', async (t) => {
  const proxy = await startMetered(t, {
    PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
    ACL_FILE: tempFile(t, 'acl', 'user a\ntopic a/#\n'),
    HANDLERS: tempFile(t, 'own.mjs', 'export default { authUnsubscribe() { throw new Error(); } };'),
    METRICS_TOPICS: 'a/#',
  });
  const counters = async () =>
    Object.entries(await scrape(proxy)).filter(([series]) => /^mproxy_\w+_total/.test(series));
  const before = await counters();
  assert.deepEqual(
    before.filter(([, value]) => value !== 0),
    [],
  );

  await assert.rejects(connectClient(t, proxy.url, as('b')));
  await rawClient(t, proxy.port, "'GET / HTTP/1.1'").ended;
  const client = await connectClient(t, proxy.url, as('a', { will: { topic: 'b', payload: '' } }));
  await client.subscribeAsync('a/#', { qos: 2 });
  for (const topic of ['a/b', 'b']) await client.publishAsync(topic, '', { qos: 2 });
  client.unsubscribe('a/#');
  await proxy.logged({ msg: 'closed', code: 'hook-failed' });
  const names = (series) => series.map(([name]) => name).sort();
  assert.deepEqual(names(await counters()), names(before));
});

test('promtool finds no fault in our metrics', needs('promtool'), async (t) => {
  const { body } = await ask(await startMetered(t, { METRICS_TOPICS: 'a"b\\c/#' }), '/metrics');
  const ours = body.match(/^(?:# \w+ )?mproxy_.*\n/gm).join('');
  const { code, stderr } = await run('promtool', ['check', 'metrics'], { input: ours });
  assert.equal(code, 0, stderr);
});

test('gives the expiry of each TLS file', needs('openssl'), async (t) => {
  const authority = createAuthority(t);
  const server = authority.issue();
  const proxy = await startMetered(t, { ...servingTls(server), CA_CERTS: authority.certFile });
  const expiryOf = ({ cert }) => Date.parse(new X509Certificate(cert).validTo) / 1000;
  assert.deepEqual(await valuesOf(proxy, 'certificate_expiry_timestamp_seconds'), {
    server: expiryOf(server),
    'client-ca': expiryOf(authority),
  });
  assert.deepEqual(await valuesOf(proxy, 'config_last_reload_successful'), { tls: 1 });
});

test('shows a failed reload until the file is fixed, or restored', async (t) => {
  const ACL_FILE = tempFile(t, 'acl', 'topic #\n');
  const settings = {
    ACL_FILE,
    PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
    RULES_FILE: tempFile(t, 'rules.yaml', 'rules: []'),
    TARGET_USERNAME_FILE: tempFile(t, 'user', 'proxy'),
  };
  const proxy = await startMetered(t, settings, startProxy);
  const results = () => valuesOf(proxy, 'config_last_reload_successful');
  for (const [text, acl] of [
    ['topik', 0],
    ['topic #\n', 1],
    ['topik', 0],
    ['topic a\n', 1],
  ]) {
    writeFileSync(ACL_FILE, text);
    proxy.process.kill('SIGHUP');
    await poll(async () => (await results()).acl === acl);
    assert.deepEqual(await results(), { acl, passwords: 1, rules: 1, secret: 1 });
  }
});

test("checks a rule's broker too, follows the rules, and names no query or handler's broker", async (t) => {
  const [main, chosen] = await Promise.all([startAedes(t), startAedes(t)]);
  const absent = `ws://127.0.0.1:${await freePort()}/mqtt`;
  const RULES_FILE = tempFile(
    t,
    'rules.yaml',
    `rules:\n- { on: connect, client: moved, target: '${absent}?token=s3cret' }`,
  );
  const handler = `export default { authConnect({ id }, request) { if (id === 'own') request.target = '${chosen.url}'; } };`;
  const proxy = await startMetered(t, {
    TARGET: main.url,
    RULES_FILE,
    HANDLERS: tempFile(t, 'own.mjs', handler),
  });
  for (const clientId of ['a', 'b', 'own']) await connectClient(t, proxy.url, { clientId });
  assert.deepEqual(await valuesOf(proxy, 'broker_up'), { [main.url]: 1, [absent]: 0 });
  assert.deepEqual(await valuesOf(proxy, 'broker_connections'), { [main.url]: 2, [absent]: 0, other: 1 });
  assert.equal((await ask(proxy, '/readyz')).status, 200);
  assert.doesNotMatch((await ask(proxy, '/metrics')).body + proxy.stdout, /s3cret/);

  writeFileSync(RULES_FILE, 'rules: []');
  await proxy.logged({ msg: 'reloaded' });
  assert.deepEqual(await valuesOf(proxy, 'broker_up'), { [main.url]: 1 });
});

test("a broker is down while it refuses the proxy's credentials, which is logged once", async (t) => {
  let isAllowed = false;
  const { url } = await startAedes(t, {
    authenticate: (_client, _user, _password, done) => done(null, isAllowed),
  });
  const proxy = await startMetered(t, { TARGET: url, TARGET_USERNAME: 'proxy', TARGET_PASSWORD: 'old' });
  const passing = await startMetered(t, { TARGET: url });
  const state = async (one) => [
    (await valuesOf(one, 'broker_up'))[url],
    (await valuesOf(one, 'broker_credentials_refused'))[url],
  ];
  for (const one of [proxy, proxy, proxy, passing]) await assert.rejects(connectClient(t, one.url));
  assert.deepEqual(await state(proxy), [0, 1]);
  assert.deepEqual(await state(passing), [1, 0]);

  isAllowed = true;
  await connectClient(t, proxy.url);
  assert.deepEqual(await state(proxy), [1, 0]);
  await proxy.logged({ msg: 'broker accepts credentials again', target: url });
  assert.equal(linesOf(proxy, 'broker refuses credentials').length, 1);
});

test('a broker that hangs up on every CONNECT is down, but not if it serves another client', async (t) => {
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .once('data', (connect) => (connect[8] === 5 ? socket.destroy() : socket.write(hex('20 02 00 00')))),
  );
  const url = `mqtt://127.0.0.1:${await listen(t, server)}`;
  const proxy = await startMetered(t, { TARGET: url });
  const upAfterFailures = async (count) => {
    for (let tried = 0; tried < count; tried++) await rawClient(t, proxy.port, CONNECT[5]).ended;
    return (await valuesOf(proxy, 'broker_up'))[url];
  };
  assert.equal(await upAfterFailures(2), 1);
  assert.equal(await upAfterFailures(1), 0);
  clockSkipper(t)(5 * 60_000);
  assert.equal(await upAfterFailures(0), 1);
  await rawClient(t, proxy.port, CONNECT[4]).packets.first();
  assert.equal(await upAfterFailures(5), 1);
});

test('a broker that lets CONNECTs time out is down, even while an idle client stays connected', async (t) => {
  let isFrozen = false;
  const server = createServer((socket) =>
    socket.on('error', () => {}).once('data', () => isFrozen || socket.write(hex('20 02 00 00'))),
  );
  const url = `mqtt://127.0.0.1:${await listen(t, server)}`;
  const proxy = await startMetered(t, { TARGET: url, CONNECT_TIMEOUT: '1s' });
  const connect = () => rawClient(t, proxy.port, CONNECT[4]);
  await connect().packets.first();
  isFrozen = true;
  await Promise.all([connect().ended, connect().ended, connect().ended]);
  assert.deepEqual(await valuesOf(proxy, 'broker_up'), { [url]: 0 });
  isFrozen = false;
  await connect().packets.first();
  assert.deepEqual(await valuesOf(proxy, 'broker_up'), { [url]: 1 });
});

test(
  'a broker is down if it can be dialled, but rejects our certificate or speaks HTTP',
  needs('openssl'),
  async (t) => {
    const authority = createAuthority(t);
    const { cert, key } = authority.issue();
    const strict = createTlsServer({
      cert,
      key,
      ca: authority.cert,
      requestCert: true,
      minVersion: 'TLSv1.3',
    });
    for (const TARGET of [
      `mqtts://127.0.0.1:${await listen(t, strict)}`,
      `mqtt://127.0.0.1:${await listen(t, createHttpServer())}`,
    ]) {
      const proxy = await startMetered(t, {
        TARGET,
        TARGET_CA: TARGET.startsWith('mqtts') ? authority.certFile : undefined,
      });
      for (let tried = 0; tried < 3; tried++) await assert.rejects(connectClient(t, proxy.url));
      assert.deepEqual(await valuesOf(proxy, 'broker_up'), { [TARGET]: 0 });
    }
  },
);

for (const [name, request, answer] of [
  ['PUBLISH at QoS 1', "32 05 00 01 'a' 01 02", '40 02 01 02'],
  ['PUBLISH at QoS 2', "34 05 00 01 'a' 01 02", '50 02 01 02'],
  ['SUBSCRIBE', "82 06 01 02 00 01 'a' 00", '90 03 01 02 00'],
  ['UNSUBSCRIBE', "a2 05 01 02 00 01 'a'", 'b0 02 01 02'],
  ['PINGREQ', 'c0 00', 'd0 00'],
]) {
  test(`times the broker's answer to a ${name}`, async (t) => {
    const { proxy, client, atBroker } = await connectSilent(t, { TOPIC_PREFIX: 'site/' });
    client.write(hex(request));
    await atBroker.packets.atLeast(2);
    atBroker.write(hex('40 02 09 09'));
    await client.packets.atLeast(2);
    const waiting = await scrape(proxy);
    assert.deepEqual([waiting[OLDEST] > 0, waiting[ACKS]], [true, 0]);
    atBroker.write(hex(answer));
    await client.packets.atLeast(3);
    const answered = await scrape(proxy);
    assert.deepEqual([answered[OLDEST], answered[ACKS]], [0, 1]);
  });
}

test('a frozen broker is logged once, and so is its recovery, even with the metrics port off', async (t) => {
  const { broker, proxy, client, atBroker } = await connectSilent(t, { METRICS_PORT: 'off' });
  client.write(hex('c0 00'));
  await atBroker.packets.atLeast(2);
  clockSkipper(t)(7000);
  await proxy.logged({ msg: 'broker not answering', target: broker.url, connections: 1, level: 'warn' });
  atBroker.write(hex('d0 00'));
  await proxy.logged({ msg: 'broker answers again', target: broker.url });
  assert.equal(linesOf(proxy, 'broker not answering').length, 1);
});

test('a request that the broker skips stops counting once it answers others', async (t) => {
  const { proxy, client, atBroker } = await connectSilent(t);
  client.write(hex("32 05 00 01 'a' 00 01  32 05 00 01 'a' 00 02"));
  await atBroker.packets.atLeast(3);
  clockSkipper(t)(11_000);
  assert.ok((await scrape(proxy))[OLDEST] >= 11);
  atBroker.write(hex('40 02 00 02'));
  await client.packets.atLeast(2);
  assert.equal((await scrape(proxy))[OLDEST], 0);
});

test('the broker owes no answer to QoS 0, a denied message, or one that has not fully arrived', async (t) => {
  const ACL_FILE = tempFile(t, 'acl', 'topic a\n');
  const { proxy, client, atBroker } = await connectSilent(t, { ACL_FILE });
  client.write(hex("32 05 00 01 'b' 00 01  30 03 00 01 'a'"));
  client.write(packet(0x32, string('a'), hex('00 02'), Buffer.alloc(200_000)).subarray(0, -1));
  await poll(() => atBroker.bytesRead > 100_000);
  assert.equal((await scrape(proxy))[OLDEST], 0);
});

test('a client that stops reading does not make its broker look frozen', async (t) => {
  const { proxy, client, atBroker } = await connectSilent(t);
  client.pause().write(hex('c0 00'));
  await atBroker.packets.atLeast(2);
  assert.ok((await scrape(proxy))[OLDEST] > 0);
  atBroker.write(Buffer.concat(Array(600).fill(packet(0x30, string('a'), Buffer.alloc(50_000)))));
  await poll(async () => (await scrape(proxy))[OLDEST] === 0);
  client.write(hex('c0 00'));
  await atBroker.packets.atLeast(3);
  await poll(async () => (await scrape(proxy))[OLDEST] === 0);
  assert.equal((await scrape(proxy))[ACKS], 0);
});

test('counts each login once, by the method that decided it', async (t) => {
  const answers = { hooked: { result: 'allow' }, unlucky: 503 };
  const hook = await startWebhook(t, ({ username }) => answers[username] ?? { result: 'deny' });
  const PASSWORD_FILE = tempFile(t, 'passwords', passwordsOf('a'));
  const proxy = await startMetered(t, { PASSWORD_FILE, AUTH_URL: hook.url, ALLOW_ANONYMOUS: true });
  for (const user of ['a', 'a', 'hooked']) await connectClient(t, proxy.url, as(user));
  await connectClient(t, proxy.url);
  for (const user of ['stranger', 'unlucky']) await assert.rejects(connectClient(t, proxy.url, as(user)));
  assert.deepEqual(await valuesOf(proxy, 'logins_total'), {
    'password allowed': 2,
    'webhook allowed': 1,
    'none allowed': 1,
    'none denied': 1,
    'password error': 0,
    'webhook error': 1,
  });
});

const connectThree = (t, { url }, options) =>
  Promise.allSettled([1, 2, 3].map(() => connectClient(t, url, options)));

async function publishBurst(t, { url }) {
  const client = await connectClient(t, url, as('a', { clientId: 'loud' }));
  await Promise.all(Array.from({ length: 30 }, () => client.publishAsync('a', '', { qos: 1 })));
}

async function guess(t, { url }) {
  for (const password of ['1', '2', '3']) await assert.rejects(connectClient(t, url, as('a', { password })));
}

for (const [limit, setting, exceed] of [
  ['publish-rate', { MAX_PUBLISH_RATE: 20 }, publishBurst],
  ['publish-rate-per-user', { MAX_PUBLISH_RATE_PER_USER: 20 }, publishBurst],
  ['connect-rate', { MAX_CONNECT_RATE: 2 }, connectThree],
  ['connections', { MAX_CONNECTIONS: 1 }, connectThree],
  ['connections-per-address', { MAX_CONNECTIONS_PER_ADDRESS: 1 }, connectThree],
  ['connections-per-user', { MAX_CONNECTIONS_PER_USER: 1 }, connectThree],
  ['login-failures', { LOGIN_FAILURE_LIMIT: 2 }, guess],
]) {
  test(`counts throttling by the ${limit} limit`, async (t) => {
    const proxy = await startMetered(t, {
      PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
      ...setting,
    });
    await exceed(t, proxy, as('a'));
    const counts = Object.entries(await valuesOf(proxy, 'throttled_total'));
    assert.deepEqual(
      counts.filter(([, count]) => count > 0).map(([name]) => name),
      [limit],
    );
    assert.deepEqual(
      linesOf(proxy, 'throttled').map((line) => [line.clientId, line.username, line.limit]),
      exceed === publishBurst ? [['loud', 'a', limit]] : [],
    );
  });
}

test('many throttled clients write a bounded number of lines', async (t) => {
  const proxy = await startMetered(t, { MAX_PUBLISH_RATE: 1 });
  const clients = await Promise.all(Array.from({ length: 30 }, () => connectClient(t, proxy.url)));
  await Promise.all(clients.flatMap((client) => [1, 2].map(() => client.publishAsync('a', '', { qos: 1 }))));
  assert.equal(linesOf(proxy, 'throttled').length, 10);
});

test("counts forwarded messages for the configured filters alone, by the broker's topic", async (t) => {
  const proxy = await startMetered(t, {
    METRICS_TOPICS: 'tenants/a/#,tenants/+/big,unused,unused',
    PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
    ACL_FILE: tempFile(t, 'acl', 'user a\ntopic #\ntopic deny secret\n'),
    TOPIC_PREFIX: 'tenants/%u/',
  });
  const client = await connectClient(t, proxy.url, as('a'));
  await client.subscribeAsync('t');
  for (const [topic, size] of [
    ['secret', 1],
    ['big', 200_000],
    ['t', 1],
  ])
    await client.publishAsync(topic, Buffer.alloc(size), { qos: 1 });
  await client.messages.first();
  assert.deepEqual(await valuesOf(proxy, 'topic_messages_total'), {
    'tenants/a/# uplink': 2,
    'tenants/+/big uplink': 1,
    'unused uplink': 0,
    'tenants/a/# downlink': 1,
    'tenants/+/big downlink': 0,
    'unused downlink': 0,
  });
  assert.equal((await valuesOf(proxy, 'topic_bytes_total'))['tenants/+/big uplink'], 200_011);
});
