import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { createProxy } from '../../dist/lib/index.js';
import { CONNECT } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { startLibrary } from '../support/library.js';
import { freePort } from '../support/net.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

async function proxyOnFreePort(t) {
  const port = await freePort();
  const proxy = createProxy({
    target: (await startSilentBroker(t)).url,
    listeners: [{ url: `mqtt://127.0.0.1:${port}` }],
  });
  t.after(() => proxy.close(0));
  return { proxy, port };
}

const assertClosed = (port) =>
  assert.rejects(once(connect(port, '127.0.0.1'), 'connect'), { code: 'ECONNREFUSED' });

test('listen() after close() rejects, and opens no port', async (t) => {
  const { proxy, port } = await proxyOnFreePort(t);
  await proxy.listen();
  await proxy.close();
  await assert.rejects(proxy.listen(), /create a new one/);
  await assertClosed(port);
});

test('listen() after "address in use" rejects, and opens no port', async (t) => {
  const { proxy, port } = await proxyOnFreePort(t);
  const rival = createServer().listen(port, '127.0.0.1');
  await once(rival, 'listening');
  await assert.rejects(proxy.listen(), /in use/);
  await once(rival.close(), 'close');
  await assert.rejects(proxy.listen(), /create a new one/);
  await assertClosed(port);
});

test('close() during listen() leaves no port open', async (t) => {
  const { proxy, port } = await proxyOnFreePort(t);
  await Promise.all([assert.rejects(proxy.listen(), /was closed/), proxy.close()]);
  await assertClosed(port);
});

test('a second listen() rejects, and the proxy goes on serving', async (t) => {
  const { proxy, port } = await startLibrary(t, (await startSilentBroker(t)).url);
  await assert.rejects(proxy.listen(), /already been called/);
  await rawClient(t, port, CONNECT[4]).packets.first();
});

test(
  'idle sockets on the metrics and inspector ports take no descriptors from clients',
  { skip: process.platform !== 'linux' && 'needs Linux' },
  async (t) => {
    const env = environment({
      TARGET: (await startSilentBroker(t)).url,
      LOG_LEVEL: 'info',
      METRICS_PORT: 0,
      INSPECTOR_PORT: 0,
    });
    const proxy = await serving(
      start(t, 'sh', ['-c', 'ulimit -n 256 && exec "$0" "$1"', process.execPath, COMMAND], { env }),
    );
    for (const url of [proxy.started.metrics, proxy.started.inspector]) {
      const idle = Array.from({ length: 120 }, () => rawClient(t, Number(new URL(url).port)));
      let closed = 0;
      await new Promise((resolve) => {
        for (const socket of idle) socket.on('close', () => ++closed === idle.length - 16 && resolve());
      });
    }
    // The default limit on clients, for 256 descriptors.
    for (let count = 0; count < 91; count++) await rawClient(t, proxy.port, CONNECT[4]).packets.first();
  },
);
