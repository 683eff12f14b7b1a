import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { SETTINGS } from '../../dist/lib/config/settings.js';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex, packet } from '../support/bytes.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, runCommand, serving, startProxy } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { listen } from '../support/net.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

test('--help lists every setting, and --version is a version', async () => {
  const { stdout } = await runCommand(['--help']);
  for (const name of Object.keys(SETTINGS)) assert.ok(stdout.includes(`MPROXY_${name} `), name);
  assert.match((await runCommand(['--version'])).stdout, /^\d+\.\d+\.\d+\n$/);
  assert.deepEqual(await runCommand(['serv']), {
    code: 1,
    signal: null,
    stdout: '',
    stderr: 'mproxy: there is no command serv; see mproxy --help\n',
  });
});

test('the first line says what listens where, and which checks are on', async (t) => {
  const chatty = tempFile(
    t,
    'chatty.mjs',
    "export default ({ logger }) => (logger.info('loading'), { connect() {} })",
  );
  const proxy = await startProxy(t, { TARGET: 'mqtt://127.0.0.1:1', HANDLERS: chatty, LOG_LEVL: 'info' });
  await proxy.logged({ level: 'warn', msg: /the nearest is MPROXY_LOG_LEVEL/ });
  const [first] = proxy.lines();
  assert.deepEqual(
    [first.msg, first.auth, first.listeners[0]],
    ['listening', 'none', { url: proxy.url, target: 'mqtt://127.0.0.1:1' }],
  );
});

test('the error for a port in use names it, and suggests another', async (t) => {
  const port = await listen(t, createServer());
  const { code, stderr } = await runCommand([], { WS_PORT: port });
  assert.deepEqual(
    [code, ...stderr.split('\n')],
    [
      1,
      `mproxy: cannot listen on ws://127.0.0.1:${port}/mqtt: the address is in use`,
      `mproxy: choose another with --ws-port ${port + 1}, or MPROXY_WS_PORT=${port + 1}`,
      '',
    ],
  );
});

test("on the broker's own port, the error gives a whole command", async (t) => {
  const MQTT_PORT = await listen(t, createServer());
  const TARGET = `mqtt://127.0.0.1:${MQTT_PORT}`;
  for (const settings of [{ MQTT_PORT }, { MQTT_PORT, TARGET }]) {
    const { stderr } = await runCommand([], settings);
    assert.equal(/run: (.*)/.exec(stderr)[1], `mproxy --target ${TARGET} --mqtt-port ${MQTT_PORT + 1}`);
  }
});

test('a Unix socket is taken over from a killed proxy, but not from a live one', async (t) => {
  const settings = { MQTT_SOCKET: join(tempFolder(t), 'mqtt') };
  const first = await startProxy(t, settings);
  assert.match((await runCommand([], settings)).stderr, /the address is in use/);
  await first.stop('SIGKILL');
  await (await startProxy(t, settings)).stop('SIGTERM');
  assert.equal(existsSync(settings.MQTT_SOCKET), false);
});

test('a handler module that would leave a gate open stops the start', async (t) => {
  const modules = [
    ['export default { authPublsh() {} }', /authPublsh is not a hook; did you mean authPublish\?/],
    ['export default async () => ({})', /has no hook/],
    ['export default () => {}', /is not a handler object/],
    ['export function authConnect() {}', /no default export/],
    ['export function authConnect() {}; export default { connect() {} }', /authConnect is exported by name/],
    ['export default {', /cannot load the handler/],
  ];
  for (const [source, message] of modules) {
    const { code, stderr } = await runCommand([], { HANDLERS: tempFile(t, 'h.mjs', source) });
    assert.equal(code, 1);
    assert.match(stderr, message);
  }
});

for (const signal of ['SIGINT', 'SIGTERM']) {
  test(`${signal} delivers what was read, closes silently, and exits with 0`, async (t) => {
    const broker = await startSilentBroker(t);
    const source = `export default ({ logger }) => ({
      authPublish: () => new Promise((resolve) => (process.once('${signal}', () => resolve()), logger.info('holding'))) })`;
    const proxy = await startProxy(t, { TARGET: broker.url, HANDLERS: tempFile(t, 'hold.mjs', source) });
    const device = rawClient(t, proxy.port, `${CONNECT[5]} 30 04 00 01 't' 00`);
    await proxy.logged({ msg: 'holding' });
    assert.equal((await proxy.stop(signal)).code, 0);
    await Promise.all([device.ended, broker.sockets[0].ended]);
    assert.deepEqual(
      broker.sockets[0].packets.map(({ type }) => type),
      [1, 3],
    );
    assert.deepEqual(
      device.packets.map(({ bytes }) => bytes),
      [hex('20 03 00 00 00')],
    );
    assert.equal(proxy.lines().at(-1).msg, 'stopped');
  });
}

