import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { BrokerCheck } from '../../dist/lib/metrics/broker-check.js';
import { checkHealth } from '../../dist/lib/metrics/health-check.js';
import { createPageServer } from '../../dist/lib/metrics/server.js';
import { startAedes } from '../support/brokers.js';
import { runCommand, startProxy } from '../support/command.js';
import { freePort, listen } from '../support/net.js';
import { poll } from '../support/polling.js';
import { ask } from './scrape.js';

const startProbed = (t, settings) => startProxy(t, { METRICS_PORT: 0, ...settings });
const statusOf = async (proxy, path, options) => (await ask(proxy, path, options)).status;

function recordingLogger() {
  const messages = [];
  const record = (_fields, message) => messages.push(message);
  return { messages, info: record, warn: record, error: record };
}

test('is healthy before its broker starts, and ready only while the broker is up', async (t) => {
  const port = await freePort();
  const proxy = await startProbed(t, { TARGET: `mqtt://127.0.0.1:${port}` });
  assert.equal(await statusOf(proxy, '/healthz'), 200);
  assert.equal(await statusOf(proxy, '/readyz'), 503);
  assert.match((await proxy.logged({ msg: 'broker unreachable' })).cause, /ECONNREFUSED/);

  const broker = createServer((socket) => socket.destroy()).listen(port, '127.0.0.1');
  t.after(() => broker.close());
  await poll(async () => (await statusOf(proxy, '/readyz')) === 200);
  broker.close();
  await poll(async () => (await statusOf(proxy, '/readyz')) === 503);
  assert.equal(await statusOf(proxy, '/healthz'), 200);
});

test('the WebSocket target counts only if it was configured', async (t) => {
  const { port } = await startAedes(t);
  const tcp = { MQTT_TARGET_HOST: '127.0.0.1', MQTT_TARGET_PORT: port };
  assert.equal(await statusOf(await startProbed(t, tcp), '/readyz'), 200);

  const webSocket = { WS_TARGET_HOST: '127.0.0.1', WS_TARGET_PORT: await freePort() };
  const proxy = await startProbed(t, { ...tcp, ...webSocket, WS_TARGET_PATH: '/mqtt?token=s3cret' });
  const { status, body } = await ask(proxy, '/readyz');
  assert.deepEqual([status, body], [503, 'the broker is unreachable\n']);
  await proxy.logged({ msg: 'broker unreachable' });
  assert.doesNotMatch(proxy.stdout, /s3cret/);
});

test('once a stop begins, it is healthy but not ready', async (t) => {
  const { url } = await startAedes(t);
  const proxy = await startProbed(t, { TARGET: url, SHUTDOWN_DELAY: '1m', SHUTDOWN_TIMEOUT: '2m' });
  assert.equal(await statusOf(proxy, '/readyz'), 200);
  proxy.process.kill('SIGTERM');
  await proxy.logged({ msg: 'stopping' });
  assert.equal(await statusOf(proxy, '/readyz'), 503);
  assert.equal(await statusOf(proxy, '/healthz'), 200);
});

test('concurrent checks share one connection to the broker, and only changes are logged', async (t) => {
  let now = 0;
  t.mock.method(performance, 'now', () => now);
  let isUp = false;
  const reach = t.mock.fn(() => (isUp ? Promise.resolve() : Promise.reject(new Error('refused'))));
  const logger = recordingLogger();
  const check = new BrokerCheck({ name: 'mqtt://broker', reach }, logger);
  const isReachable = async () => (await check.fault()) === undefined;
  const askAt = async (time) => {
    now = time;
    const answers = await Promise.all([isReachable(), isReachable()]);
    return [...answers, reach.mock.callCount()];
  };

  assert.deepEqual(await askAt(0), [false, false, 1]);
  assert.deepEqual(await askAt(1000), [false, false, 2]);
  isUp = true;
  assert.deepEqual(await askAt(1999), [false, false, 2]);
  assert.deepEqual(await askAt(2000), [true, true, 3]);
  assert.deepEqual(await askAt(6999), [true, true, 3]);
  assert.deepEqual(await askAt(7000), [true, true, 4]);
  assert.deepEqual(logger.messages, ['broker unreachable', 'broker reachable']);
});

test('answers GET and HEAD on its three paths, and nothing else', async (t) => {
  const proxy = await startProbed(t, { TARGET: (await startAedes(t)).url });
  assert.equal(await statusOf(proxy, '/healthz?verbose'), 200);
  assert.equal(await statusOf(proxy, '/readyz', { method: 'HEAD' }), 200);
  assert.equal(await statusOf(proxy, '/metrics', { method: 'POST' }), 405);
  assert.equal(await statusOf(proxy, '/constructor'), 404);
});

test('a page that fails is a 500, and fails the health check', async (t) => {
  const logger = recordingLogger();
  const pages = new Map([['/healthz', () => Promise.reject(new Error('broken'))]]);
  const port = await listen(t, createPageServer(pages, logger));
  await assert.rejects(checkHealth('127.0.0.1', port), /answered 500/);
  assert.equal(logger.messages.length, 1);
});

test('idle sockets are evicted, so that they cannot keep a probe out', async (t) => {
  const server = createPageServer(new Map([['/healthz', () => ({ status: 200, body: '' })]]), {});
  const port = await listen(t, server.setTimeout(0));
  const accepted = [];
  while (accepted.length < 256) {
    connect(port, '127.0.0.1');
    accepted.push(...(await once(server, 'connection')));
  }
  await checkHealth('0.0.0.0', port);
  assert.deepEqual(
    accepted.filter((socket) => socket.destroyed),
    [accepted[0]],
  );
});

test('a metrics port in use stops the start, and names its flag', async (t) => {
  const port = await listen(t, createServer());
  const { code, stderr } = await runCommand([], { METRICS_PORT: port });
  assert.equal(code, 1);
  assert.deepEqual(stderr.split('\n'), [
    `mproxy: MPROXY_METRICS_PORT: cannot listen on http://127.0.0.1:${port}/metrics: the address is in use`,
    `mproxy: choose another with --metrics-port ${port + 1}, or MPROXY_METRICS_PORT=${port + 1}`,
    '',
  ]);
});
