import assert from 'node:assert/strict';
import { test } from 'node:test';
import { rules } from '../../dist/lib/index.js';
import { until } from '../access/asking.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { connectPuppet, follow, startInspected, startPuppetBroker } from './support.js';

test('sums by id cover connections that are no longer listed, and say what they leave out', async (t) => {
  const { recorder, get } = await startInspected(t);
  let connection = 0;
  const visit = (id, bytes) => {
    const client = {
      connection: ++connection,
      id,
      address: '::1',
      port: 1,
      transport: 'tcp',
      protocolVersion: 4,
      roles: [],
    };
    recorder.connections.getOrCreate(client).uplink.bytes = bytes;
    recorder.disconnect(client, {
      code: 'client-disconnected',
      by: 'client',
      message: 'the client disconnected',
    });
  };
  for (let count = 0; count < 3000; count++) visit('sleeper', 100);
  assert.deepEqual((await get('clients')).omitted, { connections: 2000, bytes: 200_000 });
  const { clients, omitted } = await get('clients?sum=id');
  assert.deepEqual(
    [clients.length, clients[0].connections, clients[0].uplink.bytes, omitted],
    [1, 3000, 300_000, undefined],
  );

  for (let count = 0; count < 9000; count++) visit(`random${count}`, 10);
  const crowded = await get('clients?sum=id');
  const bytes = crowded.clients.reduce((sum, { uplink }) => sum + uplink.bytes, 0);
  assert.equal(crowded.clients.find(({ clientId }) => clientId === 'sleeper').uplink.bytes, 300_000);
  assert.ok(crowded.clients.length < 5200);
  assert.equal(bytes + crowded.omitted.bytes, 390_000);
});

test('a list and a stream say that earlier packets match, and ids bound an export', async (t) => {
  const { url, api, get } = await startInspected(t);
  const meter = await connectClient(t, url);
  for (const payload of 'abc') await meter.publishAsync('t', payload, { qos: 1 });
  const { packets, shortened } = await get('packets?topic=t&limit=3');
  assert.deepEqual([shortened, (await get('packets?topic=t&limit=2')).shortened], [undefined, true]);
  const stream = await follow(t, `${api}/stream?topic=t&recent=2&with=omissions`);
  assert.deepEqual(
    (await stream.atLeast(3)).map(({ event }) => event),
    ['shortened', 'packet', 'packet'],
  );
  const { id } = packets[1];
  assert.match(
    await (await fetch(`${api}/packets.csv?firstId=${id}&lastId=${id}`)).text(),
    /^.*\n.*,t,b,.*\n$/,
  );
});

test('a request that names another run is refused', async (t) => {
  const here = await startInspected(t);
  const other = await startInspected(t);
  const lamp = await connectClient(t, here.url);
  const disconnect = async ({ get }) => {
    const headers = { 'mproxy-run': (await get('overview')).run };
    return (await fetch(`${here.api}/clients/${number}`, { method: 'DELETE', headers })).status;
  };
  const [{ connection: number }] = (await here.get('clients')).clients;
  assert.equal(await disconnect(other), 412);
  await lamp.publishAsync('still', 'here', { qos: 1 });
  assert.equal(await disconnect(here), 204);
});

test('a clear of a retained value is unconfirmed until a delivery shows what the broker did', async (t) => {
  const broker = await startPuppetBroker(t);
  const { url, get, packets } = await startInspected(t, { target: broker.url });
  const hub = await connectPuppet(t, url, { clientId: 'hub' });
  let count = 2;
  const stateAfter = async (peer, payload, retain) => {
    peer.send({ cmd: 'publish', topic: 't', payload, retain });
    await packets.atLeast(++count);
    const [{ retainedValue, retainedBy, unconfirmedClear }] = (await get('topics')).topics;
    return [retainedValue?.payload.preview, retainedBy, unconfirmedClear?.before.payload.preview];
  };
  assert.deepEqual(await stateAfter(hub, 'on', true), ['on', 'hub', undefined]);
  assert.deepEqual(await stateAfter(hub, '', true), [undefined, undefined, 'on']);
  assert.deepEqual(await stateAfter(broker.peers[0], 'on', true), ['on', 'hub', undefined]);
  assert.deepEqual(await stateAfter(hub, '', true), [undefined, undefined, 'on']);
  assert.deepEqual(await stateAfter(broker.peers[0], '', false), [undefined, undefined, undefined]);
});

test('properties are searched, and numbers in quotes are plotted', async (t) => {
  const { url, get, packets } = await startInspected(t, { target: (await startPuppetBroker(t)).url });
  const meter = await connectPuppet(t, url, { clientId: 'meter', protocolVersion: 5 });
  const properties = { userProperties: { batch: ['a', 'Lot-7'] }, correlationData: Buffer.from('0xab') };
  meter.send({ cmd: 'publish', topic: 't', payload: '{"v":"21.5","name":"x"}', properties });
  meter.send({ cmd: 'publish', topic: 't', payload: '{"v":"-3"}' });
  await packets.atLeast(4);
  const found = async (q) => (await get(`packets?q=${q}`)).packets.map(({ id }) => id);
  assert.deepEqual([await found('lot-7'), await found('batch'), await found('userProp')], [[3], [3], []]);
  // Text that looks like hex is written in hex, so that it is resent and copied as it was.
  assert.equal((await get('packets/3')).content.fields.properties.correlationData, '0x30786162');
  const { series } = await get('topic?topic=t');
  assert.deepEqual(
    series.map(({ field, points }) => [field, points.map(([, value]) => value)]),
    [['v', [21.5, -3]]],
  );
});

test('a rewritten packet names the rules that changed it', async (t) => {
  const yaml = `rules:
  - { name: move, topic: legacy/+, rename: home/x, on: [publish, subscribe] }
  - { name: other, topic: home/y, retain: true }
  - { name: keep, topic: home/x, retain: true }
  - { name: check, topic: strict, schema: { type: object }, otherwise: invalid }
`;
  const handler = rules({ path: tempFile(t, 'rules.yaml', yaml), ...until(t) });
  const { url, get } = await startInspected(t, { handlers: [handler] });
  const meter = await connectClient(t, url);
  for (const topic of ['legacy/a', 'strict', 'plain']) await meter.publishAsync(topic, '1', { qos: 1 });
  await meter.subscribeAsync('legacy/a');
  const { packets } = await get('packets?type=publish,subscribe&direction=uplink');
  assert.deepEqual(
    packets.map(({ rewrittenBy, reasonKind }) => [rewrittenBy?.replace(/, \S+:\d+/g, ''), reasonKind]),
    [
      ['move; keep', undefined],
      ['check', 'diverted'],
      [undefined, undefined],
      ['move', undefined],
    ],
  );
});
