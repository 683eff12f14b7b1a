// Logins by client certificate: beside passwords, by alternative names, and behind a load balancer that ends TLS.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { X509Certificate } from 'node:crypto';
import { certificateLogin } from '../../dist/lib/index.js';
import { readProxiedTls } from '../../dist/lib/transport/proxied-tls.js';
import { NEEDS_CLIENTS, PYTHON } from '../e2e/real-clients.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { CONNECT, hex } from '../support/bytes.js';
import { servingTls } from '../support/certificates.js';
import { run } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startHaproxy } from '../support/haproxy.js';
import { startLibrary } from '../support/library.js';
import { freePorts } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { createPki, DAY } from '../support/pki.js';
import { needs } from '../support/programs.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';

const OPENSSL = needs('openssl');
const PAHO_SCRIPT = fileURLToPath(new URL('../e2e/paho-publisher.py', import.meta.url));
const NOT_AUTHORIZED = { code: 5 };

function fleet(t) {
  const pki = createPki(t);
  const root = pki.ca('Root');
  const revoked = pki.leaf('/CN=revoked', root);
  return {
    pki,
    root,
    server: pki.leaf('/CN=proxy', root),
    device: pki.leaf('/CN=device', root, { to: 30 }),
    crlFile: pki.file(pki.crl(root, { revoked: [revoked] })),
    bad: {
      UNABLE_TO_VERIFY_LEAF_SIGNATURE: pki.leaf('/CN=device', pki.ca('Other')),
      CERT_HAS_EXPIRED: pki.leaf('/CN=device', root, { to: -1 }),
      CERT_REVOKED: revoked,
    },
  };
}

let clientCount = 0;

/** Connects with MQTT.js, and resolves to the user name in the proxy's `connected` line. */
async function userOf(t, proxy, url, options) {
  const clientId = `client-${clientCount++}`;
  await connectClient(t, url, { ...options, clientId });
  return (await proxy.logged({ msg: 'connected', clientId })).username;
}

/** Sends a CONNECT with no credentials. Resolves to the CONNACK's code, if any, and the TLS session. */
function connectOverTls(t, port, options) {
  return new Promise((resolve) => {
    const result = { session: options.session };
    const socket = connectTls({ port, host: '127.0.0.1', ...options }, () => {
      result.isResumed = socket.isSessionReused();
    });
    socket.on('session', (session) => (result.session = session)).on('error', () => {});
    socket.on('data', (connack) => {
      result.code = connack[3];
      socket.end();
    });
    socket.on('close', () => resolve(result)).write(hex(CONNECT[4]));
    t.after(() => socket.destroy());
  });
}

async function startOptional(t, { root, server, crlFile }, settings) {
  return startHere(t, {
    TARGET: (await startAedes(t)).url,
    ...servingTls(server),
    CA_CERTS: root.certFile,
    CRL_FILE: crlFile,
    CLIENT_CERT: 'optional',
    ...settings,
  });
}

test('certificates and passwords share a port, and a bad certificate is refused', OPENSSL, async (t) => {
  const files = fleet(t);
  const PASSWORD_FILE = tempFile(t, 'passwords', passwordsOf('alice'));
  const proxy = await startOptional(t, files, { CERT_IDENTITY: 'cn', PASSWORD_FILE });
  assert.match(proxy.started.auth, /^optional client certificates/);
  const ca = files.root.cert;
  for (const [round, url] of [proxy.urls.mqtts, proxy.urls.wss].entries()) {
    assert.equal(await userOf(t, proxy, url, { ca, ...files.device, username: 'alice' }), 'device');
    assert.equal(await userOf(t, proxy, url, as('alice', { ca })), 'alice');
    await assert.rejects(connectClient(t, url, { ca }), NOT_AUTHORIZED);
    await assert.rejects(connectClient(t, url, { ca, username: 'device', password: 'x' }), { code: 4 });
    for (const [code, certificate] of Object.entries(files.bad)) {
      await assert.rejects(connectClient(t, url, as('alice', { ca, ...certificate })));
      await proxy.logged({ reason: new RegExp(`not trusted \\(${code}`) }, round + 1);
    }
  }
});

