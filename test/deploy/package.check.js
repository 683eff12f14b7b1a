// `npm run test:package`. It needs the npm registry, so `npm test` leaves it out.

import assert from 'node:assert/strict';
import { cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { startAedes } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { environment, serving } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { CHECKOUT, copyOfCheckout, OUTSIDE_ENVIRONMENT, succeed } from './checkout.js';
import { assertDemoWorks } from './demo.js';

const TSC = join(CHECKOUT, 'node_modules/typescript/bin/tsc');
const LIMITS = { packages: 65, megabytes: 35 };
/** Each bundle, and a package whose licence it must carry. */
const BUNDLES = {
  'cmd/demo/libraries.js': 'aedes',
  'lib/inspector/page/main.js': 'preact',
  'lib/metrics/prom-client.js': 'prom-client',
  'lib/service/typescript/compiler.js': 'typescript',
  'lib/support/byte-order-mark.js': '@exodus/bytes',
};

/** Each turns a copy of the checkout into something that `npm install` takes. */
const SOURCES = {
  async 'a tarball'(cwd) {
    await succeed('npm', ['ci', '--ignore-scripts'], { cwd });
    const tarball = (await succeed('npm', ['pack', '--silent'], { cwd })).trim().split('\n').at(-1);
    return join(cwd, tarball);
  },
  async 'a git URL'(cwd) {
    const author = [
      '-c',
      'user.name=test',
      '-c',
      'user.email=test@example.com',
      '-c',
      'commit.gpgsign=false',
    ];
    for (const command of ['init', 'add .', 'commit --message=test'])
      await succeed('git', [...author, ...command.split(' ')], { cwd });
    return `git+${pathToFileURL(cwd)}`;
  },
};

/** Asserts that npm succeeds, with no warning except about our `prepare` script, which an install from git needs. */
async function installQuietly(args, cwd) {
  const { code, stderr } = await run('npm', args, { cwd, env: OUTSIDE_ENVIRONMENT, timeout: 600_000 });
  assert.equal(code, 0, stderr);
  const ofPrepare = /^npm warn install-scripts(?: 1 package .*| +mproxy@\S+ \(prepare: .*| Run .*|)$/;
  assert.deepEqual(
    stderr.split('\n').filter((line) => /^npm warn/i.test(line) && !ofPrepare.test(line)),
    [],
  );
}

/**
 * Asserts the limits on the packages and megabytes that mproxy and its dependencies take, as installed under `folder`.
 */
async function assertLight(folder) {
  const listing = await succeed('npm', ['ls', '--all', '--parseable', '--omit=dev'], { cwd: folder });
  const packages = listing.trim().split('\n');
  assert.ok(packages.length > 1 && packages.length <= LIMITS.packages, listing);
  for (const path of packages) {
    const { scripts = {} } = JSON.parse(readFileSync(join(path, 'package.json'), 'utf8'));
    assert.deepEqual(
      Object.keys(scripts).filter((name) => /^(?:pre|post)?install$/.test(name)),
      [],
      path,
    );
    assert.ok(!existsSync(join(path, 'binding.gyp')), path);
  }
  const own = [join(folder, 'dist')].filter(existsSync);
  const sizes = await succeed('du', ['-ckL', ...own, ...packages.slice(1)]);
  assert.ok(Number(/(\d+)\s+total/.exec(sizes)[1]) <= LIMITS.megabytes * 1024, sizes);
}

async function assertCommandWorks(t, command) {
  const cwd = tempFolder(t);
  await t.test('mproxy demo runs, with its inspector', (t) =>
    assertDemoWorks(start(t, command, ['demo'], { cwd, env: OUTSIDE_ENVIRONMENT })),
  );
  await t.test('a handler in TypeScript loads, and metrics are served', async (t) => {
    const handler = "enum Name { it = 'gate' }\nexport default { name: Name.it, authPublish: () => true };";
    const HANDLERS = ['a.ts', 'b.mts'].map((name) => tempFile(t, name, handler)).join();
    const env = environment({ TARGET: (await startAedes(t)).url, HANDLERS, METRICS_PORT: 0 });
    const { started } = await serving(start(t, command, [], { cwd, env }));
    assert.match(started.auth, /gate/);
    assert.match(await (await fetch(started.metrics)).text(), /^process_cpu_seconds_total/m);
  });
}

test('installed from a clone', async (t) => {
  const cwd = await copyOfCheckout(t);
  const prefix = tempFolder(t);
  await installQuietly(['ci'], cwd);
  await installQuietly(['install', '--global', '--prefix', prefix, '.'], cwd);
  await assertLight(cwd);
  await assertCommandWorks(t, join(prefix, 'bin/mproxy'));
});

test('installed globally from a git URL', async (t) => {
  const prefix = tempFolder(t);
  const url = await SOURCES['a git URL'](await copyOfCheckout(t));
  await installQuietly(['install', '--global', '--prefix', prefix, url], tempFolder(t));
  const folder = join(prefix, 'lib/node_modules/mproxy');
  await assertLight(folder);
  await assertCommandWorks(t, join(prefix, 'bin/mproxy'));
  for (const [bundle, name] of Object.entries(BUNDLES))
    assert.match(
      readFileSync(join(folder, 'dist', bundle), 'utf8'),
      new RegExp(`^${name} \\d[^]*Copyright`, 'm'),
    );
});

for (const [source, prepare] of Object.entries(SOURCES)) {
  test(`installed from ${source}`, async (t) => {
    const cwd = tempFolder(t);
    const options = { cwd, env: OUTSIDE_ENVIRONMENT };
    writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }');
    await installQuietly(['install', await prepare(await copyOfCheckout(t))], cwd);
    await assertLight(cwd);
    await assertCommandWorks(t, join(cwd, 'node_modules/.bin/mproxy'));

    await t.test('a strict TypeScript program compiles against it, and runs', async (t) => {
      cpSync(new URL('consumer.ts', import.meta.url), join(cwd, 'consumer.ts'));
      const flags = '--strict --skipLibCheck false --module nodenext --target es2022';
      await succeed(process.execPath, [TSC, ...flags.split(' '), 'consumer.ts'], options);

      const broker = await startAedes(t);
      const [url] = await start(t, process.execPath, ['consumer.js', broker.url], options).printed(
        /^\S+(?=\n)/,
      );
      const guest = await connectClient(t, url);
      const admin = await connectClient(t, url, { username: 'admin' });
      await guest.subscribeAsync('a');
      await guest.publishAsync('a', 'denied', { qos: 1 });
      await admin.publishAsync('a', 'allowed', { qos: 1 });
      assert.equal((await guest.messages.first()).payload, 'allowed');
    });
  });
}
