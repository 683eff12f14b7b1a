// The optional parts of the chart's own pod, and the proxy in a parent chart's pod.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parse } from 'yaml';
import { examples } from '../deploy/docs.js';
import { CHART, parentChart } from '../deploy/helm.js';
import { VARIANTS } from '../deploy/variants.js';
import { as, passwordsOf } from '../support/passwords.js';
import { BROKER_IMAGE } from './images.js';
import { CONFINED, eventually, Namespace } from './namespace.js';
import { assertCarries, assertNothingLost, startDevices } from './traffic.js';

const appending = (text) => `export default {
  authPublish(_: unknown, message: { topic: string }): void { message.topic += '${text}'; },
};`;

test('two processes share the Service, with handlers, a Unix socket, the inspector and a capture', async (t) => {
  const namespace = await Namespace.create(t);
  await namespace.configMap('code', { 'first.ts': appending('/1'), 'second.ts': appending('/2') });
  await namespace.install({
    ...parse(examples('values.yaml').find((text) => text.includes('unix://'))),
    processes: 2,
    handlers: { configMapName: 'code', modules: ['first.ts', 'second.ts'] },
    inspector: { enabled: true },
    capture: { enabled: true },
  });
  const exec = ['exec', 'statefulset/mqtt-mproxy', '--', 'mproxy', 'tail'];
  const tail = namespace.start(
    'kubectl',
    ...exec,
    '--url=http://127.0.0.1:9465',
    '--url=http://127.0.0.1:9467',
  );
  await tail.printed(/following/);
  const subscriber = await namespace.connectWhenServed();
  await subscriber.subscribeAsync('home/#', { qos: 2 });

  // The kernel picks a process for each connection. The chance that a process gets none of these is 1 in 500 million.
  for (let number = 0; number < 30; number++) {
    const device = await namespace.connect({ clientId: `device-${number}.` });
    await device.publishAsync(`home/${number}`, 'open', { qos: 2 });
    await subscriber.messages.first(({ topic }) => topic === `home/${number}/1/2`);
    await tail.printed(new RegExp(`device-${number}\\..*PUBLISH`));
  }
  const { ports } = (await namespace.get('service/mqtt-mproxy-headless')).spec;
  assert.equal(ports.length, 2);
  for (const { port } of ports) {
    const metrics = await fetch(`http://${namespace.host('mqtt-mproxy-headless')}:${port}/metrics`);
    assert.match(await metrics.text(), /^mproxy_packets_total\{.*"pubrel".*\} [1-9]/im);
  }
  await eventually(async () => {
    const captured = await namespace.kubectl(...exec, '--file=/var/lib/mproxy/capture');
    return new Set(captured.match(/device-\d+/g)).size === 30;
  });
});

test('with persistence, sessions outlive the pod, and its restart loses nothing', async (t) => {
  const namespace = await Namespace.create(t);
  await namespace.persistentVolume();
  await namespace.install({
    broker: { persistence: { enabled: true, storageClassName: namespace.name } },
    shutdown: { delaySeconds: 1, timeoutSeconds: 4 },
  });
  const devices = await startDevices(t, namespace);
  await namespace.kubectl('rollout', 'restart', 'statefulset/mqtt-mproxy');
  await namespace.rolledOut('statefulset/mqtt-mproxy');
  await assertNothingLost(t, devices);
});

test("the docs' parent chart runs the proxy beside its own broker", async (t) => {
  const namespace = await Namespace.create(t);
  await namespace.secret('mqtt-passwords', { passwords: passwordsOf('alice') });
  const broker = [
    BROKER_IMAGE,
    "command: [mosquitto, -p, '1884']",
    `securityContext: ${JSON.stringify(CONFINED)}`,
  ];
  const [workload] = examples('my-broker/templates/broker.yaml');
  const parent = parentChart(t, {
    'templates/broker.yaml': workload.replace('my-broker:1.0.0', broker.join('\n          ')),
  });
  await namespace.helm('mqtt', parent, { mproxy: { image: { repository: 'localhost/mproxy' } } });
  const client = await namespace.connectWhenServed(as('alice'));
  await assertCarries(client, client);
  await assert.rejects(namespace.connect(), /refused/);
});

test('the API server accepts every variant of the values that the chart accepts', async (t) => {
  const namespace = await Namespace.create(t);
  for (const values of Object.values(VARIANTS)) {
    // This cluster lacks the Prometheus Operator's resources.
    const off = { enabled: false };
    namespace.write('values.json', JSON.stringify({ ...values, serviceMonitor: off, prometheusRule: off }));
    await namespace.shell(
      `helm template mqtt '${CHART}' -f values.json | kubectl create --dry-run=server -f -`,
    );
  }
});
