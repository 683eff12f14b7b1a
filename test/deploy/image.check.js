// `npm run test:image`. It needs the npm registry, so `npm test` leaves it out.

import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ask } from '../metrics/scrape.js';
import { startAedes } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { environment, serving } from '../support/command.js';
import { freePort } from '../support/net.js';
import { copyOfCheckout, succeed } from './checkout.js';
import { assertDemoWorks } from './demo.js';
import { buildImage } from './dockerfile.js';

test('the image', async (t) => {
  const image = await buildImage(t, await copyOfCheckout(t));
  assert.match(image.user, /^[1-9]\d*:[1-9]\d*$/);
  const [uid, gid] = image.user.split(':').map(Number);
  const [program, ...args] = image.entryPoint;

  /** As the image's user where we may switch to it, with nothing but the image to find programs or write in. */
  const inContainer = (variables) => ({
    ...(process.getuid() === 0 && { uid, gid }),
    cwd: image.path(),
    env: { ...image.variables, ...variables, PATH: image.bin, HOME: image.root, TMPDIR: image.root },
  });
  const startContainer = (t, variables, ...command) =>
    start(t, join(image.bin, program), [...args, ...command], inContainer(variables));
  const healthStatus = async (variables) => {
    const [checker, ...checkerArgs] = image.healthCheck;
    return (await run(join(image.bin, checker), checkerArgs, inContainer(variables))).code;
  };

  await succeed('chmod', ['-R', 'a-w', image.root]);
  try {
    await t.test('holds the production dependencies, and no source or build tool', () => {
      const { packages } = JSON.parse(
        readFileSync(new URL('../../package-lock.json', import.meta.url), 'utf8'),
      );
      const present = Object.entries(packages).filter(([path]) => existsSync(image.path(path)));
      assert.ok(present.some(([path]) => path === 'node_modules/mqtt-packet'));
      assert.deepEqual(
        present.filter(([, { dev }]) => dev).map(([path]) => path),
        [],
      );
      assert.ok(!existsSync(image.path('lib')));
    });

    await t.test('serves, is healthy only while it does, and drains on SIGTERM', async (t) => {
      const { url } = await startAedes(t);
      const variables = environment({ TARGET: url, METRICS_PORT: ` "${await freePort()}" ` });
      const proxy = await serving(startContainer(t, variables));
      const client = await connectClient(t, proxy.url);
      await client.subscribeAsync('a');
      await client.publishAsync('a', 'hello');
      assert.equal((await client.messages.first()).payload, 'hello');
      assert.match((await ask(proxy, '/metrics')).body, /^mproxy_connections_open 1$/m);
      assert.equal(await healthStatus(variables), 0);
      assert.equal(await healthStatus({ ...variables, MPROXY_METRICS_HOST: '0.0.0.0' }), 0);

      const { code, stdout } = await proxy.stop('SIGTERM');
      assert.equal(code, 0);
      assert.match(stdout, /"stopped"/);
      assert.equal(await healthStatus(variables), 1);
    });

    await t.test('is not called unhealthy for having metrics off', async () => {
      assert.equal(await healthStatus({ MPROXY_METRICS_PORT: 'OFF' }), 0);
    });

    await t.test('runs the demo, with its inspector', (t) => assertDemoWorks(startContainer(t, {}, 'demo')));
  } finally {
    await succeed('chmod', ['-R', 'u+w', image.root]);
  }
});
