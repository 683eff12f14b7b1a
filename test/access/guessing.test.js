import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { loginThrottle } from '../../lib/handlers/login/throttle.ts';
import { networkOf } from '../../lib/support/address-set.ts';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';

const BEHIND_BALANCER = { PROXY_PROTOCOL: true, TRUSTED_PROXIES: '127.0.0.1' };

async function startGuarded(t, settings) {
  return startProxy(t, {
    TARGET: settings.TARGET ?? (await startAedes(t)).url,
    PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('ann', 'bob')),
    LOGIN_FAILURE_LIMIT: 2,
    ...settings,
  });
}

/** Resolves to the CONNACK's code, or to `closed`. */
async function logIn(t, { port }, address, credentials) {
  const header = address.includes(':')
    ? `PROXY TCP6 ${address} ::1 1 2\r\n`
    : `PROXY TCP4 ${address} 127.0.0.1 1 2\r\n`;
  const socket = rawClient(
    t,
    port,
    Buffer.concat([Buffer.from(header), generate({ cmd: 'connect', clientId: '', ...credentials })]),
  );
  return new Promise((resolve) => {
    socket.once('data', (connack) => resolve(connack[3]));
    socket.ended.then(() => resolve('closed'));
  });
}

const wrong = (username) => ({ username, password: 'wrong' });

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

test('failures are forgotten after a minute', (t) => {
  t.mock.timers.enable({ apis: ['Date'] });
  const { before } = loginThrottle({ limit: 2, banTime: 1000, patience: 1, ignoring: [] });
  const isBanned = [0, 60_000, 1, 1].map((pause) => {
    t.mock.timers.tick(pause);
    const client = { address: '192.0.2.1' };
    const verdict = before.authConnect(client, { username: 'ann' });
    before.denial(client, { action: 'connect', handler: 'login' });
    return verdict !== undefined;
  });
  assert.deepEqual(isBanned, [false, false, false, true]);
});

test('it covers the HTTP front', async (t) => {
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

test('an address has only so many connections, and each that ends frees its place', async (t) => {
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
