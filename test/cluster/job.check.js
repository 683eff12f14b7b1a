// An application reaches a TLS broker through a native sidecar, and holds no credentials itself.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parse } from 'yaml';
import { commandsUnder, examples } from '../deploy/docs.js';
import { createAuthority } from '../support/certificates.js';
import { as, passwordsOf } from '../support/passwords.js';
import { BROKER_IMAGE } from './images.js';
import { CONFINED, eventually, Namespace, TIMEOUT } from './namespace.js';

/** A broker that asks for TLS, a client certificate and a password. Resolves to the options that connect to it. */
async function installCloudBroker(t, cloud, namespace) {
  const ca = createAuthority(t);
  const secretOf = ({ cert, key }) => ({ 'tls.crt': cert, 'tls.key': key, 'ca.crt': ca.cert });
  const client = ca.issue('/CN=client');
  await cloud.secret('server', secretOf(ca.issue('/CN=cloud', `DNS:${cloud.host()}`)));
  await cloud.secret('logins', { passwords: passwordsOf('watcher', 'first', 'second') });
  await namespace.secret('cloud-tls', secretOf(client));
  await cloud.install({
    tls: { secretName: 'server', clientCaSecretName: 'server' },
    auth: { passwords: { secretName: 'logins' } },
  });
  return { url: `mqtts://${cloud.host()}:8883`, ca: ca.cert, cert: client.cert, key: client.key };
}

/** The first publish has no retry, so the Job fails unless the sidecar is ready before it. */
const SCRIPT = `set -e
mosquitto_pub -h 127.0.0.1 -q 1 -t report -m started
until [ -e /tmp/finish ]; do sleep 1; done
mosquitto_pub -h 127.0.0.1 -q 1 -t report -m finished`;

function job() {
  const container = {
    name: 'report',
    image: BROKER_IMAGE,
    command: ['sh', '-c', SCRIPT],
    securityContext: CONFINED,
    volumeMounts: [{ name: 'tmp', mountPath: '/tmp' }],
  };
  const spec = { restartPolicy: 'Never', containers: [container], volumes: [{ name: 'tmp', emptyDir: {} }] };
  return {
    apiVersion: 'batch/v1',
    kind: 'Job',
    metadata: { name: 'report' },
    spec: { backoffLimit: 0, template: { spec } },
  };
}

function writeValues(namespace, url) {
  const values = parse(examples('sidecar.yaml')[0]);
  values.image.repository = 'localhost/mproxy';
  Object.assign(values.target, { url, caSecretName: 'cloud-tls', certSecretName: 'cloud-tls' });
  namespace.write('sidecar.yaml', JSON.stringify(values));
}

test('a Job publishes through a native sidecar, across a change of its credentials, and completes', async (t) => {
  const cloud = await Namespace.create(t);
  const namespace = await Namespace.create(t);
  const tls = await installCloudBroker(t, cloud, namespace);
  const watcher = await cloud.connectWhenServed(as('watcher', tls));
  await watcher.subscribeAsync('report', { qos: 1 });

  await namespace.secret('cloud-login', as('first'));
  writeValues(namespace, tls.url);
  namespace.write('job.yaml', JSON.stringify(job()));
  namespace.write('kustomization.yaml', examples('kustomization.yaml')[0]);
  await namespace.shell(commandsUnder('A Job, or Kustomize')[0]);
  await eventually(() => watcher.messages.some(({ payload }) => payload === 'started'));
  // A container can publish before the kubelet has reported it in the pod's status.
  await namespace.kubectl('wait', '--for=condition=Ready', 'pod', '--selector=job-name=report', TIMEOUT);
  const [{ metadata, status }] = await namespace.pods('job-name=report');
  const containers = await namespace.containerIds('job-name=report');

  // The metrics port shows that the other pod can reach this one at all.
  const tryPort = `net.connect(process.argv[1], '${status.podIP}')
    .on('connect', () => (console.log('open'), process.exit())).on('error', ({ code }) => console.log(code))`;
  const fromOtherPod = (port) =>
    cloud.kubectl('exec', 'statefulset/mqtt-mproxy', '--', 'node', '--eval', tryPort, port);
  assert.equal(await fromOtherPod('29464'), 'open\n');
  assert.equal(await fromOtherPod('1883'), 'ECONNREFUSED\n');

  await namespace.secret('cloud-login', as('second'));
  await cloud.secret('logins', { passwords: passwordsOf('watcher', 'second') });
  await eventually(() =>
    cloud.connect(as('first', tls)).then(
      () => false,
      ({ code }) => code === 0x86,
    ),
  );
  await eventually(async () => (await namespace.log(metadata.name)).some(({ msg }) => msg === 'reloaded'));
  assert.deepEqual(await namespace.containerIds('job-name=report'), containers);

  await namespace.kubectl('exec', metadata.name, '--container=report', '--', 'sh', '-c', ': > /tmp/finish');
  await watcher.messages.first(({ payload }) => payload === 'finished');
  await namespace.kubectl('wait', '--for=condition=Complete', 'job/report', TIMEOUT);
  const users = (await cloud.log('mqtt-mproxy-0'))
    .filter(({ msg }) => msg === 'connected')
    .map(({ username }) => username);
  assert.equal(users.at(-1), 'second');
});

test('the patch joins a CronJob, and is removed cleanly', async (t) => {
  const namespace = await Namespace.create(t);
  await namespace.apply({
    apiVersion: 'batch/v1',
    kind: 'CronJob',
    metadata: { name: 'report' },
    spec: { schedule: '@yearly', suspend: true, jobTemplate: { spec: job().spec } },
  });
  const podSpec = async () => (await namespace.get('cronjob/report')).spec.jobTemplate.spec.template.spec;
  const original = await podSpec();
  const patch = async (remove) => {
    const values = parse(examples('sidecar.yaml')[0]);
    namespace.write(
      'sidecar.yaml',
      JSON.stringify({ ...values, patch: { kind: 'CronJob', name: 'report', remove } }),
    );
    await namespace.shell(commandsUnder('I have an application')[0]);
    return podSpec();
  };
  assert.equal((await patch(false)).initContainers[0].name, 'mproxy');
  assert.deepEqual(await patch(true), original);
});

test('an application stays ready while its broker is down', async (t) => {
  const namespace = await Namespace.create(t);
  const labels = { app: 'report' };
  const container = { name: 'report', image: 'localhost/pause:1', securityContext: CONFINED };
  await namespace.apply({
    apiVersion: 'apps/v1',
    kind: 'Deployment',
    metadata: { name: 'report' },
    spec: {
      selector: { matchLabels: labels },
      template: { metadata: { labels }, spec: { containers: [container] } },
    },
  });
  await namespace.secret('cloud-login', as('first'));
  const [values] = examples('sidecar.yaml');
  namespace.write(
    'sidecar.yaml',
    values.replace('registry.example.com', 'localhost').replace('broker.example.com', '127.0.0.1'),
  );
  await namespace.shell(commandsUnder('I have an application')[0]);
  await namespace.rolledOut('deployment/report');

  const pod = (await namespace.pods('app=report')).find(({ spec }) => spec.initContainers);
  assert.equal((await fetch(`http://${pod.status.podIP}:29464/readyz`)).status, 503);
  assert.equal(pod.status.conditions.find(({ type }) => type === 'Ready').status, 'True');
});
