import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { test } from 'node:test';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex, packet, string } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { JWT_SECRET, renewingClient, tokenWith } from '../support/renewing-client.js';
import { startHere } from '../support/service.js';

const pick = (line, ...names) => names.map((name) => line[name]);

async function startAtInfo(t, settings) {
  return startHere(t, { TARGET: (await startAedes(t)).url, LOG_LEVEL: 'info', ...settings });
}

test('info says who logged in and how, what they subscribed to and what was denied, but no claims', async (t) => {
  const ACL_FILE = tempFile(t, 'acl', 'user alice\ntopic home/#');
  const proxy = await startAtInfo(t, { JWT_SECRET, ACL_FILE, TOPIC_PREFIX: 't1/' });
  const password = await tokenWith({ sub: 'alice', roles: ['operator'], email: 'PRIVATE' });
  const client = await connectClient(t, proxy.url, { username: 'alice', password });
  await client.subscribeAsync(['home/a', '$share/g/home/b', 'work'], { qos: 1 }).catch(() => {});
  await client.endAsync();

  const login = ['alice', 'jwt', ['operator']];
  for (const msg of ['connected', 'denied'])
    assert.deepEqual(pick(await proxy.logged({ msg }), 'username', 'authMethod', 'roles'), login);
  assert.deepEqual(pick(await proxy.logged({ msg: 'subscribed' }), 'username', 'filters', 'filterQos'), [
    'alice',
    ['t1/home/a', '$share/g/t1/home/b'],
    [1, 1],
  ]);
  assert.equal((await proxy.logged({ msg: 'closed' })).denials, 1);
  assert.ok(!proxy.stdout.includes('PRIVATE') && !proxy.stdout.includes(password));
});

test("a login by certificate has the certificate's serial number", async (t) => {
  const authority = createAuthority(t);
  const { cert, key } = authority.issue();
  const proxy = await startAtInfo(t, {
    ...servingTls(authority.issue()),
    CA_CERTS: tempFile(t, 'ca.pem', authority.cert),
    CERT_IDENTITY: 'cn',
  });
  await connectClient(t, proxy.urls.mqtts, { ca: authority.cert, cert, key });
  assert.deepEqual(pick(await proxy.logged({ msg: 'connected' }), 'authMethod', 'certificateSerial'), [
    'certificate',
    new X509Certificate(cert).serialNumber,
  ]);
});

test('a close has the duration, and the messages and bytes of each direction', async (t) => {
  const broker = await startSilentBroker(t);
  const proxy = await startHere(t, { TARGET: broker.url, LOG_LEVEL: 'info' });
  const small = packet(0x30, string('t'));
  const sent = Buffer.concat([hex(CONNECT[4]), small, packet(0x30, string('t'), Buffer.alloc(100_000))]);
  const startedAt = performance.now();
  const client = rawClient(t, proxy.port, sent);
  const atBroker = await broker.sockets.first();
  await atBroker.packets.atLeast(3);
  atBroker.write(small);
  await client.packets.atLeast(2);
  client.end();
  const closed = await proxy.logged({ msg: 'closed' });
  assert.deepEqual(
    pick(closed, 'uplinkMessages', 'uplinkBytes', 'downlinkMessages', 'downlinkBytes', 'denials'),
    [2, sent.length, 1, 4 + small.length, 0],
  );
  assert.ok(closed.durationMs > 0 && closed.durationMs <= performance.now() - startedAt + 1);
});

test('a flood of subscriptions, and a long list of roles, take bounded room', async (t) => {
  const proxy = await startAtInfo(t, { JWT_SECRET });
  const roles = Array.from({ length: 1000 }, (_, number) => `role-${number}`);
  const password = await tokenWith({ sub: 'alice', roles });
  const client = await connectClient(t, proxy.url, { username: 'alice', password });
  await Promise.all(Array.from({ length: 150 }, (_, number) => client.subscribeAsync(`t/${number}`)));
  await client.endAsync();
  assert.equal((await proxy.logged({ msg: 'closed' })).suppressedSubscriptions, 50);
  assert.equal(proxy.lines().filter(({ msg }) => msg === 'subscribed').length, 100);
  const connected = await proxy.logged({ msg: 'connected' });
  assert.deepEqual([connected.roles.length, connected.truncated], [100, true]);
});

test('a renewed login is logged with its new roles, a bounded number of times', async (t) => {
  const TARGET = (await startSilentBroker(t)).url;
  const proxy = await startHere(t, { TARGET, JWT_SECRET, JWT_AUTH_METHODS: 'JWT' });
  (await renewingClient(t, proxy.port, ['before'], ...Array(12).fill(['after']))).end();
  assert.equal((await proxy.logged({ msg: 'closed' })).suppressedRenewals, 2);
  const renewed = await proxy.logged({ msg: 'login renewed' });
  assert.deepEqual(pick(renewed, 'username', 'authMethod', 'roles'), ['alice', 'jwt', ['after']]);
  assert.doesNotMatch(proxy.stdout, /eyJ/);
});

async function packetLinesOf(t, settings) {
  const proxy = await startHere(t, { TARGET: (await startSilentBroker(t)).url, ...settings });
  const token = await tokenWith({ sub: 'SECRET' });
  const client = await connectClient(t, proxy.url, {
    protocolVersion: 5,
    username: `dev ${token}`,
    properties: {
      authenticationMethod: 'plain',
      authenticationData: Buffer.from('SECRET'),
      userProperties: { any: 'SECRET' },
    },
  });
  const userProperties = { site: ['a', 'b'], 'X-Api-Key': 'SECRET', note: token };
  client.publish('t', '', {
    properties: { responseTopic: 'reply', correlationData: Buffer.of(255, 1), userProperties },
  });
  client.publish('plain', '');
  client.end(false, { properties: { reasonString: 'bye' } });
  await proxy.logged({ msg: 'closed' });
  assert.ok(!proxy.stdout.includes('SECRET') && !proxy.stdout.includes(token.split('.')[2]));
  return proxy.lines().filter(({ msg }) => msg === 'packet');
}

test('packet lines have the user name and the properties, without secrets', async (t) => {
  const lines = await packetLinesOf(t);
  assert.deepEqual(new Set(lines.map(({ username }) => username)), new Set(['dev ********']));
  assert.deepEqual(
    lines.map(({ properties }) => properties),
    [
      { authenticationMethod: 'plain', authenticationData: '********', userProperties: ['any=********'] },
      undefined,
      {
        responseTopic: 'reply',
        correlationData: '0xff01',
        userProperties: ['site=a', 'site=b', 'X-Api-Key=********', 'note=********'],
      },
      undefined,
      { reasonString: 'bye' },
    ],
  );
});

test('hiding payloads also hides correlation data and the values of user properties', async (t) => {
  const { properties } = (await packetLinesOf(t, { LOG_PAYLOAD_BYTES: 0 }))[2];
  assert.deepEqual([properties.correlationData, properties.userProperties[0]], ['********', 'site=********']);
});
