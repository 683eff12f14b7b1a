// The pace of a gradual shutdown, on a clock that the test controls.

import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import { install } from '@sinonjs/fake-timers';
import { createProxy } from '../../dist/lib/index.js';
import { CONNECT, hex } from '../support/bytes.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';

const PING = hex('c0 00');

test('connections are closed evenly, the oldest first, and are served until then', async (t) => {
  const broker = await startSilentBroker(t);
  const proxy = createProxy({ listeners: [{ url: 'mqtt://127.0.0.1:0' }], target: broker.url });
  const { port } = new URL((await proxy.listen())[0]);
  const [clients, closed] = [[], new Recording()];
  for (let number = 0; number < 10; number++) {
    clients.push(rawClient(t, port, CONNECT[4]));
    await clients[number].packets.first();
    clients[number].ended.then(() => closed.add(number));
  }

  const clock = install({
    toFake: ['setTimeout', 'clearTimeout', 'performance'],
    shouldClearNativeTimers: true,
  });
  syncBuiltinESMExports();
  t.after(() => (clock.uninstall(), syncBuiltinESMExports()));
  const closing = proxy.close(1000, 10_000);
  while (clock.countTimers() === 0) await new Promise(setImmediate);

  await clock.tickAsync(500);
  for (let second = 0; second < 10; second++) {
    for (let number = second; number < 10; number++) {
      clients[number].write(PING);
      await broker.sockets[number].packets.atLeast(2 + second);
    }
    assert.equal(proxy.clients.size, 10 - second);
    await clock.tickAsync(1000);
    await closed.atLeast(second + 1);
  }
  await closing;
  assert.deepEqual([...closed], [...clients.keys()]);
});

test("a busy proxy serves all in the kernel's queue before it stops listening", async (t) => {
  let now = performance.now();
  t.mock.method(performance, 'now', () => now);
  const proxy = createProxy({
    listeners: [{ url: 'mqtt://127.0.0.1:0' }],
    target: (await startSilentBroker(t)).url,
    handlers: [{ authAccept: () => void (now += 500) }],
  });
  const { port } = new URL((await proxy.listen())[0]);
  const clients = Array.from({ length: 20 }, () => rawClient(t, port, CONNECT[4]));
  await new Promise(process.nextTick);
  const closing = proxy.close(1000, 3_600_000);
  const answers = await Promise.all(
    clients.map(({ packets, ended }) => Promise.race([packets.first(), ended])),
  );
  for (const client of clients) client.destroy();
  await closing;
  assert.equal(answers.filter(({ bytes }) => bytes).length, 20);
});
