// Runs each recipe in docs/rules.md, exactly as it is printed there, against Mosquitto.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { Ajv } from 'ajv';
import { generate } from 'mqtt-packet';
import { parse } from 'yaml';
import { KEYS } from '../../dist/lib/rules/load/rules-file.js';
import { rules } from '../../dist/lib/rules/rules.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';

const read = (name) => readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8');
const RECIPES = Object.fromEntries(
  [...read('rules.md').matchAll(/^### (.*)\n[^]*?```yaml\n([^]*?)```/gm)].map(([, title, text]) => [
    title,
    text,
  ]),
);
const tested = [];

function recipe(title, body, prepare = async (_t, text) => text) {
  tested.push(title);
  test(title, needs('mosquitto'), async (t) => {
    const broker = await startMosquitto(t);
    const path = tempFile(t, 'rules.yaml', await prepare(t, RECIPES[title]));
    const proxy = await startLibrary(t, broker.url, { handlers: [rules({ path, signal: t.signal })] });
    const watcher = await connectClient(t, broker.url, { protocolVersion: 5 });
    await watcher.subscribeAsync('#', { rap: true });
    const device = (options) => connectClient(t, proxy.url, { protocolVersion: 5, ...options });
    const seen = async (count) =>
      (await watcher.messages.atLeast(count)).map(({ topic, payload }) => `${topic} ${payload}`);
    await body({ device, watcher, seen, proxy, t });
  });
}

recipe('Rename both ways', async ({ device, watcher, seen }) => {
  const old = await device({ clientId: 'old-1', protocolVersion: 4 });
  const recent = await device();
  await old.subscribeAsync(['legacy/+/cmd', 'end']);
  await old.publishAsync('legacy/hall/temp/in', '1', { qos: 1 });
  await old.publishAsync('legacy/hall', '2', { qos: 1 });
  await recent.publishAsync('legacy/hall/temp', '3', { qos: 1 });
  assert.deepEqual(await seen(3), ['home/hall/temp/in 1', 'home/hall 2', 'legacy/hall/temp 3']);
  await watcher.publishAsync('home/hall/cmd', 'on', { qos: 1 });
  await old.unsubscribeAsync('legacy/+/cmd');
  for (const topic of ['home/hall/cmd', 'end']) await watcher.publishAsync(topic, '');
  assert.deepEqual(
    (await old.messages.atLeast(2)).map(({ topic }) => topic),
    ['legacy/hall/cmd', 'end'],
  );
});

recipe('Map ON and OFF to JSON', async ({ device, seen }) => {
  const client = await device();
  for (const payload of ['ON', 'OFF', '{"on": 1}', '7']) await client.publishAsync('switch/a/state', payload);
  assert.deepEqual(
    (await seen(4)).map((line) => line.slice(15)),
    ['{"on":true}', '{"on":false}', '{"on": 1}', '7'],
  );
});

/** Tests a recipe that rewrites payloads. Each pair is a payload and its expected result. */
function rewriting(title, topic, pairs) {
  recipe(title, async ({ device, watcher }) => {
    const client = await device();
    for (const [payload] of pairs) await client.publishAsync(topic, payload);
    for (const [at, { payload }] of (await watcher.messages.atLeast(pairs.length)).entries())
      assert.equal(payload.replace(/(?<="received":)\d{10}\b/, 'NOW'), pairs[at][1]);
  });
}

rewriting('Read the payload as text', 'relay/a/state', [
  ['1', 'ON'],
  ['0', 'OFF'],
  ['1.0', '1.0'],
]);

const LARGE = 'x'.repeat(100_000);
rewriting('Add and remove a field', 'meter/a/reading', [
  [
    '{"t": 21.0, "password": "x", "2": 1e3, "1": 9007199254740993}',
    '{"t":21.0,"2":1e3,"1":9007199254740993,"received":NOW}',
  ],
  [`{"received":0,"a":"${LARGE}"}`, `{"received":NOW,"a":"${LARGE}"}`],
]);

rewriting('Turn a line of text into JSON', 'modem/a/line', [
  ['T=21,5; H=40', '{"celsius":21.5,"humidity":"40%"}'],
]);

