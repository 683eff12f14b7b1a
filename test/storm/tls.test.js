import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { Duplex, PassThrough } from 'node:stream';
import { after, test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { WebSocket } from 'ws';
import { queueStats } from '../../dist/lib/queue/stats.js';
import { Arrival } from '../../dist/lib/transport/arrival.js';
import { deferred, fakeClock, settle } from '../relay/conversation.js';
import { CONNACK, CONNECT, hex } from '../support/bytes.js';
import { createAuthority } from '../support/certificates.js';
import { startLibrary } from '../support/library.js';
import { needs } from '../support/programs.js';
import { startSilentBroker } from '../support/raw.js';
import { skippingClock } from './clock.js';

const OPENSSL = needs('openssl');
const authority = OPENSSL.skip ? undefined : createAuthority({ after });
const [server, device] = [authority?.issue(), authority?.issue('/CN=device')];
const HEADER = 'PROXY TCP4 192.0.2.7 127.0.0.1 1 2\r\n';

/** A proxy for which each handshake takes 300 ms. `handshakes()` counts those that it has begun. */
async function startSlow(t, { url = 'mqtts://127.0.0.1:0', ca, ...listener } = {}) {
  const skip = skippingClock(t);
  const material = { cert: server.cert, key: server.key, ca };
  let count = 0;
  const tls = () => (count++, skip(300), material);
  const started = await startLibrary(t, (await startSilentBroker(t)).url, {
    listener: { url, tls, ...listener },
    connectTimeout: 60_000,
  });
  count = 0;
  return { ...started, handshakes: () => count };
}

/** Accepted connections whose ClientHello is held back. `sendHello()` sends it and pipes the device to its socket. */
async function gather(t, { port }, count, { header = '', ...options } = {}) {
  const devices = [];
  while (devices.length < count) {
    const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
    t.after(() => socket.destroy());
    const [up, down] = [new PassThrough(), new PassThrough()];
    const wire = Duplex.from({ readable: down, writable: up });
    const tls = connectTls({ socket: wire, host: 'localhost', ca: authority.cert, ...options });
    socket.on('close', () => tls.destroy());
    await Promise.all([once(socket, 'connect'), once(up, 'readable')]);
    const hello = Buffer.concat([Buffer.from(header), up.read()]);
    const sendHello = (from = 0) => (socket.write(hello.subarray(from)), up.pipe(socket).pipe(down));
    devices.push({ socket, tls: tls.on('error', () => {}), hello, sendHello });
  }
  await settle();
  return devices;
}

async function logIn({ tls }) {
  tls.write(hex(CONNECT[4]));
  assert.deepEqual(await once(tls, 'data'), [hex(CONNACK[4])]);
}

async function logInOnWebSocket({ tls }) {
  const webSocket = new WebSocket('ws://localhost/mqtt', 'mqtt', { createConnection: () => tls });
  await once(webSocket, 'open');
  webSocket.send(hex(CONNECT[4]));
  assert.deepEqual((await once(webSocket, 'message'))[0], hex(CONNACK[4]));
}

const BEHIND_BALANCER = { proxyProtocol: true, trustedProxies: ['127.0.0.1'] };
const WITH_CERTIFICATE = { cert: device?.cert, key: device?.key };

for (const [name, listener, options, enter = logIn] of [
  ['TLS 1.3', {}, {}],
  ['TLS 1.2', {}, { maxVersion: 'TLSv1.2' }],
  [
    'wss with client certificates, behind a balancer',
    { url: 'wss://127.0.0.1:0/mqtt', ca: authority?.cert, ...BEHIND_BALANCER },
    { header: HEADER, ...WITH_CERTIFICATE },
    logInOnWebSocket,
  ],
]) {
  test(`only connected clients get a handshake, the newest first: ${name}`, OPENSSL, async (t) => {
    const proxy = await startSlow(t, listener);
    const devices = await gather(t, proxy, 12, options);
    const answered = [];
    for (const [index, { socket, sendHello }] of devices.entries()) {
      sendHello();
      socket.once('data', () => answered.push(index));
      if (index >= 2 && index < 8) socket.destroy();
    }
    await Promise.all(devices.filter(({ socket }) => !socket.destroyed).map(enter));
    // The second client gets its slot before the queue is overloaded.
    assert.deepEqual([answered, proxy.handshakes()], [[0, 1, 11, 10, 9, 8], 6]);
    assert.deepEqual(
      (await proxy.closes.atLeast(6)).map(({ code }) => code),
      Array(6).fill('client-closed'),
    );
    const [{ address, certificate }] = proxy.connects;
    assert.equal(address, options.header ? '192.0.2.7' : '127.0.0.1');
    assert.equal(certificate?.subject, options.cert && 'CN=device');
  });
}

test('in a storm, connections are accepted faster than handshakes are started', OPENSSL, async (t) => {
  const proxy = await startSlow(t);
  const [{ hello }] = await gather(t, proxy, 1);
  const answered = [];
  const answers = Array.from({ length: 14 }, async (_, index) => {
    const socket = connect(proxy.port, '127.0.0.1');
    t.after(() => socket.destroy());
    socket.write(hello);
    await once(socket, 'data');
    answered.push(index);
  });
  await Promise.all(answers);
  assert.ok(answered.indexOf(13) < answered.indexOf(5), `the last to come waited for all: ${answered}`);
});

test('a fragmented ClientHello is queued only when it is complete', OPENSSL, async (t) => {
  const proxy = await startSlow(t);
  const [slow, quick] = await gather(t, proxy, 2);
  slow.socket.write(slow.hello.subarray(0, 50));
  quick.sendHello();
  await logIn(quick);
  assert.equal(proxy.handshakes(), 1);
  slow.sendHello(50);
  await logIn(slow);
});

test('a shutdown closes waiting clients, and starts no more handshakes', OPENSSL, async (t) => {
  const proxy = await startSlow(t);
  for (const { sendHello } of await gather(t, proxy, 12)) sendHello();
  while (queueStats.tls.waiting === 0) await new Promise(setImmediate);
  const begun = proxy.handshakes();
  await proxy.proxy.close();
  await settle();
  assert.deepEqual(
    proxy.closes.map(({ code }) => code),
    Array(12).fill('shutdown'),
  );
  assert.deepEqual([queueStats.tls.waiting, proxy.handshakes()], [0, begun]);
});

test('the connect timeout is paused while a client waits for the proxy', async (t) => {
  const pass = fakeClock(t);
  const [faults, turn] = [[], deferred()];
  const sink = { reject: (_origin, fault) => faults.push(fault) };
  const arrival = new Arrival(new PassThrough(), {}, 10_000, sink, new Set());
  await pass(4000);
  arrival.waitFor(turn, () => {});
  await pass(30_000);
  turn.resolve();
  await settle();
  await pass(5900);
  assert.deepEqual(faults, []);
  await pass(200);
  assert.deepEqual(faults, ['connect-timeout']);
});
