// Each story is told twice, to Mosquitto with the same files and through the proxy, and must end the same way.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { as, passwordsOf } from '../support/passwords.js';
import { needs } from '../support/programs.js';

const V5 = { protocolVersion: 5 };
const topicsOf = ({ messages }) => messages.map(({ topic }) => topic);

/** `story(t, server)` gets `url` and `reload(acl)`. With `prefix`, the proxy's broker is shared. */
function bothWays(name, { acl, passwords, prefix }, story) {
  const filesFor = (t) => ({
    ACL_FILE: acl && tempFile(t, 'acl', acl),
    PASSWORD_FILE: passwords && tempFile(t, 'p', passwords),
  });
  const reloader =
    (path, { process }, done) =>
    async (content) => {
      writeFileSync(path, content);
      process.kill('SIGHUP');
      await done();
    };
  test(`${name} (direct)`, needs('mosquitto'), async (t) => {
    const files = filesFor(t);
    const lines = Object.entries(files).map(([key, path]) => (path ? `${key.toLowerCase()} ${path}` : ''));
    const broker = await startMosquitto(t, lines.join('\n'));
    await story(t, {
      url: broker.url,
      reload: reloader(files.ACL_FILE, broker, () => broker.printed(/Reloading config/)),
    });
  });
  test(`${name} (through the proxy)`, needs('mosquitto'), async (t) => {
    const files = filesFor(t);
    const { url } = await startMosquitto(t);
    const proxy = await startProxy(t, { ...files, TARGET: url, TOPIC_PREFIX: prefix, INSPECTOR_PORT: 0 });
    await story(t, {
      url: proxy.url,
      proxy,
      reload: reloader(files.ACL_FILE, proxy, () => proxy.logged({ msg: 'reloaded' })),
    });
  });
}

bothWays(
  '%c is the id that the broker assigned',
  { acl: 'pattern d/%c/#\npattern will' },
  async (t, { url, proxy }) => {
    const client = await connectClient(t, url, { ...V5, clientId: '', will: { topic: 'will', payload: '' } });
    const id = client.connackPacket.properties.assignedClientIdentifier;
    await client.subscribeAsync(`d/${id}/#`);
    await client.publishAsync(`d/${id}/t`, '', { qos: 1 });
    assert.equal((await client.messages.first()).topic, `d/${id}/t`);
    if (!proxy) return;
    await proxy.logged({ msg: 'connected', clientId: id });
    await proxy.logged({ type: 'publish', clientId: id });
    const { packets } = await (await fetch(`${proxy.started.inspector}api/packets?client=${id}`)).json();
    assert.equal(packets[0].type, 'connect');
  },
);

bothWays('an empty user name is no user name', { acl: 'topic t\nuser a\ntopic u' }, async (t, { url }) => {
  const client = await connectClient(t, url, { username: '' });
  await client.subscribeAsync('t');
  await client.publishAsync('t', '');
  assert.equal((await client.messages.first()).topic, 't');
});

bothWays(
  'a will that a reload denies does not fire',
  { acl: 'topic door/#\ntopic other' },
  async (t, { url, reload }) => {
    const watcher = await connectClient(t, url);
    await watcher.subscribeAsync(['door/#', 'other']);
    const devices = [];
    for (const topic of ['door/open', 'door/shut', 'other'])
      for (const protocolVersion of [4, 5])
        devices.push(await connectClient(t, url, { protocolVersion, will: { topic, payload: '' } }));
    await reload('topic read door/#\ntopic write door/shut\ntopic other');
    for (const device of devices) device.stream.destroy();
    await watcher.messages.atLeast(4);
    await watcher.publishAsync('other', 'last');
    await watcher.messages.first(({ payload }) => payload === 'last');
    assert.deepEqual(topicsOf(watcher).sort(), ['door/shut', 'door/shut', 'other', 'other', 'other']);
  },
);

const ARGON = 'bob:$argon2id$v=19$m=65536,t=2,p=1$c2FsdHNhbHQ$aGFzaGhhc2hoYXNo\n';
const BCRYPT = `eve:$2b$10$${'a'.repeat(53)}\n`;
bothWays(
  'a hash of another kind shuts out only its user',
  { passwords: ARGON + passwordsOf('alice') + BCRYPT },
  async (t, { url, proxy }) => {
    await connectClient(t, url, as('alice'));
    for (const user of ['bob', 'eve'])
      await assert.rejects(connectClient(t, url, as(user)), /Connection refused/);
    await proxy?.logged({ level: 'warn', msg: /p:1: this user cannot log in.*Argon2/ });
    await proxy?.logged({ level: 'warn', msg: /p:3: .*bcrypt/ });
  },
);

bothWays(
  "a message that just fits a tenant's limit arrives",
  { prefix: 'tenants/ann/' },
  async (t, { url }) => {
    const small = await connectClient(t, url, { ...V5, properties: { maximumPacketSize: 100 } });
    await small.subscribeAsync('t', { qos: 1 });
    const sender = await connectClient(t, url, V5);
    // Beside its payload, the packet has 12 bytes. Mosquitto 2.0 leaves the first byte out of its count.
    for (const size of [83, 90, 87, 1])
      await sender.publishAsync('t', 'x'.repeat(size), { qos: 1, properties: { responseTopic: 'r' } });
    await small.messages.first(({ payload }) => payload === 'x');
    assert.deepEqual(
      small.messages.map(({ payload }) => payload.length),
      [83, 87, 1],
    );
  },
);

bothWays("a tenant's wildcards do not match its $ topics", { prefix: 'tenants/ann/' }, async (t, { url }) => {
  const [wild, exact] = [await connectClient(t, url, V5), await connectClient(t, url)];
  await exact.publishAsync('$private/kept', 'x', { qos: 1, retain: true });
  await wild.subscribeAsync(['#', '+/x']);
  await exact.subscribeAsync(['$private/#', 'last']);
  for (const topic of ['$private/x', 'last']) await exact.publishAsync(topic, '', { qos: 1 });
  for (const { messages } of [wild, exact]) await messages.first(({ topic }) => topic === 'last');
  assert.deepEqual([topicsOf(wild), topicsOf(exact)], [['last'], ['$private/kept', '$private/x', 'last']]);
});
