import assert from 'node:assert/strict';
import { copyFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { connect as connectTls, createServer } from 'node:tls';
import { startAedes } from '../support/brokers.js';
import { CONNECT, hex } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';
import { Recording } from '../support/waiting.js';

const OPENSSL = needs('openssl');

for (const url of ['mqtts://127.0.0.1:0', 'wss://127.0.0.1:0/mqtt']) {
  test(`${url} with a CA takes only certificates that it signed`, OPENSSL, async (t) => {
    const authority = createAuthority(t);
    const tls = { ...authority.issue(), ca: authority.cert };
    const proxy = await startLibrary(t, (await startAedes(t)).url, { listener: { url, tls } });
    const connect = ({ cert, key } = {}) => connectClient(t, proxy.url, { ca: authority.cert, cert, key });

    await assert.rejects(connect());
    assert.match((await proxy.closes.atLeast(1))[0].message, /showed no certificate/);
    await assert.rejects(connect(createAuthority(t, 'other').issue('/CN=mallory')));
    assert.match((await proxy.closes.atLeast(2))[1].message, /certificate is not trusted/);
    await rawClient(t, proxy.port, CONNECT[4]).ended;
    assert.equal((await proxy.closes.atLeast(3))[2].kind, 'tls-mismatch');
    assert.equal(proxy.connects.length, 0);

    await connect(authority.issue('/CN=alice'));
    assert.equal(proxy.connects[0].certificate.subject, 'CN=alice');
  });
}

test('a resumed session outlives neither its certificate nor the trust in its CA', OPENSSL, async (t) => {
  const [authority, other] = [createAuthority(t), createAuthority(t, 'other')];
  const [own, device] = [authority.issue(), authority.issue('/CN=device')];
  let tls;
  const listener = { url: 'mqtts://127.0.0.1:0', tls: () => (tls ??= { ...own, ca: authority.cert }) };
  const proxy = await startLibrary(t, (await startSilentBroker(t)).url, { listener });
  /** Resolves to the session that it was given, if it got in. */
  const logIn = (options) =>
    new Promise((resolve) => {
      let given = options.session;
      const socket = connectTls({ port: proxy.port, host: '127.0.0.1', ca: authority.cert, ...options });
      socket.on('session', (session) => (given = session)).on('error', () => {});
      socket.on('data', () => (resolve(given), socket.end())).on('close', () => resolve(undefined));
      socket.write(hex(CONNECT[4]));
      t.after(() => socket.destroy());
    });
  for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
    tls = undefined;
    const session = await logIn({ session: await logIn({ ...device, maxVersion }), maxVersion });
    assert.ok(session);
    const nextWeek = Date.now() + 7 * 86_400_000;
    const clock = t.mock.method(Date, 'now', () => nextWeek);
    assert.equal(await logIn({ session, maxVersion }), undefined);
    clock.mock.restore();
    tls = { ...own, ca: other.cert };
    assert.equal(await logIn({ session, maxVersion }), undefined);
  }
  assert.equal(proxy.closes.filter(({ message }) => message.includes('CERT_HAS_EXPIRED')).length, 2);
});

test('the connect timeout covers a TLS handshake that never ends', OPENSSL, async (t) => {
  const listener = { url: 'mqtts://127.0.0.1:0', tls: createAuthority(t).issue() };
  const proxy = await startLibrary(t, (await startAedes(t)).url, { listener, connectTimeout: 50 });
  await rawClient(t, proxy.port, '16 03 01').ended;
  assert.equal((await proxy.closes.first()).code, 'connect-timeout');
});

test('a broker that fails verification is sent nothing', OPENSSL, async (t) => {
  const authority = createAuthority(t);
  const impostors = [
    [createAuthority(t, 'other').issue(), /verify|certificate/],
    [authority.issue('/CN=other', 'DNS:other'), /does not match certificate names/],
  ];
  for (const [certificate, cause] of impostors) {
    for (const scheme of ['mqtts', 'wss']) {
      const [received, closed] = [[], new Recording()];
      const server = createServer(certificate, (socket) =>
        socket.on('data', (data) => received.push(data)).on('error', () => {}),
      );
      server.on('connection', (socket) => socket.on('close', closed.add));
      const proxy = await startLibrary(t, {
        url: `${scheme}://127.0.0.1:${await listen(t, server)}`,
        tls: { ca: authority.cert },
      });
      await assert.rejects(connectClient(t, proxy.url), /closed before a CONNACK/);
      assert.match((await proxy.closes.first()).message, cause);
      await closed.atLeast(1);
      assert.deepEqual(received, []);
    }
  }
});

