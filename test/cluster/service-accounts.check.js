// Pods log in with the tokens that Kubernetes gives them.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { parse } from 'yaml';
import { examples } from '../deploy/docs.js';
import { BROKER_IMAGE } from './images.js';
import { CONFINED, Namespace, TIMEOUT } from './namespace.js';
import { assertCarries } from './traffic.js';

/** Starts the guide's client pod. Resolves to a function that publishes from inside it, with the token in a file. */
async function startClientPod(namespace, host) {
  const pod = parse(examples('client.yaml')[0]);
  const [container] = pod.spec.containers;
  Object.assign(container, { image: BROKER_IMAGE, command: ['sleep', '600'], securityContext: CONFINED });
  pod.spec.terminationGracePeriodSeconds = 0;
  await namespace.apply(pod);
  await namespace.kubectl('wait', '--for=condition=Ready', `pod/${pod.metadata.name}`, TIMEOUT);
  return (topic, tokenFile = '/var/run/secrets/mqtt/token') => {
    const script = `read -r token < ${tokenFile}; mosquitto_pub -h ${host} -V 5 -q 1 -u pod -P "$token" -t ${topic} -m hello`;
    return namespace.attempt('kubectl', 'exec', pod.metadata.name, '--', 'sh', '-c', script);
  };
}

test("a pod logs in with its service account token, and gets only its namespace's topics", async (t) => {
  const namespace = await Namespace.create(t);
  const team = await Namespace.create(t);
  await namespace.apply(parse(examples('acl.yaml')[0]));
  await namespace.install(parse(examples('values.yaml').find((text) => text.includes('MPROXY_OIDC_ISSUER'))));
  const publish = await startClientPod(team, namespace.host());
  const logIn = async (own) => {
    const token = await own.kubectl('create', 'token', 'default', '--audience=mqtt');
    return namespace.connectWhenServed({ username: 'pod', password: token.trim() });
  };
  const teammate = await logIn(team);
  const stranger = await logIn(namespace);

  await teammate.subscribeAsync(`apps/${team.name}/#`);
  assert.equal((await publish(`apps/${team.name}/a`)).stderr, '');
  assert.equal((await teammate.messages.first()).topic, `apps/${team.name}/a`);

  await stranger.subscribeAsync(`apps/${namespace.name}/#`);
  await assert.rejects(stranger.subscribeAsync(`apps/${team.name}/#`));
  assert.match((await publish(`apps/${namespace.name}/a`)).stderr, /Not authorized/);
  await assertCarries(stranger, stranger, `apps/${namespace.name}/own`);
  assert.ok(!stranger.messages.some(({ payload }) => payload === 'hello'));

  // The token that every pod has is meant for the API server.
  const withApiToken = await publish(
    `apps/${team.name}/a`,
    '/var/run/secrets/kubernetes.io/serviceaccount/token',
  );
  assert.match(withApiToken.stderr, /Bad User Name or Password/i);
  const log = await namespace.log('mqtt-mproxy-0');
  assert.ok(log.some(({ username }) => username === `system:serviceaccount:${team.name}:default`));
});
