import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import logging from '../../docs/examples/logging.js';
import { startAedes } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { environment, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { rawClient } from '../support/raw.js';

const example = (name) => fileURLToPath(new URL(`../../docs/examples/${name}`, import.meta.url));

test('logging.js logs from each of its hooks', async (t) => {
  const trouble = tempFile(
    t,
    'trouble.mjs',
    "export default { authPublish: (_, { topic }) => topic === 't', connect: () => JSON.parse('') }",
  );
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    HANDLERS: `${example('logging.js')},${trouble}`,
  });
  const client = await connectClient(t, proxy.url, { username: 'u', password: 'SECRET' });
  await client.subscribeAsync('t');
  for (const topic of ['no', 't']) await client.publishAsync(topic, '');
  await client.messages.first();
  await client.unsubscribeAsync('t');
  await client.endAsync();
  rawClient(t, proxy.port).end();
  const hooks = Object.keys(logging({}));
  assert.equal(hooks.length, 16);
  for (const hook of hooks) await proxy.logged({ msg: 'example', hook });
  assert.doesNotMatch(proxy.stdout, /SECRET/);
});

test('auth.js lets a device in with its derived password, to its own topics', async (t) => {
  const env = {
    ...environment({ TARGET: (await startAedes(t)).url, HANDLERS: example('auth.js') }),
    DEVICE_MASTER_KEY: 'key',
  };
  const proxy = await startProxy(t, {}, { env });
  const password = createHmac('sha256', 'key').update('pump-7').digest('hex');
  await assert.rejects(connectClient(t, proxy.url, { username: 'pump-8', password }), { code: 4 });
  const pump = await connectClient(t, proxy.url, { username: 'pump-7', password });
  await assert.rejects(pump.subscribeAsync('devices/#'));
  await pump.subscribeAsync('devices/pump-7/#');
  for (const topic of ['devices/pump-8/on', 'devices/pump-7/on']) await pump.publishAsync(topic, '');
  assert.equal((await pump.messages.first()).topic, 'devices/pump-7/on');
  await proxy.logged({ msg: 'denied', topic: 'devices/pump-8/on' });
});

test('mapping.js maps topic and payload, and denies what it cannot read', async (t) => {
  const proxy = await startProxy(t, { TARGET: (await startAedes(t)).url, HANDLERS: example('mapping.js') });
  const client = await connectClient(t, proxy.url, { clientId: 'old' });
  await client.subscribeAsync('#');
  for (const payload of ['{"t":', 'null', '{"t":215}'])
    await client.publishAsync('legacy/hall', payload, { qos: 1 });
  const { topic, payload } = await client.messages.first();
  assert.deepEqual([topic, payload], ['sensors/hall/temperature', '{"celsius":21.5,"device":"old"}']);
});

test('embedding.js serves browsers that may only listen', async (t) => {
  const broker = await startAedes(t);
  const program = start(t, process.execPath, [example('embedding.js'), broker.url]);
  const browser = await connectClient(t, (await program.printed(/listening on (\S+)/))[1]);
  await browser.subscribeAsync('news');
  await browser.publishAsync('news', 'from the browser', { qos: 1 });
  await (await connectClient(t, broker.url)).publishAsync('news', 'from the broker');
  assert.equal((await browser.messages.first()).payload, 'from the broker');
  await program.printed(/this listener is read-only/);
  assert.equal((await program.stop('SIGINT')).code, 0);
});
