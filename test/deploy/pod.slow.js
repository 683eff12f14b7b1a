// Real Mosquitto and the real proxy, started from nothing but what the chart rendered.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'yaml';
import { startMosquitto } from '../support/brokers.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { tempFolder } from '../support/files.js';
import { freePorts } from '../support/net.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { succeed } from './checkout.js';
import { examples } from './docs.js';
import { render } from './helm.js';
import { Pod } from './pod.js';

const PROGRAMS = needs('helm', 'mosquitto', 'mosquitto_passwd', 'openssl');

async function renderOnFreePorts(values) {
  const [mqtt, mqtts, ws, wss, metrics, broker] = await freePorts(6);
  return render({
    ...values,
    listeners: { mqtt: { port: mqtt, tlsPort: mqtts }, websocket: { port: ws, tlsPort: wss } },
    metrics: { port: metrics },
    broker: { ...values.broker, port: broker },
  });
}

async function startPod(t, values, objects) {
  const release = await renderOnFreePorts(values);
  const pod = new Pod(t, release, objects);
  const broker = release.broker && (await pod.startBroker());
  const proxy = await pod.startProxy();
  await pod.ready();
  return { pod, broker, proxy };
}

/** Publishes a message through one URL, and asserts that a subscriber on the other receives it. */
async function assertCarries(t, from, to, options) {
  const subscriber = await connectClient(t, to, options);
  await subscriber.subscribeAsync('home/#', { qos: 1 });
  const publisher = await connectClient(t, from, options);
  await publisher.publishAsync('home/door', 'open', { qos: 1 });
  assert.equal((await subscriber.messages.first()).payload, 'open');
}

async function passwordSecret(t, user, password) {
  const path = join(tempFolder(t), 'passwords');
  await succeed('mosquitto_passwd', ['-c', '-b', path, user, password]);
  return { passwords: readFileSync(path) };
}

/** A certificate with its files, and as cert-manager would put it in a Secret. */
function issueSecret(t) {
  const ca = createAuthority(t);
  const own = ca.issue();
  return { ...own, ca, secret: { 'tls.crt': own.cert, 'tls.key': own.key, 'ca.crt': ca.cert } };
}

test('the default pod is ready once its broker is, and carries TCP and WebSocket', PROGRAMS, async (t) => {
  const pod = new Pod(t, await renderOnFreePorts({}));
  const proxy = await pod.startProxy();
  const probes = await Promise.all(['startup', 'liveness', 'readiness'].map((probe) => pod.passes(probe)));
  assert.deepEqual(probes, [true, true, false]);

  await pod.startBroker();
  await pod.ready();
  await assertCarries(t, pod.url('mqtt'), pod.url('ws', '/mqtt'));
  await proxy.logged({ msg: 'broker reachable' });
  const warnings = proxy.lines().filter(({ level }) => level === 'warn');
  assert.deepEqual(
    warnings.map(({ msg }) => msg),
    ['broker unreachable'],
  );
});

test(
  'the broker listens on 127.0.0.1 alone',
  { skip: process.platform !== 'linux', ...PROGRAMS },
  async (t) => {
    const { proxy } = await startPod(t, {});
    const { port } = new URL(proxy.started.listeners[0].target);
    // Linux routes all of 127/8 to itself, so this address stands in for the pod's.
    const socket = connect(port, '127.0.0.2');
    t.after(() => socket.destroy());
    await assert.rejects(once(socket, 'connect'), { code: 'ECONNREFUSED' });
  },
);

test('passwords, the ACL and handlers apply, and a changed Secret needs no restart', PROGRAMS, async (t) => {
  const values = {
    auth: { passwords: { secretName: 'logins' }, acl: { configMapName: 'rules' } },
    handlers: { configMapName: 'code', modules: ['first.mjs', 'second.mjs'] },
  };
  const appending = (text) => `export default { authPublish(_, message) { message.topic += '${text}'; } };`;
  const { pod, proxy } = await startPod(t, values, {
    logins: await passwordSecret(t, 'alice', 'old'),
    rules: { acl: 'user alice\ntopic home/#\n' },
    code: { 'first.mjs': appending('/1'), 'second.mjs': appending('/2') },
  });
  const logIn = (password) =>
    connectClient(t, pod.url('mqtt'), { username: 'alice', password, protocolVersion: 5 });

  await assert.rejects(connectClient(t, pod.url('ws', '/mqtt')), /refused/);
  const alice = await logIn('old');
  await assert.rejects(alice.publishAsync('admin', '', { qos: 1 }), { code: 0x87 });
  await alice.subscribeAsync('home/#');
  await alice.publishAsync('home/door', 'open');
  assert.equal((await alice.messages.first()).topic, 'home/door/1/2');

  pod.update('logins', await passwordSecret(t, 'alice', 'new'));
  await proxy.logged({ msg: 'reloaded' });
  await assert.rejects(logIn('old'), { code: 0x86 });
  assert.ok((await logIn('new')).connected);
});

