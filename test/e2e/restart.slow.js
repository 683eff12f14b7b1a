// A new process starts beside the old one, and the devices move over.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { startMosquitto } from '../support/brokers.js';
import { CONNACK, CONNECT, hex } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { freePorts } from '../support/net.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';

const IS_OLD_NODE = parseInt(process.versions.node) < 22;
const SHARING = IS_OLD_NODE || process.platform !== 'linux' ? { skip: 'needs Linux and Node 22.12' } : {};
const SPREAD = 2000;

/** Publishes 0, 1, 2… to itself, each once the last is acknowledged, and reconnects as devices do. */
async function startDevice(t, url, qos, options) {
  const { clientId, protocolVersion } = options;
  const client = await connectClient(t, url, {
    ...options,
    clean: false,
    properties: protocolVersion === 5 ? { sessionExpiryInterval: 60 } : undefined,
    reconnectPeriod: 20,
    will: { topic: `wills/${clientId}`, payload: 'gone', qos: 1 },
  });
  const device = { clientId, qos, attempts: 0, errors: [], connects: new Recording() };
  client.on('reconnect', () => device.attempts++).on('connect', device.connects.add);
  client.on('error', ({ code }) => device.errors.push(code));
  await client.subscribeAsync(`echo/${clientId}`, { qos });

  let [sent, isDone] = [0, false];
  const sending = (async () => {
    while (!isDone) await client.publishAsync(`echo/${clientId}`, `${sent++}`, { qos });
  })();
  device.finish = async () => {
    isDone = true;
    await sending;
    await client.publishAsync(`echo/${clientId}`, `${sent}`, { qos });
    await client.messages.first(({ payload }) => payload === `${sent}`);
    return { count: sent + 1, heard: client.messages.map(({ payload }) => Number(payload)) };
  };
  return device;
}

test(
  'no device is refused, no message is lost, and the broker sees the set pace',
  { ...needs('mosquitto', 'openssl'), ...SHARING },
  async (t) => {
    const broker = await startMosquitto(t);
    const ca = createAuthority(t);
    const [MQTT_PORT, MQTTS_PORT, WS_PORT, WSS_PORT] = await freePorts(4);
    const settings = {
      ...{ TARGET: broker.url, MQTT_PORT, MQTTS_PORT, WS_PORT, WSS_PORT, LOG_LEVEL: 'info' },
      ...{ ...servingTls(ca.issue()), PLAINTEXT: true, REUSE_PORT: true, SHUTDOWN_SPREAD: `${SPREAD}ms` },
    };
    const old = await startProxy(t, settings);
    const watcher = await connectClient(t, broker.url);
    const wills = new Recording();
    watcher.on('message', (topic) => wills.add({ clientId: topic.split('/')[1], at: performance.now() }));
    await watcher.subscribeAsync('wills/+', { qos: 1 });

    const devices = [];
    for (const [scheme, url] of Object.entries(old.urls))
      for (const protocolVersion of [4, 5])
        for (const qos of [1, 2]) {
          const clientId = `${scheme}-${protocolVersion}-${qos}`;
          devices.push(await startDevice(t, url, qos, { clientId, protocolVersion, ca: ca.cert }));
        }

    const fresh = await startProxy(t, settings);
    const signalledAt = performance.now();
    assert.equal((await old.stop('SIGTERM')).code, 0);

    for (const device of devices) {
      await device.connects.first();
      await fresh.logged({ clientId: device.clientId });
      const { count, heard } = await device.finish();
      const all = Array.from({ length: count }, (_, number) => number);
      assert.deepEqual(device.qos === 2 ? heard : [...new Set(heard)], all, device.clientId);
      assert.equal(device.attempts, 1, `${device.clientId}: ${device.errors}`);
    }
    // Each device's will is published once, as on any shutdown. A busy machine can make a will late, but never early.
    assert.deepEqual(
      (await wills.atLeast(devices.length)).map(({ clientId }) => clientId).sort(),
      devices.map(({ clientId }) => clientId).sort(),
    );
    for (const [index, { at }] of wills.entries())
      assert.ok(at - signalledAt >= ((index + 1) * SPREAD) / devices.length, `will ${index} came early`);
  },
);