test(
  'with no login method, an optional certificate is required unless anonymous clients are allowed',
  OPENSSL,
  async (t) => {
    const files = fleet(t);
    const ca = files.root.cert;
    const closed = await startOptional(t, files);
    await closed.logged({
      level: 'warn',
      msg: /no login method is set, so clients without a certificate are still refused/,
    });
    await assert.rejects(connectClient(t, closed.url, as('alice', { ca })));
    await connectClient(t, closed.url, { ca, ...files.device });

    for (const CERT_IDENTITY of [undefined, 'cn']) {
      const open = await startOptional(t, files, { ALLOW_ANONYMOUS: true, CERT_IDENTITY });
      assert.equal(await userOf(t, open, open.url, { ca }), undefined);
      await assert.rejects(connectClient(t, open.url, { ca, ...files.bad.CERT_HAS_EXPIRED }));
    }
  },
);

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  test(`a resumed ${maxVersion} session is no better than its optional certificate`, OPENSSL, async (t) => {
    const files = fleet(t);
    const { pki, root, device } = files;
    const proxy = await startOptional(t, files, { CERT_IDENTITY: 'cn' });
    const connect = (options) => connectOverTls(t, proxy.port, { ca: root.cert, maxVersion, ...options });
    const resume = async ({ session }) => {
      const { code, isResumed } = await connect({ session });
      return { code, isResumed };
    };

    assert.deepEqual(await resume(await connect({})), { code: 5, isResumed: true });
    for (const certificate of Object.values(files.bad)) {
      const first = await connect(certificate);
      assert.equal(first.code, undefined);
      assert.notEqual((await resume(first)).code, 0);
    }
    const good = await connect(device);
    assert.deepEqual(await resume(good), { code: 0, isResumed: true });

    const later = Date.now() + 31 * DAY;
    const clock = t.mock.method(Date, 'now', () => later);
    assert.equal((await resume(good)).code, undefined);
    clock.mock.restore();

    const latest = await connect(device);
    writeFileSync(files.crlFile, pki.crl(root, { revoked: [device] }));
    await proxy.logged({ msg: 'reloaded' }, 2);
    assert.deepEqual(await resume(latest), { code: 5, isResumed: false });
  });
}

test('each kind of name can be the user, and the claims hold them all', OPENSSL, async (t) => {
  const { pki, root, server } = fleet(t);
  const spiffeId = 'spiffe://acme.example/ns/plant/sa/pump';
  const named = (subject, names) => pki.leaf(subject, root, { extensions: [`subjectAltName${names}`] });
  const pump = named(
    '/O=Acme/OU=pumps/OU=north/CN=pump',
    `=DNS:a.example,DNS:b.example,URI:${spiffeId},email:p@acme.example`,
  );
  const broker = await startSilentBroker(t);
  const logIn = async (identity, certificate) => {
    const listener = { url: 'mqtts://127.0.0.1:0', tls: { ...server, ca: root.cert } };
    const proxy = await startLibrary(t, broker.url, { listener, handlers: [certificateLogin({ identity })] });
    return connectClient(t, proxy.url, { ca: root.cert, ...certificate }).then(
      () => proxy.connects.first(),
      async () => (await proxy.denials.first()).reason,
    );
  };

  const users = { cn: 'pump', san: 'a.example', dns: 'a.example', uri: spiffeId, email: 'p@acme.example' };
  const { serialNumber, fingerprint256 } = new X509Certificate(pump.cert);
  for (const [identity, username] of Object.entries(users)) {
    const client = await logIn(identity, pump);
    assert.deepEqual([client.username, client.authMethod], [username, 'certificate']);
    assert.deepEqual(client.claims, {
      cn: 'pump',
      o: 'Acme',
      ou: ['pumps', 'north'],
      serial: serialNumber,
      fingerprint: fingerprint256,
      dns: ['a.example', 'b.example'],
      uri: [spiffeId],
      email: ['p@acme.example'],
    });
  }

  assert.match(await logIn('uri', named('/CN=pump', '=DNS:a.example')), /it has no URI name/);
  assert.match(await logIn('uri', named('/CN=pump', `=URI:${spiffeId},URI:urn:x`)), /must be its only URI/);
  // A name that looks like two in Node's text form is still one.
  const odd = named('/CN=pump', `=@names\n[names]\nDNS=a.example, URI:${spiffeId}`);
  assert.match(await logIn('uri', odd), /it has no URI name/);
  assert.deepEqual((await logIn('cn', odd)).claims.dns, [`a.example, URI:${spiffeId}`]);
});

test('a SPIFFE id names a user in the ACL file, and fills no pattern', OPENSSL, async (t) => {
  const files = fleet(t);
  const id = 'spiffe://acme.example/pump';
  const pump = files.pki.leaf('/O=Acme/OU=north', files.root, { extensions: [`subjectAltName=URI:${id}`] });
  const roles = `role north\ntopic read \${claims.o}/#\nrole staff\nmember ${id}\ntopic read staff\n`;
  const ACL_FILE = tempFile(t, 'acl', `pattern read own/%u/#\n\nuser ${id}\ntopic read pumps/#\n${roles}`);
  const proxy = await startOptional(t, files, { CERT_IDENTITY: 'uri', ROLES_CLAIM: 'ou', ACL_FILE });
  const client = await connectClient(t, proxy.url, { ca: files.root.cert, ...pump });
  for (const topic of ['pumps/1', 'Acme/1', 'staff']) await client.subscribeAsync(topic);
  await assert.rejects(client.subscribeAsync(`own/${id}/x`));
});

