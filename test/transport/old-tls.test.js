// Old devices and odd brokers, played by OpenSSL's own programs and by Mosquitto.

import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { createServer as createPlainServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect, createServer } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { fingerprint, tlsCiphers, tlsVersion } from '../../dist/lib/config/parsers.js';
import { describeError } from '../../dist/lib/support/errors.js';
import { Dialer } from '../../dist/lib/transport/dialer.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { createAuthority, selfSigned, servingTls } from '../support/certificates.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { environment, runCommand, startProxy } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { freePort, listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { Recording } from '../support/waiting.js';

const OPENSSL = needs('openssl');
const CAPTURE = fileURLToPath(new URL('../compat/capture-76418b7.pcapng', import.meta.url));
const MODEM = ['-tls1', '-cipher', 'AES128-SHA:@SECLEVEL=0'];
const pinOf = ({ cert }) => new X509Certificate(cert).fingerprint256;

async function handshake(url, ...args) {
  return (await run('openssl', ['s_client', '-connect', new URL(url).host, ...args])).stdout;
}

async function startOpenSsl(t, { certFile, keyFile }, ...args) {
  const address = `127.0.0.1:${await freePort()}`;
  await start(t, 'openssl', [
    's_server',
    '-accept',
    address,
    '-cert',
    certFile,
    '-key',
    keyFile,
    ...args,
  ]).printed(/ACCEPT/);
  return `mqtts://${address}`;
}

/** Why a client of this broker is closed. */
async function failureAt(t, target) {
  const proxy = await startLibrary(t, target);
  await assert.rejects(connectClient(t, proxy.url));
  return (await proxy.closes.first()).message;
}

function assertExplains(message, cause, remedy) {
  const [, ...parts] = /TLS failed: ([^;]+); (.+)$/.exec(message) ?? assert.fail(message);
  assert.match(parts[0], cause);
  assert.match(parts[1], remedy);
  assert.doesNotMatch(message, /routines|\.c:|openssl\//);
}

test('versions, ciphers and fingerprints are read as other tools write them', () => {
  assert.deepEqual(['1.0', '1', 'TLSv1', 'tlsv1.1', 'TLS 1.2', 'tls1_3'].map(tlsVersion), [
    'TLSv1',
    'TLSv1',
    'TLSv1',
    'TLSv1.1',
    'TLSv1.2',
    'TLSv1.3',
  ]);
  for (const text of ['1.4', 'SSLv3', '12']) assert.throws(() => tlsVersion(text), /1.0, 1.1/);
  assert.equal(
    tlsCiphers(
      'TLS_RSA_WITH_AES_128_CBC_SHA, TLS_ECDHE_ECDSA_WITH_AES_128_CCM_8 TLS_DHE_RSA_WITH_CHACHA20_POLY1305_SHA256:@SECLEVEL=0',
    ),
    'AES128-SHA:ECDHE-ECDSA-AES128-CCM8:DHE-RSA-CHACHA20-POLY1305:@SECLEVEL=0',
  );
  for (const text of ['DEFAULT:@SECLEVEL=0', 'TLS_AES_128_GCM_SHA256', 'ECDHE+AESGCM'])
    assert.equal(tlsCiphers(text), text);
  assert.equal(tlsCiphers('@SECLEVEL=0'), 'DEFAULT:@SECLEVEL=0');
  const shortTag = 'TLS_AES_128_CCM_8_SHA256:@SECLEVEL=0';
  assert.equal(tlsCiphers(shortTag), `DEFAULT:${shortTag}`);
  assert.throws(() => tlsCiphers('TLS_SHA256_SHA256:DEFAULT:@SECLEVEL=0'), /verify and encrypt/);
  for (const text of ['HIGH:AES128-SHA9', 'HIGH:TLS_AES', 'ADH-AES128-SHA', 'NULL-SHA', 'HIGH:!ALL'])
    assert.throws(() => tlsCiphers(text), /expected/, text);
  const pairs = Array(32).fill('aB');
  for (const text of [pairs.join(' '), `sha256 Fingerprint=${pairs.join(':')}`, `SHA256:${pairs.join('')}`])
    assert.equal(fingerprint(text), pairs.join(''));
  assert.throws(() => fingerprint(pairs.slice(0, 20).join(':')), /SHA-256/);
});

test(
  'TLS_MIN_VERSION alone lets a modem in, also resumed and after a renewal, and loosens nothing else',
  OPENSSL,
  async (t) => {
    const [served, renewed] = [selfSigned(t), selfSigned(t, '/CN=renewed')];
    const proxy = await startProxy(t, {
      ...servingTls(served),
      TLS_MIN_VERSION: '1.0',
      TARGET: await startOpenSsl(t, served, ...MODEM),
      TARGET_FINGERPRINT: pinOf(served),
    });
    await proxy.logged({ level: 'warn', msg: /MPROXY_TLS_MIN_VERSION lets clients use TLS older than 1.2/ });
    const { cause } = await proxy.logged({ msg: 'broker unreachable' });
    assertExplains(cause, /broker's TLS is older than 1.2/, /MPROXY_TARGET_TLS_MIN_VERSION=1.0/);

    const session = join(tempFolder(t), 'session');
    assert.match(await handshake(proxy.urls.wss, ...MODEM), /New, .*AES128-SHA/);
    assert.match(await handshake(proxy.url, '-tls1_1', '-cipher', 'ECDHE:@SECLEVEL=0'), /New, .*ECDHE-RSA/);
    assert.match(await handshake(proxy.url, ...MODEM, '-sess_out', session), /New, .*AES128-SHA/);
    assert.match(await handshake(proxy.url, ...MODEM, '-sess_in', session), /Reused, .*AES128-SHA/);
    assert.match(await handshake(proxy.url), /New, TLSv1.3/);
    copyFileSync(renewed.certFile, served.certFile);
    copyFileSync(renewed.keyFile, served.keyFile);
    proxy.process.kill('SIGHUP');
    await proxy.logged({ msg: 'reloaded' });
    assert.match(await handshake(proxy.url, ...MODEM), /CN ?= ?renewed.*New, .*AES128-SHA/s);
  },
);

test("a device's failed handshake is reported with its cause and remedy", OPENSSL, async (t) => {
  const [own, authority] = [selfSigned(t), createAuthority(t)];
  const showing = ({ certFile, keyFile }) => ['-cert', certFile, '-key', keyFile];
  const cases = [
    [{}, MODEM, /older than 1.2/, /MPROXY_TLS_MIN_VERSION=1.0/],
    [{ minVersion: 'TLSv1.3' }, ['-tls1_2'], /older than 1.3/, /MPROXY_TLS_MIN_VERSION=1.2/],
    [
      { ciphers: 'AES256-SHA' },
      ['-tls1_2', '-cipher', 'AES128-SHA'],
      /share no cipher/,
      /MPROXY_TLS_CIPHERS/,
    ],
    [
      { ciphers: 'ALL:@SECLEVEL=0' },
      ['-tls1_2', '-cipher', 'aNULL:@SECLEVEL=0'],
      /share no cipher/,
      /MPROXY_TLS_CIPHERS/,
    ],
    [{}, ['-verify_return_error'], /does not trust the proxy's/, /MPROXY_SERVER_CERT/],
    [{ ca: authority.cert }, [], /showed no certificate/, /MPROXY_CA_CERTS/],
    [
      { ca: authority.cert, minVersion: 'TLSv1' },
      [...MODEM, ...showing(own)],
      /self-signed/,
      /MPROXY_CA_CERTS/,
    ],
  ];
  for (const [tls, args, cause, remedy] of cases) {
    const listener = { url: 'mqtts://127.0.0.1:0', tls: { ...own, ...tls } };
    const proxy = await startLibrary(t, 'mqtt://127.0.0.1:1', { listener });
    await handshake(proxy.url, '-ign_eof', ...args);
    assertExplains((await proxy.closes.first()).message, cause, remedy);
  }
  for (const scheme of ['mqtt', 'ws']) {
    const proxy = await startLibrary(t, 'mqtt://127.0.0.1:1', {
      listener: { url: `${scheme}://127.0.0.1:0` },
    });
    await handshake(proxy.url);
    const { kind, message } = await proxy.closes.first();
    assert.equal(kind, 'tls-mismatch');
    assert.match(message, /MPROXY_CLIENT_TLS=true/);
  }
});

test(
  "a broker's failed handshake is reported with its cause and a remedy that fixes it",
  OPENSSL,
  async (t) => {
    const own = selfSigned(t, '/CN=printer', 'rsa:1024');
    const fingerprints = [pinOf(own)];
    const weak = ['-cipher', 'DEFAULT:@SECLEVEL=0'];
    const cases = [
      [MODEM, /older than 1.2/, /TARGET_TLS_MIN_VERSION=1.0/, { minVersion: 'TLSv1' }],
      [
        ['-tls1_2', '-cipher', 'CAMELLIA128-SHA:@SECLEVEL=0'],
        /no cipher is shared/,
        /TARGET_TLS_CIPHERS/,
        { ciphers: 'CAMELLIA128-SHA' },
      ],
      [
        ['-tls1_2', '-Verify', '1', ...weak],
        /refused the handshake/,
        /TARGET_CERT/,
        createAuthority(t).issue(),
      ],
    ];
    for (const [args, cause, remedy, tls] of cases) {
      const url = await startOpenSsl(t, own, ...args);
      assertExplains(await failureAt(t, { url, fingerprints }), cause, remedy);
      await new Dialer({ url, fingerprints, tls }).reach(5000);
    }
    const demanding = await startOpenSsl(t, own, '-Verify', '1', ...weak);
    assertExplains(
      await failureAt(t, { url: demanding, fingerprints }),
      /asks for a client certificate/,
      /TARGET_CERT/,
    );
    const talker = createPlainServer((socket) =>
      socket.on('error', () => {}).end('HTTP/1.1 400 Bad Request\r\n\r\n'),
    );
    const port = await listen(t, talker);
    // The same kind of error that a webhook or the HTTP target gives.
    const [error] = await once(connect(port, '127.0.0.1').end('GET'), 'error');
    assert.match(describeError(error), /^TLS failed: [a-z ]+$/);
    for (const scheme of ['mqtts', 'wss'])
      assertExplains(
        await failureAt(t, `${scheme}://127.0.0.1:${port}`),
        /does not speak TLS/,
        /MPROXY_TARGET/,
      );
  },
);

test('a broker with another fingerprint is sent nothing, though its CA is trusted', OPENSSL, async (t) => {
  const authority = createAuthority(t);
  const served = authority.issue();
  for (const maxVersion of ['TLSv1', 'TLSv1.2', 'TLSv1.3']) {
    const [received, closed] = [[], new Recording()];
    const server = createServer(
      { ...served, minVersion: 'TLSv1', maxVersion, ciphers: 'DEFAULT:@SECLEVEL=0' },
      (socket) => socket.on('data', (data) => received.push(data)).on('error', () => {}),
    );
    const port = await listen(
      t,
      server.on('connection', (socket) => socket.on('close', closed.add)),
    );
    const tls = { ca: authority.cert, minVersion: 'TLSv1', ciphers: 'DEFAULT' };
    for (const scheme of ['mqtts', 'wss']) {
      for (const fingerprints of [[pinOf(authority)], []]) {
        const target = { url: `${scheme}://127.0.0.1:${port}/?token=1`, tls, fingerprints };
        assertExplains(await failureAt(t, target), /another fingerprint/, new RegExp(pinOf(served)));
        // Some callers write before the handshake is over.
        const { stream } = new Dialer(target).dial();
        if (scheme === 'mqtts') stream.write(Buffer.from('early'));
        await once(stream, 'error');
      }
    }
    await closed.atLeast(8);
    assert.deepEqual(received, []);
  }
});

test('a routed client is held to the same fingerprints and versions', OPENSSL, async (t) => {
  const [known, stranger] = [selfSigned(t), createAuthority(t).issue()];
  const { aedes } = await startAedes(t);
  const old = { minVersion: 'TLSv1', maxVersion: 'TLSv1', ciphers: 'DEFAULT:@SECLEVEL=0' };
  const urls = {};
  for (const [name, own] of Object.entries({ known, stranger }))
    urls[name] = `mqtts://127.0.0.1:${await listen(
      t,
      createServer({ ...own, ...old }, (socket) => aedes.handle(socket)),
    )}`;
  const usual = {
    url: 'mqtts://localhost:1',
    tls: { minVersion: 'TLSv1' },
    fingerprints: ['00', pinOf(known).toLowerCase()],
  };
  const proxy = await startLibrary(t, usual, {
    handlers: [{ authConnect: ({ id }, request) => void (request.target = urls[id]) }],
  });
  await connectClient(t, proxy.url, { clientId: 'known' });
  await assert.rejects(connectClient(t, proxy.url, { clientId: 'stranger' }));
  assert.match((await proxy.closes.first()).message, /another fingerprint/);
});

test(
  'check says what to set for a broker, and check and replay then connect',
  needs('openssl', 'mosquitto'),
  async (t) => {
    const own = selfSigned(t, '/CN=01P00A');
    const port = await freePort();
    const plain = await startMosquitto(
      t,
      `listener ${port} 127.0.0.1\ncertfile ${own.certFile}\nkeyfile ${own.keyFile}`,
    );
    const TARGET = `mqtts://127.0.0.1:${port}`;
    const [untrusted, toTls, toPlain, unused] = await Promise.all(
      [
        { TARGET },
        { TARGET: `mqtt://127.0.0.1:${port}` },
        { TARGET: `mqtts://127.0.0.1:${plain.port}` },
        { TARGET: plain.url, TARGET_FINGERPRINT: pinOf(own) },
      ].map((settings) =>
        runCommand(['check'], settings, {
          env: { ...environment(settings), NODE_TLS_REJECT_UNAUTHORIZED: '0' },
        }),
      ),
    );
    assert.deepEqual([untrusted.code, toTls.code, toPlain.code, unused.code], [1, 1, 1, 1]);
    assert.match(untrusted.stdout, /self-signed \(subject: CN=01P00A, names: none/);
    assert.match(toTls.stdout, /that port speaks TLS.*mqtts:\/\//s);
    assert.match(toPlain.stdout, /port without TLS.*mqtt:\/\//s);
    assert.match(unused.stderr, /TARGET_FINGERPRINT needs a broker whose URL is mqtts/);
    const [, TARGET_FINGERPRINT] = /MPROXY_TARGET_FINGERPRINT=(\S+)/.exec(untrusted.stdout);
    assert.equal((await runCommand(['check'], { TARGET, TARGET_FINGERPRINT })).code, 0);
    const replay = await runCommand(['replay', CAPTURE, '--speed=max', '--target', TARGET], {
      TARGET_FINGERPRINT,
    });
    assert.match(replay.stdout, /^messages: [1-9]/m);
    assert.equal(replay.code, 0);
  },
);
