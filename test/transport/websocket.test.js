import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Agent, createServer, get } from 'node:http';
import { test } from 'node:test';
import { WebSocket, WebSocketServer } from 'ws';
import { CONNECT, hex, packet } from '../support/bytes.js';
import { runCommand } from '../support/command.js';
import { startLibrary } from '../support/library.js';
import { memoryInUse } from '../support/memory.js';
import { listen } from '../support/net.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';
import { Recording } from '../support/waiting.js';

async function setUp(t, listener, options) {
  const broker = await startSilentBroker(t);
  return {
    broker,
    ...(await startLibrary(t, broker.url, {
      listener: { url: 'ws://127.0.0.1:0/mqtt', ...listener },
      ...options,
    })),
  };
}

async function open(t, url, protocols, options) {
  const socket = new WebSocket(url, protocols, options);
  socket.messages = new Recording();
  socket.on('message', socket.messages.add);
  await once(socket, 'open');
  t.after(() => socket.terminate());
  return socket;
}

test('messages may be cut anywhere, and each packet leaves as one message', async (t) => {
  const { broker, url } = await setUp(t);
  const device = await open(t, url, 'mqtt');
  for (const part of [`${CONNECT[4]} 30 05`, '', "00 01 't'", "'pq' c0 00"]) device.send(hex(part));
  const upstream = await broker.sockets.first();
  assert.deepEqual((await upstream.packets.atLeast(3))[1].bytes, hex("30 05 00 01 't' 'pq'"));

  const packets = [
    hex('d0 00'),
    packet(0x30, "00 01 't'", Buffer.alloc(200_000)),
    hex("30 03 00 01 't'"),
    hex('d0 00'),
  ];
  upstream.write(Buffer.concat(packets));
  assert.deepEqual((await device.messages.atLeast(5)).slice(1), packets);
});

test('a WebSocket broker gets one packet in each message too', async (t) => {
  const messages = new Recording();
  const server = createServer();
  new WebSocketServer({ server }).on('connection', (socket) =>
    socket.on('message', messages.add).send(hex('20 02 00 00')),
  );
  const proxy = await startLibrary(t, `ws://127.0.0.1:${await listen(t, server)}/mqtt`);
  rawClient(t, proxy.port, `${CONNECT[4]} c0 00 e0 00`).end();
  assert.deepEqual(await messages.atLeast(3), [CONNECT[4], 'c0 00', 'e0 00'].map(hex));
});

test('a subprotocol that was offered is echoed, and none is needed', async (t) => {
  const { url } = await setUp(t);
  for (const [offered, chosen] of [
    [['mqtt'], 'mqtt'],
    [['mqttv3.1'], 'mqttv3.1'],
    [['chat', 'mqttv3.1', 'mqtt'], 'mqtt'],
    [[], ''],
  ]) {
    assert.equal((await open(t, `${url}?token=1`, offered)).protocol, chosen);
  }
});

test('gates see the upgrade headers', async (t) => {
  const { url, connects } = await setUp(t);
  (await open(t, url, 'mqtt', { headers: { cookie: 'a=1' } })).send(hex(CONNECT[4]));
  const { headers, transport } = await connects.first();
  assert.deepEqual([headers.cookie, transport], ['a=1', 'ws']);
});

test('other paths, other origins and plain requests are refused', async (t) => {
  const { url, port, closes } = await setUp(t, { origins: ['https://App.example/'] });
  await assert.rejects(open(t, `${url}/other`), /404/);
  await assert.rejects(open(t, url, 'mqtt', { origin: 'https://evil.example' }), /403/);
  await open(t, url, 'mqtt', { origin: 'https://app.example' });
  await open(t, url, 'mqtt');
  assert.equal((await fetch(`http://127.0.0.1:${port}/mqtt`)).status, 426);
  assert.equal((await fetch(`http://127.0.0.1:${port}/`)).status, 404);
  await rawClient(t, port, CONNECT[4]).ended;
  assert.match(
    closes.map(({ message }) => message).join(),
    /another path.*origin https:\/\/evil.*this port is for WebSocket/,
  );
});

test('a text message ends the connection with its reason, after what came before it', async (t) => {
  const { url, closes, broker } = await setUp(t, {}, { handlers: [{ authPublish: async () => true }] });
  const device = await open(t, url);
  device.send(hex(CONNECT[5]));
  await device.messages.first();
  device.send(hex("30 04 00 01 't' 00"));
  device.send(hex('ff'), { binary: false });
  device.send(hex('c0 00'));
  assert.equal((await once(device, 'close'))[0], 1003);
  assert.deepEqual(device.messages.at(-1), hex('e0 02 82 00'));
  assert.deepEqual(
    [closes[0].code, closes[0].message],
    ['protocol-error', 'the client sent a WebSocket text message, and MQTT needs binary ones'],
  );
  await broker.sockets[0].ended;
  assert.deepEqual(
    broker.sockets[0].packets.map(({ type }) => type),
    [1, 3],
  );
});

