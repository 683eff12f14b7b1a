// `npm run test:package`. It needs the npm registry, so `npm test` leaves it out.

import assert from 'node:assert/strict';
import { cpSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { startAedes } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { tempFolder } from '../support/files.js';
import { CHECKOUT, copyOfCheckout, OUTSIDE_ENVIRONMENT, succeed } from './checkout.js';
import { assertDemoWorks } from './demo.js';

const TSC = join(CHECKOUT, 'node_modules/typescript/bin/tsc');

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

test('installed globally from a git URL', async (t) => {
  const prefix = tempFolder(t);
  const url = await SOURCES['a git URL'](await copyOfCheckout(t));
  await succeed('npm', ['install', '--global', '--prefix', prefix, url], { cwd: tempFolder(t) });
  assert.match(await succeed(join(prefix, 'bin/mproxy'), ['--help']), /MPROXY_TARGET/);
});

for (const [source, prepare] of Object.entries(SOURCES)) {
  test(`installed from ${source}`, async (t) => {
    const cwd = tempFolder(t);
    const options = { cwd, env: OUTSIDE_ENVIRONMENT };
    writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }');
    await succeed('npm', ['install', await prepare(await copyOfCheckout(t))], options);

    await t.test('mproxy demo runs, with its inspector', (t) =>
      assertDemoWorks(start(t, join(cwd, 'node_modules/.bin/mproxy'), ['demo'], options)),
    );

    await t.test('a strict TypeScript program compiles against it, and runs', async (t) => {
      cpSync(new URL('consumer.ts', import.meta.url), join(cwd, 'consumer.ts'));
      const flags = '--strict --skipLibCheck false --module nodenext --target es2022';
      await succeed(process.execPath, [TSC, ...flags.split(' '), 'consumer.ts'], options);

      const broker = await startAedes(t);
      const [url] = await start(t, process.execPath, ['consumer.js', broker.url], options).printed(
        /^\S+(?=\n)/,
      );
      const [guest, admin] = [
        await connectClient(t, url),
        await connectClient(t, url, { username: 'admin' }),
      ];
      await guest.subscribeAsync('a');
      await guest.publishAsync('a', 'denied', { qos: 1 });
      await admin.publishAsync('a', 'allowed', { qos: 1 });
      assert.equal((await guest.messages.first()).payload, 'allowed');
    });
  });
}
