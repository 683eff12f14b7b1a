import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { test } from 'node:test';
import fc from 'fast-check';
import { WebSocket, WebSocketServer } from 'ws';
import { CONNACK, CONNECT, hex, packet, string } from '../support/bytes.js';
import { startProxy } from '../support/command.js';
import { startLibrary } from '../support/library.js';
import { listen } from '../support/net.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';
import { Conversation, fakeClock, settle } from './conversation.js';

const KiB = 1024;
const NEEDS_PAYLOAD = { authPublish() {}, authDeliver() {} };
const messageOf = (size) => packet(0x30, string('a'), Buffer.alloc(size, size));

/** Conversations that share one proxy's budget. */
async function shareBudget(t, count, maxBuffered) {
  const first = new Conversation({ handlers: [NEEDS_PAYLOAD], maxBuffered });
  const { budget } = first.context;
  const talks = [
    first,
    ...Array.from({ length: count - 1 }, () => new Conversation({ handlers: [NEEDS_PAYLOAD], budget })),
  ];
  t?.after(() => talks.forEach(({ relay }) => relay.destroy()));
  for (const talk of talks) await talk.connects();
  return { talks, budget };
}

/** Sends the bytes in 16 KiB chunks, as a socket would deliver them. */
async function sendInReads(end, bytes) {
  for (let at = 0; at < bytes.length; at += 16 * KiB) end.push(bytes.subarray(at, at + 16 * KiB));
  await settle();
}

test('a large packet waits for room in the budget, but small packets from other clients do not', async (t) => {
  const {
    talks: [holder, waiter, other],
    budget,
  } = await shareBudget(t, 3, 1024 * KiB);
  const message = messageOf(700 * KiB);
  await sendInReads(holder.device, message.subarray(0, -1));
  await sendInReads(waiter.device, message);
  await other.device.sends(messageOf(60 * KiB));
  other.broker.gets(messageOf(60 * KiB));
  waiter.broker.getsNothing();
  assert.deepEqual(budget.buffered, { bytes: message.length - 1, limit: 1024 * KiB, holders: 1, waiters: 1 });
  await holder.device.sends(message.subarray(-1));
  for (const { broker } of [holder, waiter]) broker.gets(message);
  assert.deepEqual(budget.buffered, { bytes: 0, limit: 1024 * KiB, holders: 0, waiters: 0 });
});

test('clients that declare a large packet but send little of it do not block others', async (t) => {
  const pass = fakeClock(t);
  const declared = messageOf(5000 * KiB);
  const message = messageOf(3000 * KiB);
  for (const [sent, trickle] of [
    [10, 0],
    [90 * KiB, 0],
    [90 * KiB, 2 * KiB],
  ]) {
    const {
      talks: [honest, ...idle],
    } = await shareBudget(t, 21, 8192 * KiB);
    for (const { device } of idle) await sendInReads(device, declared.subarray(0, sent));
    await sendInReads(honest.device, message);
    // An idle client loses its reservation after a second.
    for (let step = 0; step < 4 && sent > 10; step++) {
      for (const { device } of idle) await sendInReads(device, Buffer.alloc(trickle));
      await pass(500);
    }
    honest.broker.gets(message);
  }
});

test('very slow senders are served after a fast one, even if it needs more room', async (t) => {
  const pass = fakeClock(t);
  const declared = messageOf(1000 * KiB);
  const message = messageOf(1500 * KiB);
  const {
    talks: [honest, ...idle],
  } = await shareBudget(t, 21, 8192 * KiB);
  for (const { device } of idle) await sendInReads(device, declared.subarray(0, 90 * KiB));
  await sendInReads(honest.device, message);
  for (let step = 0; step < 16; step++) {
    for (const { device } of idle) await device.sends('00');
    await pass(500);
  }
  honest.broker.gets(message);
});

