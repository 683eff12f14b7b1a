import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';
import { identityOf } from '../../dist/lib/policy/client-state.js';
import { connectClient } from '../support/clients.js';
import { connectPuppet, follow, startInspected, startPuppetBroker } from './support.js';

async function withTraffic(t) {
  const proxy = await startInspected(t);
  const lamp = await connectClient(t, proxy.url, { clientId: 'lamp-1', username: 'ann', keepalive: 45 });
  const door = await connectClient(t, proxy.url, { clientId: 'door' });
  await door.subscribeAsync(['home/#', 'spare'], { qos: 0 });
  await door.unsubscribeAsync('spare');
  await lamp.publishAsync('home/lamp', 'on', { qos: 1, retain: true });
  await door.messages.first();
  await lamp.publishAsync('old', '7', { qos: 1 });
  await door.publishAsync('admin/unlock', 'now', { qos: 1 });
  return { ...proxy, lamp, door };
}

test('packets are listed oldest first, and each filter narrows them', async (t) => {
  const { get } = await withTraffic(t);
  const list = async (query) =>
    (await get(`packets?${query}`)).packets.map(
      ({ clientId, type, topic }) => `${clientId} ${topic ?? type}`,
    );

  assert.deepEqual(await list('type=PUBLISH'), [
    'lamp-1 home/lamp',
    'door home/lamp',
    'lamp-1 old',
    'door admin/unlock',
  ]);
  assert.deepEqual(await list('type=connect,suback&client=door'), ['door connect', 'door suback']);
  assert.deepEqual(await list('client=lamp'), []);
  assert.deepEqual(await list('client=lamp*&topic=%2B/lamp'), ['lamp-1 home/lamp']);
  assert.deepEqual(await list('topic=new'), ['lamp-1 old']);
  assert.deepEqual(await list('outcome=denied,generated'), ['door admin/unlock', 'door puback']);
  assert.deepEqual(await list('limit=1&topic='), ['door puback']);
  const [{ connection }] = (await get('clients?client=door')).clients;
  assert.deepEqual(await list(`connection=${connection}&type=connack`), ['door connack']);
});

test('a packet shows its rewrite, the rule that denied it and the time of its acknowledgement', async (t) => {
  const { get } = await withTraffic(t);
  const [denied] = (await get('packets?outcome=denied')).packets;
  assert.deepEqual([denied.handler, denied.reason], ['rules', 'admin/ is closed']);

  const [{ id }] = (await get('packets?outcome=rewritten')).packets;
  const { topicAfter, ackMs, content, contentAfter } = await get(`packets/${id}`);
  assert.equal(topicAfter, 'new');
  assert.deepEqual(content.payload, { format: 'text', preview: '7', size: 1, shortened: false, hex: '37' });
  assert.deepEqual([content.fields.topic, contentAfter.fields.topic], ['old', 'new']);
  assert.equal(contentAfter.payload.preview, '{"was":"7"}');
  const ack = (await get('packets?type=puback')).packets.find(({ acknowledges }) => acknowledges === id);
  assert.equal(typeof ackMs, 'number');
  assert.equal(ack.ackMs, ackMs);
});

test('a large packet is kept shortened, with its properties and its true size', async (t) => {
  const broker = await startPuppetBroker(t);
  const { url, get } = await startInspected(t, { target: broker.url, bufferSize: 64 * 1024 });
  const device = await connectPuppet(t, url, { clientId: 'camera', protocolVersion: 5 });
  device.send({
    cmd: 'publish',
    topic: 'still',
    payload: 'é'.repeat(50_000),
    properties: { contentType: 'text' },
  });
  await broker.peers[0].next('publish');

  const [{ id, payload }] = (await get('packets?type=publish')).packets;
  assert.deepEqual(payload, { format: 'text', preview: 'é'.repeat(256), size: 100_000, shortened: true });
  const { content } = await get(`packets/${id}`);
  assert.deepEqual([content.shortened, content.hex.length / 2], [true, 4096]);
  assert.deepEqual([content.payload.format, content.payload.size], ['text', 100_000]);
  assert.deepEqual(content.fields.properties, { contentType: 'text' });
});

test('clients are listed with their connection details, subscriptions and counts, and can be disconnected', async (t) => {
  const { get, api, lamp, closes } = await withTraffic(t);
  const [first, second] = (await get('clients')).clients;
  const { clientId, username, address, transport, protocolVersion, keepalive, state } = first;
  assert.deepEqual(
    [clientId, username, address, transport, protocolVersion, keepalive, state],
    ['lamp-1', 'ann', '127.0.0.1', 'tcp', 4, 45, 'connected'],
  );
  assert.deepEqual([first.uplink.packets, first.uplink.messages, second.downlink.messages], [3, 2, 1]);
  assert.deepEqual([second.subscriptions, second.denials], [[{ topic: 'home/#', qos: 0 }], 1]);

  const remove = async () => (await fetch(`${api}/clients/${first.connection}`, { method: 'DELETE' })).status;
  assert.equal(await remove(), 204);
  await Promise.all([lamp.closed, closes.first()]);
  const { closed } = (await get('clients')).clients.at(-1);
  assert.deepEqual([closed.by, closed.message], ['proxy', 'disconnected from the inspector']);
  assert.equal(await remove(), 404);
});

