// What a released version offered, and what it stored, keeps working.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { as } from '../support/passwords.js';
import { released, surface } from './surface.js';

test('no released name has gone', async (t) => {
  const names = await surface(t);
  assert.equal(new Set(released().map((name) => name.split(' ')[0])).size, 9, 'each kind of name is listed');
  assert.deepEqual(
    released().filter((name) => !names.has(name)),
    [],
  );
});

test('a password file that 76418b7 wrote lets its users in', async (t) => {
  const PASSWORD_FILE = fileURLToPath(new URL('passwords-76418b7', import.meta.url));
  const { url } = await startProxy(t, { TARGET: (await startAedes(t)).url, PASSWORD_FILE });
  for (const user of ['alice', 'zoë b']) {
    await connectClient(t, url, as(user));
    await assert.rejects(connectClient(t, url, as(user, { password: 'wrong' })), { code: 4 });
  }
});
