import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { Writable } from 'node:stream';
import { test } from 'node:test';
import { Rate } from '../../dist/lib/inspector/store/rate.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { Timeline } from '../../dist/lib/inspector/store/timeline.js';
import { Viewer } from '../../dist/lib/inspector/api/viewer.js';
import { forwardedAddress } from '../../dist/lib/transport/origin.js';
import { settle } from '../relay/conversation.js';
import { memoryInUse } from '../support/memory.js';
import { Recording } from '../support/waiting.js';
import { follow, startInspected } from './support.js';
import { clientNumbered, feedPacket } from './feed-recorder.js';

const MiB = 1024 * 1024;

function publish(recorder, topic, payload = 'x', client = clientNumbered(1)) {
  feedPacket(recorder, client, { cmd: 'publish', topic, payload });
}

for (const [payloadSize, count] of [
  [1, 100_000],
  [3000, 10_000],
  [100_000, 1000],
]) {
  test(`the history holds no more memory than its limit, with payloads of ${payloadSize} bytes`, () => {
    const recorder = new Recorder(8 * MiB);
    const payload = Buffer.alloc(payloadSize, 0xff);
    const before = memoryInUse();
    for (let sent = 0; sent < count; sent++) publish(recorder, `sensors/${sent % 10}/temperature`, payload);
    const used = memoryInUse() - before;
    assert.ok(used > 4 * MiB && used < 8.5 * MiB, `${used} bytes`);
    assert.equal(recorder.history.get(1), undefined);
    assert.equal(recorder.history.get(count).id, count);
  });
}

test("the history counts a long client id for as long as it keeps one of that client's packets", () => {
  const recorder = new Recorder(MiB);
  for (let number = 1; number <= 100; number++)
    publish(recorder, 'a', 'x', clientNumbered(number, String(number).padEnd(60_000)));
  assert.equal(recorder.history.size, 8);
  const modest = clientNumbered(101);
  for (let sent = 0; sent < 5000; sent++) publish(recorder, 'a', 'x', modest);
  assert.ok(recorder.history.size > 3000);
});

test('topics, closed clients and subscriptions are capped', () => {
  const recorder = new Recorder(MiB);
  for (let number = 1; number <= 10_500; number++) {
    const client = clientNumbered(number);
    publish(recorder, `t/${number}`, 'x', client);
    recorder.disconnect(client, { code: 'client-disconnected', by: 'client', message: '' });
  }
  assert.deepEqual([recorder.model.topics.size, recorder.model.topics.all()[0].name], [10_000, 't/10500']);
  assert.equal(recorder.connections.all().length, 1000);

  const filters = Array.from({ length: 3000 }, (_, index) => ({ topic: `f/${index}`, qos: 0 }));
  const greedy = Array.from({ length: 33 }, (_, index) => clientNumbered(20_000 + index));
  for (const client of greedy) recorder.subscribe(client, filters);
  const [first, second] = greedy.map((client) => recorder.connections.getOrCreate(client).summary());
  assert.ok(first.subscriptions.length < 128 && first.subscriptionsShortened);
  assert.ok(second.subscriptions.length > 1000 && second.subscriptions.length < 2048);
});

/** A viewer whose reader takes nothing until `read()`, which returns what it got: ids, and `-count` for losses. */
function stalledViewer(t, recorder, rate) {
  t.mock.timers.enable({ apis: ['setInterval'] });
  let text = '';
  const output = new Writable({
    highWaterMark: 1,
    write: (chunk, _encoding, done) => done(void (text += chunk)),
  });
  const viewer = new Viewer(recorder, { quick: ({ topic }) => topic === 'wanted', range: {} }, rate);
  recorder.viewers.add(viewer);
  viewer.start(output, { entries: [], isShortened: false });
  output.cork();
  output.write(':\n\n');
  return async function read() {
    output.uncork();
    await settle();
    t.mock.timers.tick(1000);
    await settle();
    return Array.from(text.matchAll(/^data: (.*)$/gm), ([, data]) => JSON.parse(data)).map(
      ({ id, count }) => id ?? -count,
    );
  };
}

test('a stalled viewer loses what exceeds its allowance, and is told how many it lost', async (t) => {
  const recorder = new Recorder(MiB);
  const read = stalledViewer(t, recorder, 3);
  for (let round = 0; round < 50; round++) {
    publish(recorder, 'wanted');
    publish(recorder, 'other');
    t.mock.timers.tick(1000);
  }
  assert.deepEqual(await read(), [1, 3, 5, -47]);
});