test('a holder that makes no progress is closed, but only while others wait', async (t) => {
  const pass = fakeClock(t);
  const message = messageOf(700 * KiB);
  for (const [stalls, stallTimeout] of [
    ['sender', 10_000],
    ['receiver', 20_000],
  ]) {
    const {
      talks: [holder, waiter],
    } = await shareBudget(t, 2, 1024 * KiB);
    holder.broker.isFrozen = stalls === 'receiver';
    await sendInReads(holder.device, stalls === 'sender' ? message.subarray(0, 590 * KiB) : message);
    await pass(stallTimeout - 2000);
    await sendInReads(waiter.device, message);
    for (let second = 0; second < 3; second++) {
      if (second === 1) holder.isOpen();
      if (stalls === 'sender') await holder.device.sends('00');
      await pass(1000);
    }
    holder.closed('stalled', new RegExp(`${stalls} made no progress`));
    waiter.broker.gets(message);
    await sendInReads(waiter.device, message.subarray(0, -1));
    await pass(60_000);
    waiter.isOpen();
  }
});

test('a slow holder is not closed, and the proxy pings for a client that waits', async (t) => {
  const pass = fakeClock(t);
  const {
    talks: [holder, waiter],
  } = await shareBudget(t, 2, 1024 * KiB);
  const message = messageOf(900 * KiB);
  await sendInReads(holder.device, message.subarray(0, 400 * KiB));
  await sendInReads(waiter.device, message);
  for (let at = 400 * KiB; at < message.length; at += 20 * KiB) {
    await pass(6000);
    await holder.device.sends(message.subarray(at, at + 20 * KiB));
  }
  for (const talk of [holder, waiter]) talk.isOpen();
  assert.match(waiter.broker.take().subarray(0, -message.length).toString('hex'), /^(?:c000){3,}$/);
});

test('however senders interleave, the budget is respected and every message arrives', async () => {
  const sizes = fc.array(fc.array(fc.integer({ min: 0, max: 600 }), { maxLength: 3 }), {
    minLength: 2,
    maxLength: 8,
  });
  const property = fc.asyncProperty(
    sizes,
    fc.array(fc.nat(7)),
    fc.constantFrom(400, 640, 2000),
    async (lists, order, limit) => {
      const { talks, budget } = await shareBudget(undefined, lists.length, limit * KiB);
      const streams = lists.map((list) => Buffer.concat(list.map((size) => messageOf(size * KiB))));
      const sent = streams.map(() => 0);
      const senderOrder = [...order, ...lists.keys()].map((index) => index % lists.length);
      for (let round = 0; streams.some(({ length }, index) => sent[index] < length); round++) {
        const index = senderOrder[round % senderOrder.length];
        await sendInReads(
          talks[index].device,
          streams[index].subarray(sent[index], (sent[index] += 48 * KiB)),
        );
        assert.ok(budget.buffered.bytes <= Math.max(limit, ...lists.flat()) * KiB + 32 * KiB * lists.length);
      }
      for (const [index, { broker }] of talks.entries()) broker.gets(streams[index]);
      assert.equal(budget.buffered.bytes, 0);
      for (const { relay } of talks) relay.destroy();
    },
  );
  await fc.assert(property, { seed: 1883, numRuns: Number(process.env.DRAWS ?? 60) });
});

async function webSocketClient(t, port) {
  const client = new WebSocket(`ws://127.0.0.1:${port}/`, 'mqtt').on('error', () => {});
  t.after(() => client.terminate());
  client.messages = new Recording();
  await once(client.on('message', client.messages.add), 'open');
  client.send(hex(CONNECT[4]));
  await client.messages.atLeast(1);
  return client;
}

test('a buffered packet counts against the budget on WebSocket too, and is sent as one message', async (t) => {
  const broker = await startSilentBroker(t);
  const listener = { url: 'ws://127.0.0.1:0/' };
  const { proxy, port } = await startLibrary(t, broker.url, {
    listener,
    handlers: [NEEDS_PAYLOAD],
    maxBuffered: 1024 * KiB,
  });
  const holder = await webSocketClient(t, port);
  const waiter = await webSocketClient(t, port);
  const message = messageOf(700 * KiB);
  holder.send(message.subarray(0, -1), { fin: false });
  await poll(() => proxy.buffered().bytes > 600 * KiB || proxy.buffered().waiters > 0);
  waiter.send(message);
  await poll(() => proxy.buffered().waiters === 1);
  holder.send(message.subarray(-1));
  for (const socket of broker.sockets) assert.ok((await socket.packets.atLeast(2))[1].bytes.equals(message));
  await poll(() => proxy.buffered().holders === 0);

  broker.sockets[0].write(Buffer.concat([messageOf(3000 * KiB), hex('d0 00')]));
  const [, large, next] = await holder.messages.atLeast(3);
  assert.ok(large.equals(messageOf(3000 * KiB)) && next.equals(hex('d0 00')));
});