const BEHIND_BALANCER = {
  PROXY_PROTOCOL: true,
  TRUSTED_PROXIES: '127.0.0.1',
  CERT_FROM_PROXY: true,
  CERT_IDENTITY: 'cn',
};

test(
  'HAProxy ends TLS, and its verified CN is the user',
  { skip: NEEDS_CLIENTS.skip || needs('haproxy', 'openssl').skip },
  async (t) => {
    const { pki, root, server, device, crlFile, bad } = fleet(t);
    const ca = root.cert;
    const broker = await startMosquitto(t);
    const settings = {
      TARGET: broker.url,
      ...BEHIND_BALANCER,
      PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('alice')),
      ACL_FILE: tempFile(t, 'acl', 'pattern readwrite own/%u\n'),
    };
    const proxy = await startHere(t, {
      ...settings,
      ...servingTls(server),
      CA_CERTS: root.certFile,
      PLAINTEXT: true,
    });
    const unaware = await startHere(t, { ...settings, CERT_FROM_PROXY: undefined, CERT_IDENTITY: undefined });
    const balancer = pki.leaf('/CN=balancer', root);
    const ssl = (verify) =>
      `ssl crt ${pki.file(server, server.key)} ca-file ${root.certFile} crl-file ${crlFile} verify ${verify}`;
    const to = (url, how = 'send-proxy-v2-ssl-cn') => `${new URL(url).host} ${how}`;
    const encrypted = `${to(proxy.urls.mqtts)} ssl ca-file ${root.certFile} crt ${pki.file(balancer, balancer.key)}`;
    const routes = {
      optional: [ssl('optional'), to(proxy.urls.mqtt)],
      required: [ssl('required'), to(proxy.urls.mqtt)],
      lenient: [`${ssl('optional')} ca-ignore-err all crt-ignore-err all`, to(proxy.urls.mqtt)],
      webSocket: [ssl('optional'), to(proxy.urls.ws)],
      withoutName: [ssl('optional'), to(proxy.urls.mqtt, 'send-proxy-v2-ssl')],
      encrypted: [ssl('optional'), encrypted],
      plainEncrypted: ['', encrypted],
      unaware: [ssl('optional'), to(unaware.urls.mqtt)],
    };
    const free = await freePorts(Object.keys(routes).length);
    const ports = Object.fromEntries(Object.keys(routes).map((name, index) => [name, free[index]]));
    const section = ([name, [bind, target]]) =>
      `listen ${name}\n mode tcp\n bind 127.0.0.1:${ports[name]} ${bind}\n server mproxy ${target}`;
    await startHaproxy(t, Object.entries(routes).map(section).join('\n'));
    const url = (name) =>
      name === 'webSocket' ? `wss://127.0.0.1:${ports[name]}/mqtt` : `mqtts://127.0.0.1:${ports[name]}`;

    for (const name of ['optional', 'required', 'lenient', 'webSocket', 'encrypted']) {
      await t.test(name, async (t) => {
        assert.equal(await userOf(t, proxy, url(name), { ca, ...device }), 'device');
        for (const certificate of Object.values(bad))
          await assert.rejects(connectClient(t, url(name), as('alice', { ca, ...certificate })));
        if (name === 'required') return assert.rejects(connectClient(t, url(name), as('alice', { ca })));
        assert.equal(await userOf(t, proxy, url(name), as('alice', { ca })), 'alice');
        await assert.rejects(connectClient(t, url(name), { ca }), NOT_AUTHORIZED);
      });
    }
    await proxy.logged({ reason: /the load balancer could not verify the client's certificate/ }, 3);

    await t.test('no login without the CN, the setting, or a certificate of the client itself', async (t) => {
      await assert.rejects(connectClient(t, url('withoutName'), { ca, ...device }), NOT_AUTHORIZED);
      await proxy.logged({ reason: /HAProxy needs send-proxy-v2-ssl-cn/ });
      await assert.rejects(connectClient(t, url('unaware'), { ca, ...device }), NOT_AUTHORIZED);
      await assert.rejects(connectClient(t, `mqtt://127.0.0.1:${ports.plainEncrypted}`), NOT_AUTHORIZED);
    });

    for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
      await t.test(`a resumed ${maxVersion} session`, async (t) => {
        const resume = async (name, certificate) => {
          const { session } = await connectOverTls(t, ports[name], { ca, maxVersion, ...certificate });
          const { code, isResumed } = await connectOverTls(t, ports[name], { ca, maxVersion, session });
          return { code, isResumed };
        };
        for (const name of ['optional', 'required'])
          assert.deepEqual(await resume(name, device), { code: 0, isResumed: true });
        assert.deepEqual(await resume('optional', {}), { code: 5, isResumed: true });
        for (const certificate of Object.values(bad))
          assert.deepEqual(await resume('lenient', certificate), { code: undefined, isResumed: true });
      });
    }

    await t.test('Paho', async (t) => {
      const watcher = await connectClient(t, broker.url);
      await watcher.subscribeAsync('#');
      const paho = async (topic, ...login) =>
        (
          await run(PYTHON, [PAHO_SCRIPT, String(ports.optional), root.certFile, topic, ...login])
        ).stdout.trim();
      assert.equal(await paho('own/device'), 'connack 5');
      assert.equal(await paho('own/revoked', bad.CERT_REVOKED.certFile, bad.CERT_REVOKED.keyFile), '');
      assert.equal(await paho('own/alice', device.certFile, device.keyFile), 'connack 0');
      assert.equal(await paho('own/device', device.certFile, device.keyFile), 'connack 0');
      assert.equal(await paho('own/alice', '-', 'alice', 'alice-secret'), 'connack 0');
      assert.deepEqual(
        (await watcher.messages.atLeast(2)).map(({ topic }) => topic),
        ['own/device', 'own/alice'],
      );
    });
  },
);

