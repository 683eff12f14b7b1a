// The chart with its own broker: the guide's install, and changes that need no restart.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { commandsUnder } from '../deploy/docs.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { as, passwordLine, passwordsOf } from '../support/passwords.js';
import { eventually, Namespace } from './namespace.js';
import { assertCarries } from './traffic.js';

const NOT_AUTHORIZED = { code: 0x87 };

test("the guide's install works as typed, under the restricted standard", async (t) => {
  const namespace = await Namespace.create(t);
  const [install, publish] = commandsUnder('An authenticated broker');
  await namespace.shell(install, { input: 'alice-secret\n' });

  const alice = await namespace.connectWhenServed(as('alice'));
  const url = `ws://${namespace.host()}:8080/mqtt`;
  await assertCarries(await namespace.connect(as('alice', { url })), alice);
  await assert.rejects(namespace.connect(), /refused/);
  await assert.rejects(alice.publishAsync('admin', '', { qos: 1 }), NOT_AUTHORIZED);

  const [{ status }] = await namespace.pods();
  await assert.rejects(connectClient(t, `mqtt://${status.podIP}:1884`), { code: 'ECONNREFUSED' });

  const forward = namespace.start('kubectl', 'port-forward', 'statefulset/mqtt-mproxy', '1884:1883');
  await forward.printed(/Forwarding from/);
  await namespace.shell(publish, { env: { PASSWORD: 'alice-secret' } });
  await alice.messages.first(({ payload }) => payload === 'open');

  const unconfined = await namespace.attempt('kubectl', 'run', 'root', '--image=localhost/pause:1');
  assert.match(unconfined.stderr, /violates PodSecurity "restricted/);
});

test('changed passwords, ACLs, rules and certificates apply with no restart', async (t) => {
  const namespace = await Namespace.create(t);
  const ca = createAuthority(t);
  const renewCertificate = (name) => {
    const { cert, key } = ca.issue(`/CN=${name}`, `DNS:${namespace.host()}`);
    return namespace.secret('server', { 'tls.crt': cert, 'tls.key': key, 'ca.crt': ca.cert });
  };
  const valuesWith = (rename) => ({
    tls: { secretName: 'server', clientCaSecretName: 'server' },
    auth: { passwords: { secretName: 'logins' }, acl: { configMapName: 'acl' } },
    // Helm reads an unquoted `on` as `true`.
    rules: { inline: [{ true: 'publish', topic: 'home/old', rename }] },
  });
  await renewCertificate('first');
  await namespace.secret('logins', { passwords: passwordsOf('alice', 'bob') });
  await namespace.configMap('acl', { acl: 'user alice\ntopic home/#\n' });
  await namespace.install(valuesWith('home/first'));

  const { cert, key } = ca.issue('/CN=device');
  const tls = { url: `mqtts://${namespace.host()}:8883`, ca: ca.cert, cert, key };
  const wss = `wss://${namespace.host()}:8081/mqtt`;
  const alice = await namespace.connectWhenServed(as('alice', tls));
  const bob = await namespace.connect(as('bob', { ...tls, url: wss }));
  for (const url of [tls.url, wss])
    await assert.rejects(namespace.connect(as('alice', { url, ca: ca.cert })));
  await alice.subscribeAsync('home/#');
  const renamed = async () => {
    const payload = crypto.randomUUID();
    await alice.publishAsync('home/old', payload);
    return (await alice.messages.first((message) => message.payload === payload)).topic;
  };
  assert.equal(await renamed(), 'home/first');
  assert.equal(alice.stream.getPeerCertificate().subject.CN, 'first');
  await assert.rejects(alice.publishAsync('garden/gate', '', { qos: 1 }), NOT_AUTHORIZED);
  const containers = await namespace.containerIds();

  await renewCertificate('second');
  await namespace.secret('logins', { passwords: passwordsOf('alice') + passwordLine('bob', 'new') });
  await namespace.configMap('acl', { acl: 'user alice\ntopic home/#\ntopic garden/#\n' });
  await namespace.install(valuesWith('home/second'));

  await namespace.connectWhenServed({ ...tls, username: 'bob', password: 'new' });
  await assert.rejects(namespace.connect(as('bob', tls)), { code: 0x86 });
  await eventually(() => !bob.connected);
  await eventually(() => alice.publishAsync('garden/gate', '', { qos: 1 }));
  await eventually(async () => (await renamed()) === 'home/second');
  await eventually(async () => {
    const { stream } = await namespace.connect(as('alice', tls));
    return stream.getPeerCertificate().subject.CN === 'second';
  });
  assert.ok(alice.connected);
  assert.deepEqual(await namespace.containerIds(), containers);
});
