// The library between MQTT.js and Aedes. These need nothing but Node.

import assert from 'node:assert/strict';
import { createServer } from 'node:net';
import { test } from 'node:test';
import fc from 'fast-check';
import { createProxy } from '../../dist/lib/index.js';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { startLibrary } from '../support/library.js';
import { freePort, listen } from '../support/net.js';
import { rawClient } from '../support/raw.js';

const VERSIONS = { 3.1: { protocolId: 'MQIsdp', protocolVersion: 3 }, '3.1.1': {} };

for (const [version, protocol] of Object.entries(VERSIONS)) {
  for (const url of ['mqtt://127.0.0.1:0', 'ws://127.0.0.1:0/mqtt']) {
    test(`MQTT ${version} on ${url}: QoS, retained messages, wills and sessions`, async (t) => {
      const handlers = [{ authPublish: async (_client, { topic }) => topic !== 'no' }];
      const proxy = await startLibrary(t, (await startAedes(t)).url, { listener: { url }, handlers });
      const connect = (options) => connectClient(t, proxy.url, { ...protocol, ...options });
      const sender = await connect({ will: { topic: 'will', payload: 'gone' } });
      await sender.publishAsync('kept', 'last', { qos: 1, retain: true });
      const sleeper = await connect({ clientId: 'sleeper', clean: false });
      await sleeper.subscribeAsync('q', { qos: 1 });
      await sleeper.endAsync();

      const listener = await connect();
      await listener.subscribeAsync('#', { qos: 2 });
      await listener.messages.first();
      for (const qos of [0, 1, 2]) {
        await sender.publishAsync('no', 'denied', { qos });
        await sender.publishAsync('q', `m${qos}`, { qos });
        await listener.messages.atLeast(qos + 2);
      }
      sender.stream.destroy();
      const heard = (await listener.messages.atLeast(5)).map(
        ({ payload, packet }) => `${payload} ${packet.qos}`,
      );
      assert.deepEqual(heard, ['last 1', 'm0 0', 'm1 1', 'm2 2', 'gone 0']);

      const resumed = await connect({ clientId: 'sleeper', clean: false });
      assert.deepEqual(
        (await resumed.messages.atLeast(2)).map(({ payload }) => payload),
        ['m1', 'm2'],
      );
    });
  }
}

test('a sensor that disconnects without reading gets its message delivered, and no will fires', async (t) => {
  const proxy = await startLibrary(t, (await startAedes(t)).url, {
    handlers: [{ authConnect: async () => true }],
  });
  const listener = await connectClient(t, proxy.url);
  await listener.subscribeAsync('#');
  const sensor = rawClient(t, proxy.port);
  const connect = "10 13 00 04 'MQTT' 04 06 00 3c 00 01 's' 00 01 'w' 00 01 'w'";
  sensor.write(hex(`${connect} 30 04 00 01 't' 'p' e0 00`), () => sensor.destroy());
  assert.equal((await proxy.closes.first()).code, 'client-disconnected');
  await listener.messages.first();
  await listener.publishAsync('end', '');
  assert.deepEqual(
    (await listener.messages.atLeast(2)).map(({ topic }) => topic),
    ['t', 'end'],
  );
});

test("an MQTT 5 client gets an older broker's own refusal", async (t) => {
  const proxy = await startLibrary(t, (await startAedes(t)).url);
  const client = rawClient(t, proxy.port, CONNECT[5]);
  await client.ended;
  assert.deepEqual(
    client.packets.map(({ bytes }) => bytes),
    [hex('20 02 00 01')],
  );
});

test('random bytes end only their own connection', async (t) => {
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [{ authPublish: () => true }] });
  const neighbour = await connectClient(t, proxy.url);
  await neighbour.subscribeAsync('neighbour');
  const noise = fc.tuple(
    fc.constantFrom('', CONNECT[4]),
    fc.uint8Array({ minLength: 1, maxLength: 200, size: 'max' }),
  );
  let rounds = 0;
  const property = fc.asyncProperty(noise, async ([opening, bytes]) => {
    await rawClient(t, proxy.port, opening).end(bytes).ended;
    await neighbour.publishAsync('neighbour', '');
    await neighbour.messages.atLeast(++rounds);
  });
  await fc.assert(property, { seed: 1883, numRuns: 100 });
  assert.deepEqual(
    proxy.closes.filter(({ code }) => code === 'internal-error'),
    [],
  );
  assert.ok(neighbour.connected);
});

test('handle() serves a stream that was accepted elsewhere', async (t) => {
  const proxy = createProxy({ target: (await startAedes(t)).url });
  const port = await listen(
    t,
    createServer((socket) => proxy.handle(socket)),
  );
  const client = await connectClient(t, `mqtt://127.0.0.1:${port}`, { clientId: 'guest' });
  assert.deepEqual(
    [...proxy.clients].map(({ id, address, transport }) => [id, address, transport]),
    [['guest', '127.0.0.1', 'stream']],
  );
  await proxy.close();
  await client.closed;
  assert.equal(proxy.clients.size, 0);
  assert.deepEqual(
    proxy.traffic().map(({ type, packets }) => [type, packets]),
    [
      ['connect', 1],
      ['connack', 1],
    ],
  );
});

test('a broker that is down looks like a lost connection', async (t) => {
  for (const scheme of ['mqtt', 'mqtts', 'ws', 'wss']) {
    const proxy = await startLibrary(t, `${scheme}://localhost:${await freePort()}`);
    await assert.rejects(connectClient(t, proxy.url), /closed before a CONNACK/);
    assert.equal((await proxy.closes.first()).kind, 'connection-refused');
  }
});

test('a client over the connection limit can be told so, and can connect once another leaves', async (t) => {
  const proxy = await startLibrary(t, (await startAedes(t)).url, { maxConnections: 1, outageReply: 'code' });
  const first = await connectClient(t, proxy.url, { clientId: 'first' });
  const second = rawClient(t, proxy.port, CONNECT[5]);
  assert.deepEqual((await second.packets.first()).bytes, hex('20 03 00 89 00'));
  await first.endAsync();
  await proxy.closes.first(({ id }) => id === 'first');
  await connectClient(t, proxy.url);
});
