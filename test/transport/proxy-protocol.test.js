import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { PassThrough } from 'node:stream';
import { test } from 'node:test';
import {
  formatProxyHeader,
  parseProxyHeader,
  readProxyHeader,
} from '../../dist/lib/transport/proxy-protocol.js';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { startHaproxy } from '../support/haproxy.js';
import { startLibrary } from '../support/library.js';
import { freePorts, listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';

const V2 = "0d 0a 0d 0a 00 0d 0a 'QUIT' 0a";
const V6 = (last) => `20 01 0d b8 ${'00 '.repeat(11)} ${last}`;
const HEADERS = [
  ["'PROXY TCP4 203.0.113.9 10.0.0.1 4000 1883' 0d 0a", { address: '203.0.113.9', port: 4000 }],
  ["'PROXY TCP6 2001:db8::1 ::1 4000 1883' 0d 0a", { address: '2001:db8::1', port: 4000 }],
  ["'PROXY UNKNOWN' 0d 0a", undefined],
  [
    `${V2} 21 11 00 10 cb 00 71 09 0a 00 00 01 0f a0 07 5b 04 00 01 00`,
    { address: '203.0.113.9', port: 4000 },
  ],
  [`${V2} 21 21 00 24 ${V6('01')} ${V6('02')} 0f a0 07 5b`, { address: '2001:db8::1', port: 4000 }],
  [`${V2} 20 00 00 00`, undefined],
  [`${V2} 21 00 00 00`, undefined],
];
const TRUSTING = { proxyProtocol: true, trustedProxies: ['127.0.0.0/8'] };

test('a header is read however it is split, and the bytes after it are kept', async () => {
  for (const [header, source] of HEADERS) {
    const bytes = hex(`${header} c0 00`);
    for (let cut = 1; cut < bytes.length; cut++) {
      const socket = new PassThrough();
      const read = new Promise((resolve) => readProxyHeader(socket, resolve));
      socket.write(bytes.subarray(0, cut));
      await new Promise(setImmediate);
      socket.end(bytes.subarray(cut));
      assert.deepEqual((await read).source, source);
      assert.deepEqual(Buffer.concat(await socket.toArray()), hex('c0 00'));
    }
  }
});

test('a bad header is refused with its cause', () => {
  const cases = [
    [CONNECT[4], /no PROXY protocol header/],
    [`'PROXY ${'x'.repeat(200)}'`, /too long/],
    ["'PROXY TCP4 ::1 ::1 1 1' 0d 0a", /malformed/],
    ["'PROXY TCP4 1.1.1.1 1.1.1.1 70000 1' 0d 0a", /malformed/],
    [`${V2} 31 11 00 00`, /unknown version/],
    ["'PROXY TCP4 1.1.1.1 1.1.1.1 1 70000' 0d 0a", /malformed/],
    ...['41', '13', '10'].map((family) => [`${V2} 21 ${family} 00 00`, /unknown address family/]),
    [`${V2} 21 11 ff ff`, /too long/],
    [`${V2} 21 11 00 04 00 00 00 00`, /ends inside/],
  ];
  for (const [bytes, cause] of cases) assert.throws(() => parseProxyHeader(hex(bytes)), cause);
});

test('a header is required from a trusted proxy, and is refused as invalid MQTT from anyone else', async (t) => {
  const broker = await startSilentBroker(t);
  const trusting = await startLibrary(t, broker.url, { listener: TRUSTING, connectTimeout: 300 });
  rawClient(t, trusting.port, `${HEADERS[0][0]} ${CONNECT[4]}`);
  assert.equal((await trusting.connects.first()).address, '203.0.113.9');
  await rawClient(t, trusting.port, CONNECT[4]).ended;
  await rawClient(t, trusting.port, "'PROXY TCP4'").ended;
  assert.deepEqual(
    trusting.closes.map(({ code }) => code),
    ['handshake-failed', 'connect-timeout'],
  );

  const wary = await startLibrary(t, broker.url, {
    listener: { ...TRUSTING, trustedProxies: ['192.0.2.1'] },
  });
  await rawClient(t, wary.port, `${HEADERS[0][0]} ${CONNECT[4]}`).ended;
  assert.deepEqual(
    wary.closes.map(({ code, address }) => [code, address]),
    [['not-mqtt', '127.0.0.1']],
  );
});

test("the client's address is passed on to the broker", async (t) => {
  const server = createServer();
  const target = { url: `mqtt://127.0.0.1:${await listen(t, server)}`, proxyProtocol: true };
  const proxy = await startLibrary(t, target, { listener: TRUSTING });
  rawClient(t, proxy.port, `${HEADERS[3][0]} ${CONNECT[4]}`);
  const [socket] = await once(server, 'connection');
  const expected = hex(`'PROXY TCP4 203.0.113.9 127.0.0.1 4000 ${proxy.port}' 0d 0a ${CONNECT[4]}`);
  let received = Buffer.alloc(0);
  while (received.length < expected.length)
    received = Buffer.concat([received, ...(await once(socket, 'data'))]);
  assert.deepEqual(received, expected);
});

test('the header has the only forms that Mosquitto 2.1 reads', () => {
  assert.equal(formatProxyHeader({ address: '', port: 0 }, undefined), 'PROXY UNKNOWN \r\n');
  assert.equal(
    formatProxyHeader({ address: '203.0.113.9', port: 0 }, undefined),
    'PROXY TCP4 203.0.113.9 0.0.0.0 65535 65535\r\n',
  );
});

test('the header goes before TLS and WebSocket on the way to the broker', needs('openssl'), async (t) => {
  const authority = createAuthority(t);
  for (const url of ['mqtts://127.0.0.1:0', 'ws://127.0.0.1:0/mqtt', 'wss://127.0.0.1:0/mqtt']) {
    const inner = await startLibrary(t, (await startSilentBroker(t)).url, {
      listener: { ...TRUSTING, url, tls: authority.issue() },
    });
    const outer = await startLibrary(
      t,
      { url: inner.url, proxyProtocol: true, tls: { ca: authority.cert } },
      { listener: TRUSTING },
    );
    rawClient(t, outer.port, `${HEADERS[1][0]} ${CONNECT[4]}`);
    assert.equal((await inner.connects.first()).address, '2001:db8::1');
  }
});

test('behind HAProxy, every listener sees the real address', needs('haproxy', 'openssl'), async (t) => {
  const authority = createAuthority(t);
  const settings = {
    ...servingTls(authority.issue()),
    PLAINTEXT: true,
    TRUSTED_PROXIES: '127.0.0.1',
    TARGET: (await startAedes(t)).url,
  };
  const [withHeader, withoutHeader] = [
    await startHere(t, { ...settings, PROXY_PROTOCOL: true }),
    await startHere(t, settings),
  ];
  const routes = [
    ...Object.values(withHeader.urls).flatMap((url) =>
      ['send-proxy', 'send-proxy-v2'].map((how) => [withHeader, url, 'tcp', how]),
    ),
    [withoutHeader, withoutHeader.urls.ws, 'http\n  option forwardfor', ''],
  ];
  const ports = await freePorts(routes.length);
  // The balancer takes every client for 203.0.113.9, so that no second loopback address is needed.
  const section = ([, url, mode, how], index) => `listen route${index}
  bind 127.0.0.1:${ports[index]}
  mode ${mode}
  tcp-request connection set-src ipv4(203.0.113.9)
  server mproxy ${new URL(url).host} ${how}`;
  await startHaproxy(t, routes.map(section).join('\n'));

  for (const [index, [proxy, url]] of routes.entries()) {
    await connectClient(t, url.replace(/:\d+/, `:${ports[index]}`), {
      clientId: `c${index}`,
      ca: authority.cert,
    });
    assert.equal((await proxy.logged({ msg: 'connected', clientId: `c${index}` })).address, '203.0.113.9');
  }
});

test('IPv6 works on both legs, and IPv4 peers of a dual-stack socket keep their plain address', async (t) => {
  const probe = createServer();
  if (!(await listen(t, probe, '::1').catch(() => false))) return t.skip('needs IPv6 loopback');
  const inner = await startLibrary(t, (await startSilentBroker(t)).url, {
    listener: { url: 'mqtt://[::1]:0' },
  });
  const outer = await startLibrary(t, inner.url, { listener: { url: 'mqtt://[::ffff:127.0.0.1]:0' } });
  const device = connect(outer.port, '127.0.0.1');
  t.after(() => device.destroy());
  device.on('error', () => {}).write(hex(CONNECT[4]));
  assert.deepEqual([(await outer.connects.first()).address, inner.connects[0].address], ['127.0.0.1', '::1']);
});

test("HAProxy reads the header of the proxy's own check", needs('haproxy'), async (t) => {
  const [port] = await freePorts(1);
  await startHaproxy(
    t,
    `listen in\n mode tcp\n bind 127.0.0.1:${port} accept-proxy\n server b 127.0.0.1:${(await startAedes(t)).port}`,
  );
  const { stdout } = await runCommand(['check'], {
    TARGET: `mqtt://127.0.0.1:${port}`,
    TARGET_PROXY_PROTOCOL: true,
  });
  assert.match(stdout, /the broker accepted a connection/);
});
