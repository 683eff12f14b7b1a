// Some devices send credentials inside their user name.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { maskTokens } from '../../dist/lib/index.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startHere } from '../support/service.js';

const SECRET = 'S3CRET0S3CRET0S3CRET';
const NAMES = [
  `dev?x-amz-customauthorizer-name=auth&x-amz-customauthorizer-signature=${SECRET}%2B==&token=${SECRET}`,
  `?SDK=Python&Version=1.4&MyOwnName=${SECRET}\n${SECRET}`,
  `dev;access_token=${SECRET}`,
  `SharedAccessSignature sr=hub&sig=${SECRET}`,
  `Bearer ${SECRET}`,
  `FlespiToken ${SECRET}`,
];

test('the values of credentials are masked, and the rest of the name stays', () => {
  for (const name of NAMES) {
    const masked = maskTokens(name);
    assert.equal(masked, name.replace(/S3CRET[^&]*/g, '********'));
    assert.equal(maskTokens(masked), masked);
  }
  for (const text of [
    'hub.azure-devices.net/pump/?api-version=2021-04-12&DeviceClientType=iothub',
    '$iothub/twin/GET/?$rid=1',
    'CN=pump,O=acme',
    'who?',
    'Bearer token required',
  ])
    assert.equal(maskTokens(text), text);
});

test('the log, the inspector and its capture do not show them', async (t) => {
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    ACL_FILE: tempFile(t, 'acl', 'pattern %u/#'),
    INSPECTOR_PORT: 0,
  });
  // Masking makes this name longer than a CONNECT's field can be.
  const longest = `dev?token=${SECRET}`.padEnd(0xffff, '&a=1');
  for (const [index, username] of [...NAMES, longest].entries()) {
    const clientId = `c${index}`;
    const client = await connectClient(t, proxy.url, { username, clientId });
    await client.publishAsync('denied', '', { qos: 1 });
    await client.endAsync();
    await proxy.logged({ msg: 'closed', clientId });
  }
  const shown = [proxy.stdout];
  for (const path of ['clients', 'packets', 'packets/1', 'capture.pcapng'])
    shown.push(await (await fetch(`${proxy.started.inspector}api/${path}`)).text());
  assert.match(shown.at(-1), /x-amz-customauthorizer-name=auth/);
  assert.doesNotMatch(shown.join(), new RegExp(`S3CRET|${Buffer.from('S3CRET').toString('hex')}`));
});

test("the broker's user name may be a flag, unless it holds a credential", async () => {
  const check = (name) =>
    runCommand(['check', '--target-username', name, '--publish', 't'], { TARGET_USERNAME_FILE: 'replaced' });
  assert.equal((await check('app')).code, 0);
  const { stderr } = await check(NAMES[0]);
  assert.match(stderr, /--target-username is a secret.*use --target-username-file/);
  assert.doesNotMatch(stderr, /S3CRET/);
});
