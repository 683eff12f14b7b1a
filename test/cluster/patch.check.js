// The proxy joins a broker that another chart installed.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { commandsUnder, examples } from '../deploy/docs.js';
import { as, passwordsOf } from '../support/passwords.js';
import { eventually, Namespace } from './namespace.js';
import { installOtherBroker } from './other-broker.js';
import { assertCarries, assertNothingLost, startDevices } from './traffic.js';

const [ADD] = commandsUnder('I have a broker');
const [REMOVE] = commandsUnder('Remove it');

async function prepare(namespace, kind) {
  const [values] = examples('mproxy.yaml');
  namespace.write(
    'mproxy.yaml',
    values.replace('registry.example.com', 'localhost').replace('kind: StatefulSet', `kind: ${kind}`),
  );
  await namespace.secret('mqtt-passwords', { passwords: passwordsOf('alice') });
}

async function assertProxied(namespace) {
  const direct = await namespace.connectWhenServed({ url: `mqtt://${namespace.host('broker')}:1883` });
  await assertCarries(await namespace.connectWhenServed(as('alice')), direct);
  // The broker would let this client in, so the Service must lead to the proxy.
  await assert.rejects(namespace.connect(), /refused/);
}

async function assertRemoved(namespace, workload, original) {
  await namespace.shell(REMOVE);
  assert.deepEqual((await namespace.get(workload)).spec, original);
  await namespace.rolledOut(workload);
  await eventually(async () => {
    const { items } = await namespace.get('services,configmaps', '--selector=app.kubernetes.io/name=mproxy');
    return items.length === 0;
  });
  const direct = await namespace.connectWhenServed({ url: `mqtt://${namespace.host('broker')}:1883` });
  await assertCarries(direct, direct);
}

test("the patch joins a StatefulSet, survives its chart's upgrades, and is removed cleanly", async (t) => {
  const namespace = await Namespace.create(t);
  const workload = 'statefulset/broker';
  await namespace.persistentVolume();
  await namespace.apply({
    apiVersion: 'v1',
    kind: 'PersistentVolumeClaim',
    metadata: { name: 'data' },
    spec: {
      storageClassName: namespace.name,
      accessModes: ['ReadWriteOnce'],
      resources: { requests: { storage: '1Gi' } },
    },
  });
  await installOtherBroker(namespace, { claimName: 'data' });
  const original = (await namespace.get(workload)).spec;
  await prepare(namespace, 'StatefulSet');

  const asRelease = await namespace.attempt('helm', 'install', 'mqtt', 'helm/mproxy', '--values=mproxy.yaml');
  assert.match(asRelease.stderr, /mode=patch cannot be installed as a release/);

  const misspelled = await namespace.attempt('bash', '-c', ADD.replace('|', '--set patch.name=borker |'));
  assert.match(misspelled.stderr, /spec\.selector: Required value/);

  await namespace.shell(ADD);
  await namespace.rolledOut(workload);
  await assertProxied(namespace);
  const { containers } = (await namespace.get(workload)).spec.template.spec;
  assert.deepEqual(
    containers.map(({ name }) => name),
    ['broker', 'mproxy'],
  );

  // This broker has no preStop hook, so it stops before the proxy does. Helm 4 applies on the server, and Helm 3 did not.
  const devices = await startDevices(t, namespace, as('alice'));
  for (const [revision, serverSide] of [
    [2, true],
    [1, false],
  ]) {
    await installOtherBroker(namespace, { claimName: 'data', revision }, `--server-side=${serverSide}`);
    await namespace.rolledOut(workload);
    await assertProxied(namespace);
  }
  await assertNothingLost(t, devices);
  await assertRemoved(namespace, workload, original);
});

test('a workload keeps the fields that a plain `kubectl apply` gave it', async (t) => {
  const namespace = await Namespace.create(t);
  const create = 'kubectl create deployment broker --image=localhost/pause:1 --replicas=0';
  const applyWith = (variables) =>
    namespace.shell(
      `${create} --dry-run=client -o yaml | kubectl set env --local -f - ${variables} -o yaml | kubectl apply -f -`,
    );
  const assertHas = async (containerNames, variables) => {
    const { containers } = (await namespace.get('deployment/broker')).spec.template.spec;
    assert.deepEqual(
      containers.map(({ name }) => name),
      containerNames,
    );
    assert.deepEqual(
      containers[0].env?.map(({ name }) => name),
      variables,
    );
  };
  await namespace.shell(create);
  await applyWith('A=1');
  await prepare(namespace, 'Deployment');

  const unforced = await namespace.attempt('bash', '-c', ADD.replace('--force-conflicts', ''));
  assert.match(unforced.stderr, /conflict .*last-applied-configuration/);
  await assertHas(['pause'], ['A']);
  await namespace.shell(ADD);
  await assertHas(['pause', 'mproxy'], ['A']);
  await applyWith('A=1 B=2');
  await assertHas(['pause', 'mproxy'], ['A', 'B']);
  await namespace.shell(REMOVE);
  await assertHas(['pause'], ['A', 'B']);
});

for (const kind of ['Deployment', 'DaemonSet']) {
  test(`the patch joins a ${kind}, and is removed cleanly`, async (t) => {
    const namespace = await Namespace.create(t);
    const workload = `${kind}/broker`;
    await installOtherBroker(namespace, { kind });
    const original = (await namespace.get(workload)).spec;
    await prepare(namespace, kind);
    await namespace.shell(ADD);
    await namespace.rolledOut(workload);
    await assertProxied(namespace);
    await assertRemoved(namespace, workload, original);
  });
}