test('a stalled viewer keeps no packet alive beyond the history', async (t) => {
  const recorder = new Recorder(64 * 1024);
  const read = stalledViewer(t, recorder, 1000);
  for (const topic of ['wanted', 'wanted', ...Array(500).fill('other'), 'wanted']) publish(recorder, topic);
  assert.deepEqual(await read(), [-2, 503]);
});

test('there is room for 16 streams, and a viewer that leaves makes room', async (t) => {
  const { api, recorder, server } = await startInspected(t);
  const requested = once(server, 'request');
  const leaver = await follow(t, `${api}/stream`);
  const [, response] = await requested;
  leaver.stop();
  await once(response, 'close');
  await new Promise(setImmediate);
  assert.equal(recorder.viewers.size, 0);

  const streams = await Promise.all(Array.from({ length: 17 }, () => follow(t, `${api}/stream`)));
  assert.deepEqual(streams.map(({ status }) => status).sort(), [...Array(16).fill(200), 503]);
});

/** Sends all the requests at once, on one connection, and resolves when the server has read them. */
async function pipelined(t, { server, port }, paths) {
  const requests = new Recording();
  server.on('request', requests.add);
  const socket = connect(port, '127.0.0.1').setEncoding('latin1');
  t.after(() => socket.destroy());
  socket.write(paths.map((path) => `GET /api/${path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\n\r\n`).join(''));
  await requests.atLeast(Math.min(paths.length, 100));
  server.off('request', requests.add);
  return { socket, requests };
}

test('requests that wait behind a stream are bounded, and stop counting when their client leaves', async (t) => {
  const inspected = await startInspected(t);
  const waiting = Array(50).fill(['stream', 'packets.csv', 'capture.pcapng']).flat();
  const { socket, requests } = await pipelined(t, inspected, waiting);
  await once(socket, 'data');
  assert.equal(requests.length, 100);
  socket.destroy();
  await new Promise((resolve) => requests[0].socket.once('close', resolve));
  await new Promise(setImmediate);
  assert.equal(inspected.recorder.viewers.size, 0);
  for (const path of ['packets.csv', 'capture.pcapng'])
    assert.equal((await fetch(`${inspected.api}/${path}`)).status, 200);
});

test('requests that wait behind each other are all answered', async (t) => {
  const { socket } = await pipelined(t, await startInspected(t), [
    ...Array(5).fill('packets.csv'),
    'nothing',
  ]);
  let answers = '';
  for await (const text of socket) if ((answers += text).includes('no such route')) break;
  assert.deepEqual(answers.match(/(?<=HTTP\/1\.1 )\d+/g).map(Number), [200, 200, 200, 200, 200, 404]);
});

test('a rate is steady for a slow sender, follows a change, and falls to zero in silence', () => {
  const rate = new Rate();
  for (const minute of [0, 1, 2, 3]) rate.add(minute * 60_000);
  assert.deepEqual(
    [180_001, 239_000, 400_000].map((now) => rate.perSecond(now)),
    [1 / 60, 1 / 60, 0],
  );
  for (let time = 400_000; time < 430_000; time += 10) rate.add(time);
  assert.deepEqual([rate.perSecond(430_000), rate.perSecond(440_000)], [100, 0]);
});

test('the timeline counts whole seconds, and forgets the old ones', () => {
  const timeline = new Timeline();
  for (const time of [500_000, 500_999, 502_000, 503_000]) timeline.add(time);
  assert.deepEqual(timeline.before(503_500).slice(-4), [0, 2, 0, 1]);
  timeline.add(621_000);
  assert.deepEqual(timeline.before(700_000).filter(Boolean), [1]);
});

test('an address taken from a long X-Forwarded-For does not keep the header in memory', () => {
  const balancer = { address: '127.0.0.1', port: 1 };
  const isTrusted = (address) => address === balancer.address;
  const before = memoryInUse();
  const clients = Array.from({ length: 500 }, () =>
    forwardedAddress(balancer, { 'x-forwarded-for': `${'x'.repeat(15_000)}, 198.51.100.200` }, isTrusted),
  );
  assert.ok(memoryInUse() - before < 2 * MiB);
  assert.equal(clients.at(-1).address, '198.51.100.200');
});

test('subscriptions that wait for the broker keep no long share groups in memory', () => {
  const recorder = new Recorder(MiB);
  const client = clientNumbered(1);
  const before = memoryInUse();
  for (let messageId = 1; messageId <= 128; messageId++) {
    const subscriptions = [{ topic: `$share/${'g'.repeat(30_000)}/${messageId}`, qos: 0 }];
    feedPacket(recorder, client, { cmd: 'subscribe', messageId, subscriptions });
  }
  assert.ok(memoryInUse() - before < 2 * MiB);
  assert.ok(recorder.history.size > 0);
});