test('a CN counts only from a trusted proxy', async (t) => {
  const header =
    "0d 0a 0d 0a 00 0d 0a 'QUIT' 0a 21 11 00 18 0a 00 00 01 0a 00 00 02 0f a0 07 5b 20 00 09 07 00 00 00 00 22 00 01 'a'";
  const { url: TARGET } = await startSilentBroker(t);
  const trusting = await startHere(t, { TARGET, ...BEHIND_BALANCER });
  rawClient(t, trusting.port, `${header} ${CONNECT[4]}`);
  await trusting.logged({ msg: 'connected', username: 'a' });
  const other = await startHere(t, { TARGET, ...BEHIND_BALANCER, TRUSTED_PROXIES: '192.0.2.1' });
  await rawClient(t, other.port, `${header} ${CONNECT[4]}`).ended;
  await other.logged({ code: 'not-mqtt' });
});

test('odd TLS fields in a PROXY header name nobody', () => {
  const good = hex("04 00 01 00 20 00 09 05 00 00 00 00 22 00 01 'a'");
  assert.deepEqual(readProxiedTls(good), { commonName: 'a' });
  for (let size = 0; size < good.length; size++)
    assert.equal(readProxiedTls(good.subarray(0, size)).commonName, undefined);
  const cases = [
    ["20 00 09 01 00 00 00 00 22 00 01 'a'", undefined, false],
    ["20 00 09 06 00 00 00 00 22 00 01 'a'", undefined, false],
    ["22 00 01 'a'", undefined, false],
    ['20 00 09 07 00 00 00 00 22 00 01 e9', '', false],
    ["20 00 0a 07 00 00 00 00 22 00 02 00 'a'", '', false],
    ["20 00 09 07 01 00 00 00 22 00 01 'a'", undefined, true],
    ["20 00 09 07 00 00 00 00 22 00 02 'a'", undefined, true],
    ["20 00 0d 07 00 00 00 00 22 00 01 'a' 22 00 01 'b'", undefined, true],
    ["20 00 09 07 00 00 00 00 22 00 01 'a' 20 00 05 01 00 00 00 00", undefined, true],
    ['20 00 01 07', undefined, true],
  ];
  for (const [bytes, name, isRefused] of cases) {
    const { commonName, failure } = readProxiedTls(hex(bytes));
    assert.deepEqual([commonName, Boolean(failure)], [name, isRefused], bytes);
  }
});

test('settings with which no certificate from a proxy could log in stop the start', async () => {
  for (const [settings, message] of [
    [{ PROXY_PROTOCOL: undefined }, /CERT_FROM_PROXY needs MPROXY_PROXY_PROTOCOL/],
    [{ CERT_IDENTITY: undefined }, /CERT_FROM_PROXY needs MPROXY_CERT_IDENTITY or/],
    [{ CERT_IDENTITY: 'uri' }, /needs MPROXY_CERT_IDENTITY=cn/],
  ])
    assert.match((await runCommand(['check'], { ...BEHIND_BALANCER, ...settings })).stderr, message);
});
