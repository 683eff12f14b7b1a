import assert from 'node:assert/strict';
import { test } from 'node:test';
import { faults } from '../../dist/lib/index.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';

const JSON_TYPE = { 'content-type': 'application/json' };

async function startControlled(t, settings = {}) {
  const proxy = await startProxy(t, {
    TARGET: settings.TARGET ?? (await startAedes(t)).url,
    INSPECTOR_PORT: 0,
    INSPECTOR_CONTROLS: true,
    ...settings,
  });
  const api = `${proxy.started.inspector}api/`;
  return Object.assign(proxy, {
    get: async (path) => (await fetch(api + path)).json(),
    post: (path, body, headers = JSON_TYPE) =>
      fetch(api + path, { method: 'POST', headers, body: JSON.stringify(body) }),
    remove: (path) => fetch(api + path, { method: 'DELETE' }),
  });
}

test(
  'a message goes to the broker or to one device, bypasses the ACL, and is logged',
  needs('mosquitto'),
  async (t) => {
    const broker = await startMosquitto(t);
    const proxy = await startControlled(t, { TARGET: broker.url, ACL_FILE: tempFile(t, 'acl', '') });
    const device = await connectClient(t, proxy.url, { clientId: 'dev', protocolVersion: 5 });
    const watcher = await connectClient(t, broker.url, { protocolVersion: 5 });
    await watcher.subscribeAsync('#', { rap: true });

    assert.equal((await proxy.post('clients/1/deliver', { topic: 'cmd', payload: 'on' })).status, 204);
    assert.equal((await device.messages.first()).payload, 'on');
    await proxy.post('clients/1/publish', {
      topic: 'a',
      payloadHex: '00ff',
      retain: true,
      properties: { correlationData: '0x01fe' },
    });
    const { packet } = await watcher.messages.first();
    assert.deepEqual(
      [
        packet.topic,
        packet.payload.toString('hex'),
        packet.retain,
        packet.properties.correlationData.toString('hex'),
      ],
      ['a', '00ff', true, '01fe'],
    );
    await proxy.logged({ msg: 'inspector control', control: 'publish', clientId: 'dev', topic: 'a' });
  },
);

test('bad requests, and those of other origins, do nothing', async (t) => {
  const proxy = await startControlled(t);
  await connectClient(t, proxy.url);
  for (const [path, body, status, error, headers] of [
    ['clients/9/publish', { topic: 'a' }, 404, /not open/],
    ['clients/1/publish', { topic: 'a/#' }, 400, /illegal/],
    ['clients/1/publish', { topic: 'a', qos: 1 }, 400, /qos is not a field of a message/],
    ['clients/1/publish', { topic: 'a', payloadHex: 'f' }, 400, /hex digits/],
    ['clients/1/publish', { topic: 'a', payload: 7 }, 400, /payload/],
    ['clients/1/publish', { topic: 'a', payload: 'x'.repeat(1 << 20) }, 413, /over/],
    ['faults', [], 400, /JSON object/],
    ['faults', {}, 400, /action must be/],
    ['faults', { action: 'drop', clientId: 'a' }, 400, /has no clientId/],
    ['faults', { action: 'drop', client: null }, 400, /client must be/],
    ['faults', { action: 'delay' }, 400, /needs ms/],
    ['faults', { action: 'drop', topic: 'a', type: 'puback' }, 400, /only a publish/],
    ['faults', { action: 'drop' }, 415, /application\/json/, { 'content-type': 'text/plain' }],
    ['faults', { action: 'drop' }, 403, /other origins/, { ...JSON_TYPE, origin: 'http://localhost:1' }],
  ]) {
    const response = await proxy.post(path, body, headers);
    assert.equal(response.status, status);
    assert.match((await response.json()).error, error);
  }
  assert.deepEqual(
    [(await proxy.get('faults')).faults, (await proxy.get('packets?type=publish')).packets],
    [[], []],
  );
});

test('without the setting there are no controls', async (t) => {
  const proxy = await startControlled(t, { INSPECTOR_CONTROLS: undefined });
  await connectClient(t, proxy.url);
  for (const response of [
    await proxy.post('clients/1/publish', { topic: 'a' }),
    await proxy.post('faults', { action: 'drop' }),
    await proxy.remove('faults/1'),
  ])
    assert.equal(response.status, 403);
  assert.equal((await proxy.get('overview')).faults, undefined);
});

test('faults drop, delay and cut only the packets that they match, and mark them', async (t) => {
  const proxy = await startControlled(t);
  const [device, other] = [
    await connectClient(t, proxy.url, { clientId: 'dev' }),
    await connectClient(t, proxy.url),
  ];
  await proxy.post('faults', { action: 'drop', client: 'dev', type: 'puback', times: 1 });
  await other.publishAsync('a', '', { qos: 1 });
  device.publish('a', '', { qos: 1 }, () => {});
  await device.publishAsync('a', '', { qos: 1 });
  assert.equal(Object.keys(device.outgoing).length, 1);

  const { id } = await (await proxy.post('faults', { action: 'delay', topic: 'slow/#', ms: 600_000 })).json();
  const held = device.publishAsync('slow/a', '', { qos: 1 });
  await poll(async () => (await proxy.get('overview')).faults[0].hits === 1);
  await other.publishAsync('a', '', { qos: 1 });
  assert.equal((await proxy.remove(`faults/${id}`)).status, 204);
  await held;

  await proxy.post('faults', { action: 'cut', client: 'd*', direction: 'uplink', after: 3 });
  device.publish('a', 'x');
  await device.closed;
  const { packets } = await proxy.get('packets?q=fault');
  assert.deepEqual(
    packets.map(({ type, outcome, reason }) => [type, outcome, reason]),
    [
      ['puback', 'dropped', 'lost by fault 1'],
      ['publish', 'forwarded', 'delayed 600000 ms by fault 2'],
      ['publish', 'dropped', 'fault 3, after 3 bytes'],
    ],
  );
  assert.ok(other.connected);
});

test('the library exports faults for tests, including random ones', async (t) => {
  const network = faults([{ action: 'drop', topic: 'lossy', direction: 'uplink', chance: 0.5 }]);
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [network] });
  const client = await connectClient(t, proxy.url);
  await client.subscribeAsync('#');
  for (let count = 0; count < 100; count++) client.publish('lossy', '');
  const received = await poll(
    () => network.list()[0].hits + client.messages.length === 100 && client.messages.length,
  );
  assert.ok(received < 100);
});
