// `npm run test:image`: Podman builds the Dockerfile and runs the image.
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
import { needs } from '../support/programs.js';
import { buildImage, IMAGE } from './build-image.js';
import { CHECKOUT } from './checkout.js';
import { assertDemoWorks } from './demo.js';
import { render } from './helm.js';
import { Podman } from './podman.js';

const PROGRAMS = needs('podman', 'runc', 'helm', 'mosquitto', 'mosquitto_pub');
const MiB = 1024 * 1024;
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

test('the image', PROGRAMS, async (t) => {
  const podman = new Podman(t);
  await buildImage(t, podman);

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
});