test('connections are still accepted during the shutdown delay, and a second signal exits at once', async (t) => {
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    SHUTDOWN_DELAY: '5m',
    SHUTDOWN_TIMEOUT: '6m',
  });
  proxy.process.kill('SIGTERM');
  await proxy.logged({ msg: 'stopping' });
  await connectClient(t, proxy.url);
  assert.equal((await proxy.stop('SIGTERM')).code, 143);
});

test('a client that never closes cannot hold up the exit', async (t) => {
  const proxy = await startProxy(t, { TARGET: (await startSilentBroker(t)).url, SHUTDOWN_TIMEOUT: '200ms' });
  await rawClient(t, proxy.port, CONNECT[4], { allowHalfOpen: true }).packets.first();
  assert.equal((await proxy.stop('SIGTERM')).code, 0);
});

test(
  'the connection limit follows the descriptor limit, and a flood of sockets is no crash',
  { skip: process.platform !== 'linux' && 'needs Linux' },
  async (t) => {
    const env = environment({ TARGET: (await startSilentBroker(t)).url, LOG_LEVEL: 'info' });
    const proxy = await serving(
      start(t, 'sh', ['-c', 'ulimit -n 128 && exec "$0" "$1"', process.execPath, COMMAND], { env }),
    );
    const first = rawClient(t, proxy.port, CONNECT[4]);
    await first.packets.first();
    const flood = Array.from({ length: 300 }, () => rawClient(t, proxy.port, CONNECT[4]));
    await Promise.all(
      flood.map((one) => new Promise((resolve) => one.once('data', resolve).once('close', resolve))),
    );
    await proxy.logged({ code: 'too-many-connections' });
    first.end(packet(0xe0));
    await proxy.logged({ code: 'client-disconnected' });
  },
);

test('the demo shows an allowed, a rewritten and a denied message, and accepts another client', async (t) => {
  const demo = start(t, process.execPath, [COMMAND, 'demo'], { env: { PATH: process.env.PATH } });
  for (const outcome of ['forwarded', 'rewritten', 'denied'])
    await demo.printed(new RegExp(`PUBLISH +${outcome}`));
  assert.match(demo.stdout, /3\.1\.1 only/);
  assert.match(demo.stdout, /Inspector +http:\/\/127\.0\.0\.1:\d+/);
  const [, port] = await demo.printed(/mosquitto_sub -h 127\.0\.0\.1 -p (\d+)/);
  await (await connectClient(t, `mqtt://127.0.0.1:${port}`)).publishAsync('home/hall', 'on', { qos: 1 });
  await demo.printed(/dashboard +← PUBLISH.*home\/hall/);
  assert.equal((await demo.stop('SIGINT')).code, 0);
  assert.doesNotMatch(demo.stdout + demo.stderr, /Warning/);
});

test('the demo runs on IPv6 addresses, and names them in its guide', async (t) => {
  const env = { PATH: process.env.PATH, MPROXY_MQTT_HOST: '::1', MPROXY_WS_HOST: '::1' };
  const demo = start(t, process.execPath, [COMMAND, 'demo'], { env });
  await demo.printed(/dashboard +← PUBLISH/);
  assert.match(demo.stdout, /mosquitto_sub -h ::1 /);
});

test("a handler's forgotten await is logged, and ends no connection", async (t) => {
  const source = "export default { authPublish() { Promise.reject(new Error('forgotten')); } }";
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    HANDLERS: tempFile(t, 'h.mjs', source),
  });
  const client = await connectClient(t, proxy.url);
  for (const nth of [1, 2]) {
    await client.publishAsync('t', '', { qos: 1 });
    await proxy.logged({ msg: 'unhandled rejection', reason: 'forgotten' }, nth);
  }
});
