// Tests how an application copes with a lost message, a late one and a lost connection.
//
//   node --test docs/examples/faults.test.js

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { faults } from 'mproxy';
import { startTestProxy } from './test-proxy.js';

/** The code under test. It repeats a command until the lamp reports its state, or gives up. */
async function switchOn(client, { attempts, timeout }) {
  await client.subscribeAsync('lamp/state');
  const answer = new Promise((resolve) => client.once('message', (_topic, payload) => resolve(payload)));
  for (let attempt = 1; attempt <= attempts; attempt++) {
    client.publish('lamp/set', 'on', { qos: 1 });
    const state = await Promise.race([answer, sleep(timeout, undefined, { ref: false })]);
    if (state) return state.toString();
  }
  throw new Error('the lamp does not answer');
}

async function setUp(t) {
  const network = faults();
  const connect = await startTestProxy(t, [network]);
  const lamp = await connect({ clientId: 'lamp' });
  lamp.on('message', (_topic, payload) => lamp.publish('lamp/state', payload));
  await lamp.subscribeAsync('lamp/set');
  const app = await connect({ clientId: 'app', clean: false, reconnectPeriod: 50 });
  return { network, app };
}

test('repeats a command that was lost', async (t) => {
  const { network, app } = await setUp(t);
  network.add({ action: 'drop', client: 'lamp', topic: 'lamp/set', times: 1 });

  assert.equal(await switchOn(app, { attempts: 20, timeout: 200 }), 'on');
  assert.deepEqual(network.list(), [], 'the fault has acted, and is used up');
});

test('gives up when the answer is late', { timeout: 10_000 }, async (t) => {
  const { network, app } = await setUp(t);
  const delay = network.add({ action: 'delay', client: 'app', topic: 'lamp/state', ms: 60_000 });

  await assert.rejects(switchOn(app, { attempts: 1, timeout: 200 }), /does not answer/);

  // Removing the fault releases the answer at once.
  network.remove(delay.id);
  await once(app, 'message');
});

test('completes a command although the connection is lost', async (t) => {
  const { network, app } = await setUp(t);
  network.add({ action: 'cut', client: 'app', topic: 'lamp/set', times: 1 });
  // The cut resets the connection, which MQTT.js reports as an error.
  app.on('error', () => {});

  // MQTT.js reconnects, and sends the unacknowledged command again.
  assert.equal(await switchOn(app, { attempts: 1, timeout: 5000 }), 'on');
  assert.deepEqual(network.list(), []);
});
