// Several proxies in front of one broker, while Helm changes them.

import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT } from '../deploy/checkout.js';
import { commandsUnder } from '../deploy/docs.js';
import { eventually, Namespace } from './namespace.js';
import { installOtherBroker } from './other-broker.js';
import { assertNothingLost, keepConnecting, startDevices } from './traffic.js';

/** Made with `git archive --format=tar.gz --prefix=mproxy/ 6db0cba:helm/mproxy`, since a clone may have no history. */
const RELEASED_CHART = join(CHECKOUT, 'test/cluster/chart-6db0cba.tar.gz');

const VALUES = {
  mode: 'standalone',
  replicaCount: 2,
  target: { url: 'mqtt://broker:1883' },
  shutdown: { spreadSeconds: 4 },
};

async function installProxies(t, values, chart) {
  const namespace = await Namespace.create(t);
  await installOtherBroker(namespace);
  await namespace.install(values, chart);
  return namespace;
}

async function assertSeamless(t, namespace, update) {
  const oldPods = (await namespace.pods()).map(({ metadata }) => metadata.name);
  const devices = await startDevices(t, namespace);
  const assertNoneRefused = keepConnecting(t, namespace);
  await update();
  await namespace.rolledOut('deployment/mqtt-mproxy');
  await eventually(
    async () => !(await namespace.pods()).some(({ metadata }) => oldPods.includes(metadata.name)),
  );
  await assertNoneRefused();
  await assertNothingLost(t, devices);
  for (const { name, attempts, reconnects } of devices)
    assert.equal(attempts, reconnects, `${name} was refused`);
}

test("an upgrade from 6db0cba's chart, and then a rolling update, lose nothing and refuse no one", async (t) => {
  const namespace = await installProxies(t, VALUES, RELEASED_CHART);
  await assertSeamless(t, namespace, () => namespace.install(VALUES));
  await assertSeamless(t, namespace, () =>
    namespace.install({ ...VALUES, env: { MPROXY_MAX_CONNECT_RATE: false } }),
  );
});

test('log.clients traces live connections on every replica, and an autoscaler keeps the replicas', async (t) => {
  const namespace = await installProxies(t, VALUES);
  const containers = await namespace.containerIds();
  const replicas = [];
  for (const { metadata, status } of await namespace.pods()) {
    const url = `mqtt://${status.podIP}:1883`;
    const traced = await namespace.connect({ url, clientId: `traced-${metadata.name}` });
    const other = await namespace.connect({ url, clientId: `other-${metadata.name}` });
    replicas.push({ pod: metadata.name, clients: [other, traced] });
  }
  assert.equal(replicas.length, 2);
  const tracedOn = async ({ pod, clients }) => {
    for (const client of clients) await client.publishAsync('home/door', 'open', { qos: 1 });
    const packets = (await namespace.log(pod)).filter(({ msg }) => msg === 'packet');
    return [...new Set(packets.map(({ clientId }) => clientId))];
  };
  for (const replica of replicas) assert.deepEqual(await tracedOn(replica), []);

  await namespace.shell(commandsUnder('Trace a device')[0].replace('thermostat', "'traced-*'"));
  for (const replica of replicas) {
    await eventually(async () => (await tracedOn(replica)).length > 0);
    assert.deepEqual(await tracedOn(replica), [`traced-${replica.pod}`]);
  }

  // The second upgrade is the one that finds the autoscaler in place.
  for (const maxReplicas of [5, 6]) {
    await namespace.install({ ...VALUES, autoscaling: { enabled: true, minReplicas: 1, maxReplicas } });
    assert.equal((await namespace.get('deployment/mqtt-mproxy')).spec.replicas, 2);
  }
  assert.deepEqual(await namespace.containerIds(), containers);
});
