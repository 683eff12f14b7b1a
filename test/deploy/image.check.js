// `npm run test:image`: Podman builds the Dockerfile, runs the image, and runs the chart's pod.
// It needs root and Node 24, and takes minutes, so `npm test` leaves it out.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { connectDevices, startSink, Tally } from '../bench/peers.js';
import { ask } from '../metrics/scrape.js';
import { startAedes } from '../support/brokers.js';
import { packet, string } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { environment, serving } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/net.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { importBaseImage } from './base-image.js';
import { CHECKOUT, copyOfCheckout, succeed } from './checkout.js';
import { assertDemoWorks } from './demo.js';
import { render } from './helm.js';
import { playPod } from './played-pod.js';
import { Podman } from './podman.js';

const PROGRAMS = needs('podman', 'runc', 'catatonit', 'nsenter', 'helm', 'mosquitto', 'mosquitto_sub');
const MiB = 1024 * 1024;
const IMAGE = 'localhost/mproxy:test';
const CONFINED = [
  '--read-only',
  '--read-only-tmpfs=false',
  '--cap-drop=all',
  '--security-opt=no-new-privileges',
];

/**
 * The handler has an enum, so it needs a real compiler. Its gate reads the payload, so each message is buffered whole.
 */
const HANDLER = `enum Suffix { Seen = '/seen' }
export default {
  authPublish(_: unknown, message: { topic: string; payload: Buffer }): void {
    if (message.payload.length > 0) message.topic += Suffix.Seen;
  },
};`;

/** Starts the image, listening on this machine's loopback. */
function startContainer(t, podman, { settings = {}, memory = 256 * MiB, command = [] }) {
  const variables = Object.entries(environment({ HANDLERS: '/etc/handler.ts', ...settings }));
  return podman.start(
    t,
    ...[...CONFINED, '--network=host', `--memory=${memory}`, `--memory-swap=${memory}`],
    `--volume=${tempFile(t, 'handler.ts', HANDLER)}:/etc/handler.ts:ro`,
    ...(command.length > 0 ? [] : variables.filter(([name]) => name !== 'PATH')).map(
      (pair) => `--env=${pair.join('=')}`,
    ),
    IMAGE,
    ...command,
  );
}

async function holdsOnlyProduction(podman) {
  const { packages } = JSON.parse(readFileSync(join(CHECKOUT, 'package-lock.json'), 'utf8'));
  const list = 'console.log(process.argv.slice(1).filter(fs.existsSync).join(" "))';
  const paths = [...Object.keys(packages), 'lib', 'cmd'];
  const found = await podman.ask(
    'run',
    '--rm',
    '--network=none',
    '--entrypoint=node',
    IMAGE,
    '--eval',
    list,
    ...paths,
  );
  assert.ok(found.includes('node_modules/mqtt-packet'));
  assert.deepEqual(
    found.split(' ').filter((path) => !packages[path] || packages[path].dev),
    [],
  );
}

async function servesAndDrains(t, podman) {
  const settings = { TARGET: (await startAedes(t)).url, METRICS_PORT: ` "${await freePort()}" ` };
  const proxy = await serving(startContainer(t, podman, { settings }));
  const client = await connectClient(t, proxy.url);
  await client.subscribeAsync('#');
  await client.publishAsync('a', 'hello');
  assert.equal((await client.messages.first()).topic, 'a/seen');
  assert.match(
    (await ask(proxy, '/metrics')).body,
    new RegExp(`^mproxy_buffered_limit_bytes ${64 * MiB}$`, 'm'),
  );

  const { State } = await podman.inspect(proxy.name);
  assert.match(readFileSync(`/proc/${State.Pid}/status`, 'utf8'), /^Uid:\s+1000\s+1000\s/m);
  assert.match(readFileSync(`/proc/${State.Pid}/mounts`, 'utf8'), /^\S+ \/ \S+ ro,/m);

  assert.equal(await podman.status('healthcheck', 'run', proxy.name), 0);
  await podman.ask('kill', '--signal=STOP', proxy.name);
  assert.equal(await podman.status('healthcheck', 'run', proxy.name), 1);
  await podman.ask('kill', '--signal=CONT', proxy.name);

  await podman.ask('stop', proxy.name);
  assert.equal((await proxy.ended()).code, 0);
  await proxy.logged({ msg: 'stopping', cause: 'SIGTERM' });
  await proxy.logged({ code: 'shutdown' });
  await proxy.logged({ msg: 'stopped' });
}

async function takesUploads(t, podman, count, size) {
  const sink = await startSink(t);
  const settings = { TARGET: `mqtt://127.0.0.1:${sink.port}`, LOG_LEVEL: 'info' };
  const memory = bytesOf((await render()).proxy.resources.limits.memory);
  assert.ok(count * size > memory);
  const proxy = await serving(startContainer(t, podman, { settings, memory }));
  const devices = await connectDevices(proxy.port, count);
  t.after(() => devices.forEach((device) => device.destroy()));

  const message = packet(0x30, string('firmware'), Buffer.alloc(size, Tally.MARKER));
  await new Promise((resolve, reject) => {
    sink.tally.onProgress = () => sink.tally.messages === count && resolve();
    for (const device of devices) device.on('error', reject).on('close', reject).write(message);
  });
  assert.equal(sink.tally.damaged, 0);
  assert.equal((await proxy.stop('SIGTERM')).code, 0);
}