test(
  'renewed certificates and CAs load with no dropped connection, and a bad renewal keeps the old',
  OPENSSL,
  async (t) => {
    const [old, next] = [createAuthority(t, 'old'), createAuthority(t, 'next')];
    const [served, renewed] = [old.issue(), next.issue()];
    const caFile = tempFile(t, 'ca.pem', old.cert);
    const proxy = await startHere(t, {
      ...servingTls(served),
      CA_CERTS: caFile,
      TARGET: (await startAedes(t)).url,
    });
    const connect = (authority) =>
      connectClient(t, proxy.url, { ...authority.issue('/CN=device'), ca: authority.cert });
    const early = await connect(old);

    copyFileSync(renewed.certFile, served.certFile);
    await proxy.logged({ level: 'error', msg: /SERVER_KEY is not the key of MPROXY_SERVER_CERT/ });
    await connect(old);

    writeFileSync(caFile, next.cert);
    copyFileSync(renewed.keyFile, served.keyFile);
    await proxy.logged({ msg: 'reloaded' });
    await connect(next);
    await assert.rejects(connectClient(t, proxy.url, { ...old.issue('/CN=device'), ca: next.cert }));
    await early.publishAsync('still', 'here', { qos: 1 });
  },
);

test('a certificate that cannot be used gives a one-line error', OPENSSL, async (t) => {
  const server = createAuthority(t).issue();
  const cases = [
    [{ SERVER_CERT: '/nowhere.pem' }, /SERVER_CERT: cannot read \/nowhere.pem: there is no such file/],
    [{ SERVER_CERT: server.keyFile }, /SERVER_CERT: .*expected a PEM CERTIFICATE block/],
    [{ SERVER_KEY: server.key }, /SERVER_KEY: expected the path of a file, not its content\n$/],
    [{ CA_CERTS: tempFile(t, 'ca.pem', '') }, /CA_CERTS: .*expected a PEM CERTIFICATE block/],
    [{ CA_CERTS: tempFile(t, 'ca.pem', server.cert + server.cert.slice(0, 100)) }, /cut short/],
  ];
  for (const [settings, message] of cases) {
    const { code, stderr } = await runCommand([], { ...servingTls(server), ...settings });
    assert.deepEqual([code, stderr.trimEnd().split('\n').length], [1, 1]);
    assert.match(stderr, message);
  }
});

test(
  'a health check that connects and leaves is closed at once on every kind of port',
  OPENSSL,
  async (t) => {
    const tls = createAuthority(t).issue();
    for (const scheme of ['mqtt', 'mqtts', 'ws', 'wss']) {
      for (const header of ['', "'PROXY UNKNOWN' 0d 0a"]) {
        const listener = {
          url: `${scheme}://127.0.0.1:0`,
          tls,
          proxyProtocol: header !== '',
          trustedProxies: ['127.0.0.1'],
        };
        const proxy = await startLibrary(t, 'mqtt://127.0.0.1:1', { listener, connectTimeout: 3_600_000 });
        rawClient(t, proxy.port, header).end();
        assert.equal((await proxy.closes.first()).code, 'client-closed', scheme);
      }
    }
  },
);

test(
  'a broker can be asked for by another name and by ALPN, and is verified by that name',
  OPENSSL,
  async (t) => {
    const authority = createAuthority(t);
    const offers = new Recording();
    const { cert, key } = authority.issue('/CN=broker', 'DNS:broker.internal');
    const server = createServer({ cert, key, ALPNProtocols: ['x-amzn-mqtt-ca'] }, (socket) => {
      offers.add([socket.servername, socket.alpnProtocol]);
      socket.on('error', () => {}).write(Buffer.of(0x20, 2, 0, 0));
    });
    const settings = {
      TARGET: `mqtts://127.0.0.1:${await listen(t, server)}`,
      TARGET_CA: authority.certFile,
      TARGET_ALPN: 'x-amzn-mqtt-ca',
    };
    await connectClient(t, (await startHere(t, { ...settings, TARGET_SERVERNAME: 'broker.internal' })).url);
    assert.deepEqual(offers[0], ['broker.internal', 'x-amzn-mqtt-ca']);
    for (const TARGET_SERVERNAME of [undefined, 'other.internal'])
      assert.match(
        (await runCommand(['check'], { ...settings, TARGET_SERVERNAME })).stdout,
        /does not match certificate/,
      );
  },
);