rewriting('Sum up a list', 'plant/a/samples', [
  ['[4, 1.50, 9.0, 1.5]', '{"mean":4,"peak":9.0,"lowest":[1.50,1.5]}'],
  ['[7]', '{"mean":7,"peak":7,"lowest":[7]}'],
  ['[]', '[]'],
]);

rewriting('Clamp a value, and test a bit', 'valve/a/status', [
  ['{"raw":128,"flags":6}', '{"percent":50,"fault":true}'],
  ['{"raw":300,"flags":3}', '{"percent":100,"fault":false}'],
]);

recipe('Validate, with a dead-letter topic', async ({ device, watcher, seen }) => {
  const client = await device();
  for (const payload of ['{ "celsius": 20.0 }', '{"celsius":200}', ''])
    await client.publishAsync('home/a/state', payload, { retain: true });
  assert.deepEqual(await seen(3), [
    'home/a/state { "celsius": 20.0 }',
    'invalid/home/a/state {"celsius":200}',
    'home/a/state ',
  ]);
  assert.deepEqual(
    watcher.messages.map(({ packet }) => packet.retain),
    [true, false, true],
  );
});

recipe('Stamp the sender', async ({ device, watcher }) => {
  const properties = { userProperties: { sender: ['admin', 'root'], other: 'x' } };
  for (const username of ['ann', undefined])
    await (await device({ username })).publishAsync('a', '', { qos: 1, properties });
  const messages = await watcher.messages.atLeast(2);
  assert.deepEqual(
    messages.map(({ packet }) => ({ ...packet.properties.userProperties })),
    [{ other: 'x', sender: 'ann' }, { other: 'x' }],
  );
});

recipe('Forbid retained commands', async ({ device, seen }) => {
  const client = await device();
  await assert.rejects(client.publishAsync('cmd/a', 'open', { qos: 1, retain: true }), { code: 0x87 });
  await client.publishAsync('cmd/a', '', { retain: true });
  await client.publishAsync('cmd/a', 'open');
  assert.deepEqual(await seen(2), ['cmd/a ', 'cmd/a open']);
});

recipe('Cap QoS', async ({ device }) => {
  const granted = await (await device()).subscribeAsync({ a: { qos: 2 }, b: { qos: 0 } });
  assert.deepEqual(
    granted.map(({ qos }) => qos),
    [1, 0],
  );
});

recipe('Admit by address and client id', async ({ device, proxy, t }) => {
  assert.ok((await device({ clientId: 'pump-1' })).connected);
  await assert.rejects(device({ clientId: 'laptop' }), { code: 0x87 });
  const fromOtherAddress = rawClient(t, proxy.port, generate({ cmd: 'connect', clientId: 'pump-2' }), {
    localAddress: '127.0.0.2',
  });
  assert.equal((await fromOtherAddress.packets.first()).bytes.toString('hex'), '20020005');
});

recipe(
  'Move one group of devices',
  async ({ device, seen, t }) => {
    await device({ clientId: 'pump-1' });
    await t.newBroker.printed(/as pump-1/);
    await (await device({ clientId: 'valve' })).publishAsync('a', 'b');
    assert.deepEqual(await seen(1), ['a b']);
  },
  async (t, text) => text.replace('mqtt://new-broker:1883', (t.newBroker = await startMosquitto(t)).url),
);

test('every recipe has a test and is valid under rules.schema.json, which lists every key', () => {
  assert.deepEqual(Object.keys(RECIPES), tested);
  const schema = JSON.parse(read('rules.schema.json'));
  assert.deepEqual(Object.keys(schema.properties.rules.items.properties), Object.keys(KEYS));
  const validate = new Ajv({ allowUnionTypes: true }).compile(schema);
  for (const text of Object.values(RECIPES)) assert.ok(validate(parse(text)), text);
});

test('mproxy check prints the output that docs/rules.md shows', async (t) => {
  const RULES_FILE = tempFile(t, 'rules.yaml', RECIPES['Map ON and OFF to JSON']);
  const { stdout } = await runCommand(['check', '--publish', 'switch/hall/state', '--payload', 'ON'], {
    RULES_FILE,
  });
  assert.ok(read('rules.md').includes(`--payload ON\n${stdout}\`\`\``), stdout);
});