function bytesOf(quantity) {
  return parseInt(quantity) * { Mi: MiB, Gi: 1024 * MiB }[quantity.slice(-2)];
}

async function podCarries(t, podman, processes) {
  const [repository, tag] = IMAGE.split(':');
  const release = await render({
    processes,
    image: { repository, tag, pullPolicy: 'Never' },
    broker: { image: { pullPolicy: 'Never' } },
    handlers: { configMapName: 'code', modules: ['handler.ts'] },
    inspector: { enabled: true },
    capture: { enabled: true },
    serviceMonitor: { enabled: true },
    shutdown: { delaySeconds: 0, spreadSeconds: 1 },
  });
  const { proxies, ServiceMonitor } = release;
  const pod = await playPod(t, podman, release, { code: { 'handler.ts': HANDLER } });
  for (const proxy of proxies)
    for (const probe of ['startup', 'liveness', 'readiness'])
      await poll(() => pod.passes(proxy, probe), 5000);
  for (const container of release.pod.spec.containers) {
    const { Config, HostConfig } = await podman.inspect(pod.nameOf(container));
    const { securityContext, resources } = container;
    assert.deepEqual(
      [parseInt(Config.User), HostConfig.ReadonlyRootfs, HostConfig.Memory],
      [securityContext.runAsUser, true, bytesOf(resources.limits.memory)],
    );
  }

  const urls = proxies.map((_, index) => `--url=http://127.0.0.1:${9465 + 2 * index}`);
  const tail = podman.exec(t, pod.nameOf(proxies[0]), 'mproxy', 'tail', ...urls);
  await tail.printed(/following/);
  const subscriber = pod.start(...'mosquitto_sub -h 127.0.0.1 -q 2 -v -t home/#'.split(' '));
  await tail.printed(/SUBACK/);
  // The kernel picks a process for each connection. The chance that a process gets none of these is 1 in 500 million.
  for (let number = 0; number < 30; number++) {
    await pod.run(
      ...`mosquitto_pub -h 127.0.0.1 -q 2 -i device-${number}. -t home/${number} -m open`.split(' '),
    );
    await subscriber.printed(new RegExp(`^home/${number}/seen open$`, 'm'));
    await tail.printed(new RegExp(`device-${number}\\..*PUBLISH`));
  }
  for (const [index, proxy] of proxies.entries())
    assert.match(
      await pod.scrape(proxy, ServiceMonitor.spec.endpoints[index]),
      /^mproxy_packets_total\{.*"pubrel".*\} [1-9]/im,
    );

  const captured = () =>
    podman.ask('exec', pod.nameOf(proxies[0]), 'mproxy', 'tail', '--file', '/var/lib/mproxy/capture');
  await poll(async () => new Set((await captured()).match(/device-\d+/g)).size === 30, 500);

  await podman.ask('stop', ...proxies.map(pod.nameOf));
  for (const proxy of proxies) assert.equal((await podman.inspect(pod.nameOf(proxy))).State.ExitCode, 0);
}

test('the image', PROGRAMS, async (t) => {
  const [base] = /(?<=^FROM )\S+/m.exec(readFileSync(join(CHECKOUT, 'Dockerfile'), 'utf8'));
  const major = /\d+/.exec(base)[0];
  assert.ok(
    process.version.startsWith(`v${major}.`),
    `run this on Node ${major}, which stands in for ${base}`,
  );
  assert.equal(process.getuid(), 0, 'run this as root');

  const podman = new Podman(t);
  await importBaseImage(t, podman, base, (await render()).broker.image);
  const checkout = await copyOfCheckout(t);
  // This fills npm's cache for the build, and leaves something for .dockerignore to keep out.
  await succeed('npm', ['ci', '--ignore-scripts', '--prefer-offline'], { cwd: checkout });
  await podman.build(checkout, IMAGE);

  await t.test('holds the production dependencies, and no source or build tool', () =>
    holdsOnlyProduction(podman),
  );
  await t.test(
    'serves with a TypeScript handler, is healthy only while it answers, and drains on SIGTERM',
    (t) => servesAndDrains(t, podman),
  );
  await t.test('is not called unhealthy for having metrics off', async (t) => {
    const settings = { TARGET: (await startAedes(t)).url, METRICS_PORT: 'OFF' };
    const { name } = await serving(startContainer(t, podman, { settings }));
    assert.equal(await podman.status('healthcheck', 'run', name), 0);
  });
  await t.test('runs the demo, with its inspector', (t) =>
    assertDemoWorks(startContainer(t, podman, { command: ['demo'] })),
  );
  for (const [count, megabytes] of [
    [1000, 1.5],
    [45, 30],
  ]) {
    await t.test(
      `takes ${count} uploads of ${megabytes} MB at once, under the chart's memory limit`,
      { timeout: 300_000 },
      (t) => takesUploads(t, podman, count, megabytes * 1e6),
    );
  }
  for (const processes of [1, 2])
    await t.test(`carries messages in the chart's pod, with processes=${processes}`, (t) =>
      podCarries(t, podman, processes),
    );
});