test('rules apply, inline or from a ConfigMap', PROGRAMS, async (t) => {
  const rules = [{ on: 'publish', topic: 'old/+name', rename: 'new/${name}' }];
  // Helm reads an unquoted `on` as `true`.
  for (const values of [
    { inline: [{ true: 'publish', topic: 'old/+name', rename: 'new/${name}' }] },
    { configMapName: 'own' },
  ]) {
    const { pod } = await startPod(
      t,
      { rules: values },
      { own: { 'rules.yaml': JSON.stringify({ rules }) } },
    );
    const client = await connectClient(t, pod.url('mqtt'));
    await client.subscribeAsync('#');
    await client.publishAsync('old/a', '');
    assert.equal((await client.messages.first()).topic, 'new/a');
  }
});

test('the capture goes to a volume of its own', PROGRAMS, async (t) => {
  const { pod, proxy } = await startPod(t, { capture: { enabled: true } });
  await (await connectClient(t, pod.url('mqtt'))).publishAsync('home/door', 'open', { qos: 1 });
  const folder = proxy.started.capture;
  await poll(() =>
    readdirSync(folder).some((name) => readFileSync(join(folder, name)).includes('home/door')),
  );
});

test('with a client CA, both TLS listeners ask for a certificate', PROGRAMS, async (t) => {
  const { ca, cert, key, secret } = issueSecret(t);
  const values = { tls: { secretName: 'server', clientCaSecretName: 'devices' } };
  const { pod, proxy } = await startPod(t, values, { server: secret, devices: secret });
  assert.deepEqual(Object.keys(proxy.urls), ['mqtts', 'wss']);
  await assertCarries(t, pod.url('mqtts'), pod.url('wss', '/mqtt'), { ca: ca.cert, cert, key });
  await assert.rejects(connectClient(t, pod.url('mqtts'), { ca: ca.cert }));
  await assert.rejects(connectClient(t, pod.url('wss', '/mqtt'), { ca: ca.cert }));
});

test('with persistence, a retained message outlives a stop in the rendered order', PROGRAMS, async (t) => {
  const values = { broker: { persistence: { enabled: true } }, shutdown: { delaySeconds: 0 } };
  const { pod, broker, proxy } = await startPod(t, values);
  const device = await connectClient(t, pod.url('mqtt'));
  await device.publishAsync('home/door', 'open', { qos: 1, retain: true });
  assert.equal((await proxy.stop('SIGTERM')).code, 0);
  await broker.stop('SIGTERM');

  await pod.startBroker();
  await pod.startProxy();
  const subscriber = await connectClient(t, pod.url('mqtt'));
  await subscriber.subscribeAsync('home/#');
  assert.equal((await subscriber.messages.first()).payload, 'open');
});

test('a standalone pod reaches an existing broker over mutual TLS', PROGRAMS, async (t) => {
  const { ca, certFile, keyFile, secret } = issueSecret(t);
  const config = `cafile ${ca.certFile}\ncertfile ${certFile}\nkeyfile ${keyFile}\nrequire_certificate true`;
  const { port } = await startMosquitto(t, config);
  const target = { url: `mqtts://127.0.0.1:${port}`, caSecretName: 'ca', certSecretName: 'own' };
  const { pod } = await startPod(t, { mode: 'standalone', target }, { ca: secret, own: secret });
  await assertCarries(t, pod.url('ws', '/mqtt'), pod.url('mqtt'));
});

test("the docs' Unix socket example carries a message", PROGRAMS, async (t) => {
  const values = parse(examples('values.yaml').find((text) => text.includes('unix://')));
  const { pod, proxy } = await startPod(t, values);
  assert.match(proxy.started.listeners[0].target, /^unix:/);
  await assertCarries(t, pod.url('mqtt'), pod.url('mqtt'));
});