test("a shutdown spread serves connections in the kernel's queue, and ends with the last client", async (t) => {
  const { url } = await startSilentBroker(t);
  const proxy = await startProxy(t, { TARGET: url, SHUTDOWN_SPREAD: '60m', SHUTDOWN_TIMEOUT: '61m' });
  proxy.process.kill('SIGSTOP');
  const clients = Array.from({ length: 10 }, () => rawClient(t, proxy.port, CONNECT[4]));
  await Promise.all(clients.map((client) => once(client, 'connect')));
  proxy.process.kill('SIGTERM');
  proxy.process.kill('SIGCONT');
  for (const client of clients) assert.deepEqual((await client.packets.first()).bytes, hex(CONNACK[4]));
  for (const client of clients) client.destroy();
  assert.equal((await proxy.ended()).code, 0);
});

test('a TLS handshake may finish during a shutdown spread', needs('openssl'), async (t) => {
  const ca = createAuthority(t);
  const settings = { ...servingTls(ca.issue()), SHUTDOWN_SPREAD: '60m', SHUTDOWN_TIMEOUT: '61m' };
  const proxy = await startProxy(t, { ...settings, TARGET: (await startSilentBroker(t)).url });
  const socket = rawClient(t, proxy.port);
  await once(socket, 'connect');
  proxy.process.kill('SIGTERM');
  await proxy.logged({ msg: 'stopping' });
  await poll(() =>
    once(rawClient(t, proxy.port), 'connect').then(
      () => false,
      () => true,
    ),
  );

  const secured = connectTls({ socket, ca: ca.cert, servername: 'localhost' });
  secured.write(hex(CONNECT[4]));
  assert.deepEqual(await once(secured, 'data'), [hex(CONNACK[4])]);
  secured.destroy();
});

test('the shutdown spread must fit into the timeout', async () => {
  const { code, stderr } = await runCommand([], { SHUTDOWN_DELAY: '4s', SHUTDOWN_SPREAD: '6s' });
  assert.notEqual(code, 0);
  assert.match(stderr, /MPROXY_SHUTDOWN_TIMEOUT must be longer than MPROXY_SHUTDOWN_SPREAD and/);
});

test('only client ports are shared, and only if both processes enable sharing', SHARING, async (t) => {
  const [METRICS_PORT, INSPECTOR_PORT] = await freePorts(2);
  const MQTT_SOCKET = join(tempFolder(t), 'socket');
  const common = { TARGET: (await startSilentBroker(t)).url, REUSE_PORT: true };
  await startProxy(t, { ...common, METRICS_PORT, INSPECTOR_PORT, MQTT_SOCKET });
  const selfish = await startProxy(t, { ...common, REUSE_PORT: false });
  for (const [settings, reason] of [
    [{ METRICS_PORT }, /MPROXY_METRICS_PORT: .* in use; .* give each process its own/],
    [{ INSPECTOR_PORT }, /MPROXY_INSPECTOR_PORT: .* in use; .* give each process its own/],
    [{ MQTT_SOCKET }, /unix:.* the address is in use$/m],
    [{ MQTT_PORT: selfish.port }, /in use, by a process that does not share it/],
  ]) {
    const { code, stderr } = await runCommand([], { ...common, ...settings });
    assert.notEqual(code, 0);
    assert.match(stderr, reason);
  }
});

test(
  'a Node that cannot share ports says so, at a start and in a check',
  { skip: !IS_OLD_NODE && 'needs Node 20' },
  async () => {
    for (const args of [[], ['check']]) {
      const { code, stdout, stderr } = await runCommand(args, { REUSE_PORT: true });
      assert.notEqual(code, 0);
      assert.match(stdout + stderr, /MPROXY_REUSE_PORT needs Node 22\.12/);
    }
  },
);