test('refused clients and connections that never spoke MQTT are listed, and silent probes are not', async (t) => {
  const { url, get, closes } = await startInspected(t);
  await connectPuppet(t, url, { clientId: 'banned' });
  for (const bytes of ['', 'GET / HTTP/1.1\r\n\r\n'])
    connect(new URL(url).port, '127.0.0.1')
      .on('error', () => {})
      .end(bytes);
  await closes.atLeast(3);

  const { clients, rejections } = await get('clients');
  assert.deepEqual(
    [...clients, ...rejections].map(({ closed }) => closed.code),
    ['denied', 'not-mqtt'],
  );
  assert.equal((await get('overview')).clients, 0);
});

test("topics are listed under the broker's names, and a denied message leaves no value", async (t) => {
  const { get } = await withTraffic(t);
  const rows = (await get('topics')).topics.map((one) => [
    one.topic,
    one.published,
    one.delivered,
    one.denied,
    one.last?.payload.preview,
  ]);
  assert.deepEqual(rows.sort(), [
    ['admin/unlock', 0, 0, 1, undefined],
    ['home/lamp', 1, 1, 0, 'on'],
    ['new', 1, 0, 0, '{"was":"7"}'],
  ]);
  assert.equal((await get('topics?topic=home/%23')).topics.length, 1);
});

test('the stream joins recent packets to live ones, each once', async (t) => {
  const { api, lamp } = await withTraffic(t);
  const events = await follow(t, `${api}/stream?client=lamp-1&type=publish&recent=1`);
  await lamp.publishAsync('live', 'a\n\nevent: lost\ndata: {}\n\n');
  await lamp.publishAsync('last', '');
  const seen = (await events.atLeast(3)).map(({ event, topic }) => `${event} ${topic}`);
  assert.deepEqual(seen, ['packet old', 'packet live', 'packet last']);
});

test('a bad request gets an error that says what is wrong', async (t) => {
  const { api } = await startInspected(t);
  for (const [path, status, error] of [
    ['packets?topic=a/%23/b', 400, /topic must be a topic filter/],
    ['stream?type=pubish', 400, /type must be one or more of connect, /],
    ['packets?limit=0', 400, /limit must be a whole number from 1 to 10000/],
    ['capture.pcapng?clinet=a', 400, /clinet is not a parameter here; expected client, /],
    ['packets?client=a&client=b', 400, /client is given more than once/],
    ['packets/9', 404, /packet 9 is not in the history/],
    ['clients/1', 405, /expected DELETE/],
    ['nothing', 404, /no such route/],
  ]) {
    const response = await fetch(`${api}/${path}`);
    assert.equal(response.status, status, path);
    assert.match((await response.json()).error, error);
  }
});

test('a burst of quick requests succeeds despite the limit on concurrent ones', async (t) => {
  const { port } = await withTraffic(t);
  const sockets = Array.from({ length: 30 }, () => connect(port, '127.0.0.1'));
  t.after(() => sockets.forEach((socket) => socket.destroy()));
  const ask = async (socket, path) => {
    socket.write(`GET /api/${path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\n\r\n`);
    return String(await once(socket, 'data')).split(' ')[1];
  };
  for (const path of ['overview', 'packets/1', 'topic?topic=home/lamp'])
    assert.deepEqual(await Promise.all(sockets.map((socket) => ask(socket, path))), Array(30).fill('200'));
});

test('user filters packets and clients, and a DELETE disconnects all that match', async (t) => {
  const { url, api, get } = await startInspected(t);
  const connected = [];
  for (const [clientId, username] of [['a', 'ann'], ['b', 'anna'], ['c', 'bob'], ['d']])
    connected.push(await connectClient(t, url, { clientId, username }));
  const ids = (rows) => rows.map(({ clientId }) => clientId).join('');
  assert.equal(ids((await get('packets?type=connect&user=ann')).packets), 'a');
  assert.equal(ids((await get('clients?user=*')).clients), 'abc');

  const remove = (query) => fetch(`${api}/clients?${query}`, { method: 'DELETE' });
  for (const query of ['', 'user=&client=']) assert.equal((await remove(query)).status, 400);
  assert.equal(ids((await (await remove('user=bob&client=a')).json()).disconnected), '');
  assert.equal(ids((await (await remove('user=ann*')).json()).disconnected), 'ab');
  await Promise.all(connected.slice(0, 2).map(({ closed }) => closed));
  assert.equal(ids((await get('clients')).clients.filter(({ closed }) => !closed)), 'cd');
});

test('a client shows its login method and its current roles, and never its claims', async (t) => {
  let logIn;
  const login = {
    authConnect(client) {
      logIn = (roles) =>
        identityOf(client).logIn({ authMethod: 'jwt', claims: { email: 'ann@home' }, roles });
      logIn(['viewer']);
    },
  };
  const { url, get, closes } = await startInspected(t, { handlers: [login] });
  const device = await connectClient(t, url, { clientId: 'lamp' });
  const listed = async () => (await get('clients')).clients[0];
  const { authMethod, roles } = await listed();
  assert.deepEqual([authMethod, roles], ['jwt', ['viewer']]);
  logIn(Array.from({ length: 5000 }, (_, index) => `role${index}`));
  for (const end of [() => {}, () => device.endAsync().then(() => closes.first())]) {
    await end();
    const client = await listed();
    assert.deepEqual([client.roles.length, client.roles[0], client.rolesShortened], [32, 'role0', true]);
    assert.doesNotMatch(JSON.stringify(client), /ann@home/);
  }
});
