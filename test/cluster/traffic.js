// Clients that keep a cluster busy while its pods are replaced.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from './namespace.js';

/** Publishes a message through one client, and asserts that the other receives it. */
export async function assertCarries(publisher, subscriber, topic = 'home/door') {
  const payload = crypto.randomUUID();
  await subscriber.subscribeAsync(topic, { qos: 1 });
  await publisher.publishAsync(topic, payload, { qos: 1 });
  await subscriber.messages.first((message) => message.payload === payload);
}

/** Calls `act` again and again, with a pause that leaves the CPU to the cluster. Returns a function that stops it. */
function repeat(t, pause, act) {
  let isStopped = false;
  t.after(() => (isStopped = true));
  const running = (async () => {
    while (!isStopped) {
      await act();
      await sleep(pause);
    }
  })();
  running.catch(() => {});
  return () => {
    isStopped = true;
    return running;
  };
}

/** A device with a persistent session, which publishes 0, 1, 2… to itself and reconnects as real ones do. */
async function startDevice(t, namespace, { qos, ...options }) {
  const topic = `home/${options.clientId}`;
  const client = await namespace.connect({
    ...options,
    clean: false,
    properties: options.protocolVersion === 5 ? { sessionExpiryInterval: 600 } : undefined,
    reconnectPeriod: 200,
    // The session must keep the subscription.
    resubscribe: false,
  });
  const device = { name: options.clientId, attempts: 0, reconnects: 0 };
  client.on('reconnect', () => device.attempts++).on('connect', () => device.reconnects++);
  await client.subscribeAsync(topic, { qos });

  let sent = 0;
  const send = () => client.publishAsync(topic, `${sent++}`, { qos });
  const stop = repeat(t, 50, send);
  device.assertNothingLost = async () => {
    await eventually(() => client.connected);
    await stop();
    await send();
    await client.messages.first(({ payload }) => payload === `${sent - 1}`);
    await client.endAsync();
    const heard = client.messages.map(({ payload }) => Number(payload));
    const all = Array.from({ length: sent }, (_, number) => number);
    assert.deepEqual(qos === 2 ? heard : [...new Set(heard)], all, device.name);
    return sent;
  };
  return device;
}

/** Starts a device for each mix of TCP or WebSocket, MQTT 3.1.1 or 5, and QoS 1 or 2. */
export async function startDevices(t, namespace, options = {}) {
  const urls = { tcp: `mqtt://${namespace.host()}:1883`, ws: `ws://${namespace.host()}:8080/mqtt` };
  const devices = [];
  for (const [transport, url] of Object.entries(urls)) {
    await (await namespace.connectWhenServed({ ...options, url })).endAsync();
    for (const protocolVersion of [4, 5])
      for (const qos of [1, 2]) {
        const clientId = `${transport}-v${protocolVersion}-qos${qos}-${crypto.randomUUID().slice(0, 8)}`;
        devices.push(await startDevice(t, namespace, { ...options, url, clientId, protocolVersion, qos }));
      }
  }
  return devices;
}

/** Asserts that each device had to reconnect, and got all its messages: at QoS 2, exactly once. */
export async function assertNothingLost(t, devices) {
  let messages = 0;
  for (const device of devices) {
    messages += await device.assertNothingLost();
    assert.ok(device.reconnects > 0, `${device.name} never lost its connection`);
  }
  t.diagnostic(`${messages} messages from ${devices.length} devices, none lost`);
}

/** Opens a new connection ten times a second. Returns a function that stops, and asserts that none was refused. */
export function keepConnecting(t, namespace) {
  const failures = [];
  let count = 0;
  const stop = repeat(t, 100, async () => {
    count++;
    try {
      await (await namespace.connect()).endAsync();
    } catch (error) {
      failures.push(`${new Date().toISOString()} ${error.message}`);
    }
  });
  return async () => {
    await stop();
    assert.deepEqual(failures, []);
    t.diagnostic(`${count} new connections, none refused`);
  };
}