test('a listener serves a list of paths, or any', async (t) => {
  for (const [WS_PATH, expected] of [
    ['/, /ws, mqtt', [true, true, true, false]],
    ['*', [true, true, true, true]],
    ['/*', [true, true, true, true]],
  ]) {
    const { urls } = await startHere(t, { TARGET: (await startSilentBroker(t)).url, WS_PATH });
    const isServed = (path) => open(t, new URL(path, urls.ws)).then(Boolean, () => false);
    assert.deepEqual(await Promise.all(['/', '/ws', '/mqtt?a=b', '/other'].map(isServed)), expected);
  }
  assert.match((await runCommand([], { WS_PATH: '/a/*' })).stderr, /expected whole paths, or \* alone/);
});

test('an upgrade on a connection that has served HTTP for long gets the whole connect timeout', async (t) => {
  const onRequest = (_request, response) => response.end();
  const { url, port } = await setUp(t, { onRequest });
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  t.after(() => agent.destroy());
  const [response] = await once(get({ host: '127.0.0.1', port, path: '/page', agent }), 'response');
  const { socket } = response;
  await once(response.resume(), 'end');

  const now = performance.now.bind(performance);
  t.mock.method(performance, 'now', () => now() + 60_000);
  const timers = t.mock.method(globalThis, 'setTimeout');
  const device = await open(t, url, 'mqtt', { agent });
  assert.equal(device._socket, socket);
  assert.ok(timers.mock.calls.some(({ arguments: [, delay] }) => delay === 10_000));
  device.send(hex(CONNECT[4]));
  assert.deepEqual(await device.messages.first(), hex('20 02 00 00'));
});

test('an unauthenticated peer cannot make the proxy buffer a huge message, but a client can send one after its CONNECT', async (t) => {
  const { url, closes, broker } = await setUp(t);
  const large = packet(0x30, "00 01 't'", Buffer.alloc(2_000_000));
  const hugeConnect = packet(0x10, Buffer.alloc(1_000_000));
  (await open(t, url)).on('error', () => {}).send(hugeConnect.subarray(0, 100), { fin: false });
  assert.equal((await closes.first()).code, 'packet-too-large');

  const device = await open(t, url);
  device.send(hex(CONNECT[4]));
  device.send(large);
  device.close();
  assert.ok((await (await broker.sockets.first()).packets.atLeast(2))[1].bytes.equals(large));
});

test('the connect timeout covers an upgrade that never ends', async (t) => {
  const { port, closes } = await setUp(t, {}, { connectTimeout: 50 });
  await rawClient(t, port, "'GET /mqtt HTTP/1.1' 0d 0a").ended;
  assert.equal((await closes.first()).code, 'connect-timeout');
});

test('X-Forwarded-For is used only from trusted proxies, and only up to the first untrusted address', async (t) => {
  const cases = [
    [[], '203.0.113.9', '127.0.0.1'],
    [['127.0.0.1'], '10.0.0.1, 203.0.113.9', '203.0.113.9'],
    [['127.0.0.1', '192.0.2.0/24'], '10.0.0.1, [2001:db8::1]:80, 192.0.2.7', '2001:db8::1'],
    [['127.0.0.1'], 'unknown', ''],
  ];
  for (const [trustedProxies, header, address] of cases) {
    const { url, connects } = await setUp(t, { trustedProxies });
    (await open(t, url, 'mqtt', { headers: { 'x-forwarded-for': header } })).send(hex(CONNECT[4]));
    assert.equal((await connects.first()).address, address);
  }
});

test("the proxy's own HTTP answers close their connection", async (t) => {
  const { port } = await setUp(t);
  for (const path of ['/', '/mqtt'])
    assert.equal((await fetch(`http://127.0.0.1:${port}${path}`)).headers.get('connection'), 'close');
});

test('the proxy pings for a device whose one message is slow to arrive', async (t) => {
  const { broker, url } = await setUp(t);
  const device = await open(t, url);
  device.send(hex("10 0d 00 04 'MQTT' 04 02 00 01 00 01 'd'"));
  await device.messages.first();
  device.send(hex("30 05 00 01 't'"), { fin: false });
  await broker.sockets[0].packets.first(({ type }) => type === 12);
});

test('what a refused client goes on sending is not kept', async (t) => {
  const { url } = await setUp(t, {}, { handlers: [{ authConnect: () => false }] });
  const device = await open(t, url);
  // It does not read the proxy's close frame, and so keeps sending.
  device.pause();
  device.send(hex(CONNECT[4]));
  const piece = Buffer.alloc(1024 * 1024);
  const before = memoryInUse();
  for (let count = 0; count < 24; count++)
    await new Promise((sent) => device.send(piece, { fin: false }, sent));
  assert.ok(memoryInUse() - before < 4 * 1024 * 1024);
});
