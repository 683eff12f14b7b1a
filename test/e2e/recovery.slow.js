// Real clients must reconnect by themselves after each temporary fault and get their next message, as they do without a
// proxy.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startMosquitto } from '../support/brokers.js';
import { CONNECT } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePorts } from '../support/net.js';
import { poll } from '../support/polling.js';
import { rawClient } from '../support/raw.js';
import { startWebhook } from '../support/webhook.js';
import { CLIENT_IDS, NEEDS_CLIENTS, startRealClients } from './real-clients.js';

/** A bridge waits up to 30 s between tries. */
const PATIENCE = 120_000;

const FAILS_ONCE = `const failed = new Set();
const once = (key) => { if (failed.size < failed.add(key).size) throw new Error('down'); };
export default { authDeliver: ({ id }, { payload }) => { if (String(payload) === 'trip') once(id); } };`;

/** A broker, a proxy unless `settings` is undefined, and the clients. */
async function setUp(t, settings) {
  const [brokerPort, brokerWs, tcp, ws] = await freePorts(4);
  const config = settings ? '' : `listener ${brokerWs} 127.0.0.1\nprotocol websockets`;
  const rig = {
    startBroker: async () => (rig.broker = await startMosquitto(t, config, brokerPort)),
    startProxy: async () =>
      (rig.proxy = await startProxy(t, {
        TARGET: rig.broker.url,
        MQTT_PORT: tcp,
        WS_PORT: ws,
        LOG_LEVEL: 'info',
        ...settings,
      })),
    async startClients() {
      rig.missing = await startRealClients(t, settings ? { tcp, ws } : { tcp: brokerPort, ws: brokerWs });
    },
    /** Publishes repeatedly, because there is no event for when a client has subscribed. */
    async allReceive(payload) {
      const publisher = await connectClient(t, rig.broker.url);
      const isHeard = async () => (
        await publisher.publishAsync('news', payload, { qos: 1 }),
        rig.missing(payload).length === 0
      );
      await poll(isHeard, PATIENCE).catch((error) =>
        assert.fail(`${rig.missing(payload)} never received it: ${error}`),
      );
    },
    allAreClosedWith(code) {
      const isClosed = (id) => rig.proxy.lines().some((line) => line.clientId === id && line.code === code);
      return rig.proxy.until(() => CLIENT_IDS.every(isClosed), PATIENCE);
    },
  };
  await rig.startBroker();
  if (settings) await rig.startProxy();
  return rig;
}

async function connected(t, settings) {
  const rig = await setUp(t, settings);
  await rig.startClients();
  await rig.allReceive('before');
  return rig;
}

const proxyRestart = (signal) => async (t) => {
  const rig = await connected(t, {});
  await rig.proxy.stop(signal);
  await rig.startProxy();
  return rig;
};

const FAULTS = {
  async 'the control: a broker restart with no proxy'(t) {
    const rig = await connected(t, undefined);
    await rig.broker.stop('SIGTERM');
    await rig.startBroker();
    return rig;
  },
  async 'a broker restart'(t) {
    const rig = await connected(t, {});
    await rig.broker.stop('SIGTERM');
    await rig.allAreClosedWith('broker-unavailable');
    await rig.startBroker();
    return rig;
  },
  'a proxy restart by SIGTERM': proxyRestart('SIGTERM'),
  'a proxy restart by SIGKILL': proxyRestart('SIGKILL'),
  async 'a webhook outage'(t) {
    const hook = await startWebhook(t, () => 204);
    const rig = await connected(t, { AUTH_URL: hook.url });
    hook.answer = () => 503;
    await rig.broker.stop('SIGTERM');
    await rig.startBroker();
    await rig.allAreClosedWith('hook-failed');
    hook.answer = () => 204;
    return rig;
  },
  async 'a gate that fails once'(t) {
    const rig = await connected(t, { HANDLERS: tempFile(t, 'once.mjs', FAILS_ONCE) });
    await (await connectClient(t, rig.broker.url)).publishAsync('news', 'trip', { qos: 1 });
    await rig.allAreClosedWith('hook-failed');
    return rig;
  },
  async 'a full proxy'(t) {
    const rig = await setUp(t, { MAX_CONNECTIONS: CLIENT_IDS.length });
    const noId = CONNECT[4].replace('0d', '0c').replace("00 01 'd'", '00 00');
    const others = CLIENT_IDS.map(() => rawClient(t, rig.proxy.port, noId));
    await Promise.all(others.map(({ packets }) => packets.first()));
    await rig.startClients();
    await rig.allAreClosedWith('too-many-connections');
    for (const other of others) other.destroy();
    return rig;
  },
};

// The cases run concurrently, because most of their time is spent in the clients' reconnect delays.
test('real clients recover from', { ...NEEDS_CLIENTS, concurrency: true }, async (outer) => {
  await Promise.all(
    Object.entries(FAULTS).map(([name, injectFault]) =>
      outer.test(name, async (t) => (await injectFault(t)).allReceive('after')),
    ),
  );
});
