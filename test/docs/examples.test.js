import assert from 'node:assert/strict';
import { createHmac } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { transformSync } from 'esbuild';
import { WebSocket } from 'ws';
import logging from '../../docs/examples/logging.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { environment, runCommand, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { as } from '../support/passwords.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';

const read = (path) => readFileSync(path, 'utf8');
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

test('embedding.js serves MQTT beside its own route and WebSocket, and shuts down', async (t) => {
  const broker = await startAedes(t);
  const env = { PORT: '0', BROKER: broker.url };
  const program = start(t, process.execPath, [example('embedding.js')], { env });
  const host = `127.0.0.1:${(await program.printed(/listening on port (\d+)/))[1]}`;

  const browser = await connectClient(t, `ws://${host}/mqtt`);
  await browser.subscribeAsync('news');
  await browser.publishAsync('news', 'from the browser', { qos: 1 });
  await (await connectClient(t, broker.url)).publishAsync('news', 'from the broker');
  assert.equal((await browser.messages.first()).payload, 'from the broker');

  assert.equal(await (await fetch(`http://${host}/status`)).text(), 'MQTT clients: 1\n');
  const echo = new WebSocket(`ws://${host}/echo`);
  await once(echo, 'open');
  echo.send('hello');
  assert.equal(String((await once(echo, 'message'))[0]), 'hello');

  const [[closeCode], { code, stderr }] = await Promise.all([
    once(echo, 'close'),
    program.stop('SIGTERM'),
    browser.closed,
  ]);
  assert.deepEqual([closeCode, code, stderr], [1001, 0, '']);
});

for (const name of ['mapping.test.js', 'faults.test.js', 'typed.test.ts'])
  test(`the tests in ${name} pass`, async (t) => {
    // Node 20 cannot run TypeScript. The file imports only types from mproxy, so it runs from any folder.
    const path = name.endsWith('.ts')
      ? tempFile(t, 'typed.mjs', transformSync(read(example(name)), { loader: 'ts' }).code)
      : example(name);
    // An empty environment keeps the child from reporting to this test runner.
    const { code, stdout } = await run(process.execPath, ['--test-reporter=tap', path], { env: {} });
    assert.equal(code, 0, stdout);
    assert.match(stdout, /^# pass [1-9]/m);
  });

const [FIRST_PROGRAM, ...EXCERPTS] = Array.from(
  read(example('../library.md')).matchAll(/^```[jt]s\n([^]*?)^```$/gm),
  ([, code]) => code,
);

test('the first program in library.md requires a login', async (t) => {
  const passwords = fileURLToPath(new URL('../compat/passwords-76418b7', import.meta.url));
  const code = FIRST_PROGRAM.replace(/:(?:1884|8080)/g, ':0')
    .replace('mqtt://localhost:1883', (await startAedes(t)).url)
    .replace("'passwords'", JSON.stringify(passwords))
    .replace("'acl.conf'", JSON.stringify(tempFile(t, 'acl.conf', 'user alice\ntopic home/#\n')));
  const program = start(t, process.execPath, ['--input-type=module', '--eval', code], { cwd: example('') });
  const [, ...urls] = await program.printed(/listening on (\S+) (\S+)\n/);
  for (const url of urls) {
    await assert.rejects(connectClient(t, url), /Connection refused/);
    await (await connectClient(t, url, as('alice'))).subscribeAsync('home/#');
  }
});

test('all other code in library.md is copied from the examples', () => {
  const files = readdirSync(example('')).map((name) => read(example(name)));
  assert.ok(EXCERPTS.length > 0);
  for (const excerpt of EXCERPTS)
    assert.ok(
      files.some((file) => file.includes(excerpt)),
      excerpt,
    );
});

const MOSQUITTO = needs('mosquitto');
const summary = ({ topic, payload }) => `${topic} ${payload}`;

test('injecting.js sends messages to the device and to the broker', MOSQUITTO, async (t) => {
  const broker = await startMosquitto(t);
  const { url } = await startProxy(t, { TARGET: broker.url, HANDLERS: example('injecting.js') });
  for (const protocolVersion of [4, 5]) {
    const backEnd = await connectClient(t, broker.url);
    await backEnd.subscribeAsync('#');
    const device = await connectClient(t, url, { clientId: 'bell', protocolVersion });
    device.publish('admin/open', '');
    assert.deepEqual((await device.messages.atLeast(2)).map(summary), [
      'proxy/hello welcome, bell',
      'proxy/denied admin/open',
    ]);
    assert.equal(
      summary(await backEnd.messages.first()),
      'audit/denied {"client":"bell","topic":"admin/open"}',
    );
  }
});

test(
  'migrating.js moves some devices, and the log, the inspector and check name their broker',
  MOSQUITTO,
  async (t) => {
    const [old, next] = [await startMosquitto(t), await startMosquitto(t)];
    const settings = { TARGET: old.url, HANDLERS: example('migrating.js'), INSPECTOR_PORT: 0 };
    const env = { ...environment(settings), NEW_BROKER: next.url };
    const proxy = await startProxy(t, {}, { env });
    for (const [clientId, broker] of Object.entries({ 'pump-1': next, lamp: old })) {
      await connectClient(t, proxy.url, { clientId });
      await broker.printed(new RegExp(`as ${clientId} `));
      await proxy.logged({ msg: 'connected', clientId, target: broker.url });
      const { clients } = await (
        await fetch(`${proxy.started.inspector}api/clients?client=${clientId}`)
      ).json();
      assert.equal(clients[0].target, broker.url);
    }
    const { stdout } = await runCommand(['check', '--client-id', 'pump-2', '--publish', 't'], {}, { env });
    assert.ok(stdout.includes(`Its broker is ${next.url}.`));
  },
);

test('bad-network.js delays, loses, repeats and cuts', MOSQUITTO, async (t) => {
  const broker = await startMosquitto(t);
  const proxy = await startProxy(t, { TARGET: broker.url, HANDLERS: example('bad-network.js') });
  const device = await connectClient(t, proxy.url, { will: { topic: 'will', payload: '' } });
  await device.subscribeAsync('test/#');
  const sender = await connectClient(t, broker.url);
  await sender.subscribeAsync('will');
  for (const effect of ['slow', 'lost', 'twice']) await sender.publishAsync(`test/${effect}`, '', { qos: 1 });
  await device.messages.atLeast(3);
  sender.publish('test/cut', 'payload');
  await Promise.all([device.closed, sender.messages.first()]);
  assert.deepEqual(
    device.messages.map(({ topic }) => topic),
    ['test/slow', 'test/twice', 'test/twice'],
  );
  await proxy.logged({
    topic: 'test/lost',
    outcome: 'dropped',
    reason: 'lost on purpose',
    handler: 'bad-network.js',
  });
  await proxy.logged({ msg: 'closed', reason: 'bad-network.js cut the connection: cut on purpose' });
});