test('only one fragmented WebSocket message at a time may exceed the budget', async (t) => {
  const broker = await startSilentBroker(t);
  const listener = { url: 'ws://127.0.0.1:0/' };
  const { proxy, port } = await startLibrary(t, broker.url, {
    listener,
    handlers: [NEEDS_PAYLOAD],
    maxBuffered: 1024 * KiB,
  });
  const clients = await Promise.all(Array.from({ length: 8 }, () => webSocketClient(t, port)));
  const message = messageOf(1500 * KiB);
  let peak = 0;
  const watch = setInterval(() => (peak = Math.max(peak, proxy.buffered().bytes)), 1);
  t.after(() => clearInterval(watch));
  // Browsers send fragments of this size.
  for (let at = 0; at < message.length; at += 128 * KiB)
    for (const client of clients)
      client.send(message.subarray(at, at + 128 * KiB), { fin: at + 128 * KiB >= message.length });
  for (const socket of broker.sockets) assert.ok((await socket.packets.atLeast(2))[1].bytes.equals(message));
  assert.ok(peak > 0 && peak < 1024 * KiB + 1.5 * message.length, `${peak} bytes`);
});

test("a WebSocket broker's packet counts against the budget, and that broker gets a large packet as one message", async (t) => {
  const server = createServer();
  const sockets = new Recording();
  const messages = new Recording();
  new WebSocketServer({ server }).on('connection', (socket) =>
    socket
      .on('message', messages.add)
      .once('message', () => (socket.send(hex(CONNACK[4])), sockets.add(socket))),
  );
  const { proxy, port } = await startLibrary(t, `ws://127.0.0.1:${await listen(t, server)}/`, {
    handlers: [NEEDS_PAYLOAD],
  });
  const device = rawClient(t, port, Buffer.concat([hex(CONNECT[4]), messageOf(900 * KiB)]));
  assert.ok((await messages.atLeast(2))[1].equals(messageOf(900 * KiB)));
  sockets[0].send(messageOf(900 * KiB).subarray(0, -1), { fin: false });
  await poll(() => proxy.buffered().bytes > 800 * KiB);
  sockets[0].send(messageOf(900 * KiB).subarray(-1));
  assert.ok((await device.packets.atLeast(2))[1].bytes.equals(messageOf(900 * KiB)));
});

test('HTTP bodies share the budget, and the metrics show who holds and who waits', async (t) => {
  const target = createServer((incoming, response) => incoming.resume().on('end', () => response.end()));
  const proxy = await startProxy(t, {
    TARGET: (await startSilentBroker(t)).url,
    HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}`,
    MAX_BUFFERED: '1MiB',
    METRICS_PORT: 0,
  });
  const shows = (pattern) =>
    poll(async () => pattern.test(await (await fetch(proxy.started.metrics)).text()));
  const post = () =>
    request(proxy.urls.ws.replace('ws:', 'http:') + 'x', {
      method: 'POST',
      headers: { 'content-length': 700 * KiB },
      agent: false,
    });
  const holder = post();
  const waiter = post();
  const answers = Promise.all([holder, waiter].map((posted) => once(posted, 'response')));
  holder.write(Buffer.alloc(700 * KiB - 1));
  await shows(/^mproxy_buffered_bytes 716799$/m);
  waiter.end(Buffer.alloc(700 * KiB));
  await shows(/^mproxy_buffered_holders 1\n[^]*^mproxy_buffered_waiters 1$/m);
  holder.end('x');
  assert.deepEqual(
    (await answers).map(([response]) => response.resume().statusCode),
    [200, 200],
  );
  await shows(/^mproxy_buffered_bytes 0$/m);
});
