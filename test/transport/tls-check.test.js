// What `check`, the start and a reload say about TLS files. Each verdict is compared with a real handshake.

import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { createServer, rootCertificates } from 'node:tls';
import { readSettings } from '../../dist/lib/config/environment.js';
import { planFor } from '../../dist/lib/service/plan.js';
import { Problems } from '../../dist/lib/support/problems.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { environment, runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort, listen } from '../support/net.js';
import { createPki, DAY } from '../support/pki.js';
import { needs } from '../support/programs.js';
import { startHere } from '../support/service.js';

const OPENSSL = needs('openssl');
const EXPIRED = { to: -1 };
const FUTURE = { from: 1 };
const having = (...extensions) => ({ extensions });

const tlsLines = (proxy) => proxy.lines().filter(({ tlsFile }) => tlsFile);

/** A sound set of files. The root signed the intermediate, which signed the proxy's and the device's certificates. */
function soundFiles(t) {
  const pki = createPki(t);
  const root = pki.ca('Root');
  const intermediate = pki.ca('Issuing', root);
  const server = pki.leaf('/CN=proxy', intermediate);
  const device = pki.leaf('/CN=device', intermediate);
  const crls = [pki.crl(root), pki.crl(intermediate)];
  return { pki, root, intermediate, server, device, crls };
}

function serving(pki, chain) {
  return { CLIENT_TLS: true, SERVER_CERT: pki.file(...chain), SERVER_KEY: chain[0].keyFile };
}

/** The TLS checks for these settings, with the lines that they log. */
async function checksFor(t, values) {
  const variables = Object.entries(environment(values));
  const problems = new Problems();
  const { settings } = readSettings(
    Object.fromEntries(variables.map(([name, value]) => [name, String(value)])),
    problems,
  );
  const lines = [];
  const logger = { warn: (fields, msg) => lines.push({ ...fields, msg }) };
  const { tls } = await planFor(settings, logger, problems, t.signal);
  return { tls, logger, lines };
}

const daysLeft = (tls) =>
  tls.expiries().map(({ kind, expiresAt }) => [kind, Math.ceil((expiresAt - Date.now()) / DAY)]);

test('the verdict on the files for clients agrees with a handshake', OPENSSL, async (t) => {
  const { pki, root, intermediate, server, device, crls } = soundFiles(t);
  const { url: TARGET } = await startAedes(t);
  const served = (options) => ({ served: [pki.leaf('/CN=proxy', intermediate, options), intermediate] });
  /** The same intermediate CA, with the same key, issued again. */
  const reissued = (options) => pki.ca('Issuing', root, { ...options, key: intermediate.key });
  const rootReissued = (options) => pki.ca('Root', undefined, { ...options, key: root.key });
  const lower = pki.ca('Lower', intermediate);
  const lowerServer = pki.leaf('/CN=proxy', lower);
  const other = pki.ca('Other');
  const old = pki.ca('Old', undefined, EXPIRED);
  const cas = [root, intermediate];
  const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
    type: 'pkcs8',
    format: 'pem',
  });
  const rsaRoot = pki.ca('RSA root', undefined, { key: rsa });
  const pinned = pki.leaf('/CN=pinned');

  const fails = (files, message) => ({ files, message, handshakesFail: true, connects: false });
  const warns = (files, message, connects = true) => ({ files, message, handshakesFail: false, connects });
  const works = (files) => ({ files, connects: true });
  const cases = {
    'sound files': works({ cas, crls }),
    'the root is served too': works({ served: [server, intermediate, root] }),
    'an expired certificate': fails(
      served(EXPIRED),
      /SERVER_CERT: .*certificate 1, "CN=proxy", expired on .*; renew it/,
    ),
    'a certificate of the future': fails(served(FUTURE), /"CN=proxy", is not valid until .* clock/),
    'a certificate about to expire': warns(served({ to: 13 }), /"CN=proxy", expires on .*; renew it/),
    'a short-lived certificate': works(served({ from: -0.25, to: 0.75 })),
    'a short-lived certificate that was not renewed': warns(served({ from: -0.9, to: 0.1 }), /expires on/),
    'a certificate for clients only': fails(
      served(having('extendedKeyUsage=clientAuth')),
      /without serverAuth/,
    ),
    'a key that may only sign certificates': fails(
      served(having('keyUsage=keyCertSign')),
      /without digitalSignature/,
    ),
    'no alternative name': warns(
      { served: [pki.leaf('/CN=localhost', intermediate, having('subjectAltName')), intermediate] },
      /has no DNS name or IP address/,
    ),
    'an expired intermediate is served': fails(
      { served: [server, reissued(EXPIRED)] },
      /certificate 2, "CN=Issuing", expired/,
    ),
    'an intermediate that is no CA': fails(
      { served: [server, reissued(having('basicConstraints=CA:FALSE'))] },
      /"CN=Issuing", signed another certificate, but is not a CA/,
    ),
    'an intermediate for clients only': fails(
      { served: [server, reissued(having('extendedKeyUsage=clientAuth'))] },
      /"CN=Issuing", has an extended key usage without serverAuth/,
    ),
    'a chain that is too long': fails(
      { served: [lowerServer, lower, reissued(having('basicConstraints=CA:TRUE,pathlen:0'))] },
      /allows 0 intermediate CAs below it, and the chain has 1/,
    ),
    'a chain out of order': warns(
      { served: [lowerServer, intermediate, lower] },
      /certificate 2, "CN=Issuing", is out of order/,
    ),
    'a weak CA': warns(
      { cas: [...cas, pki.ca('Weak', root, { hash: 'sha1' })] },
      /"CN=Weak", is signed with SHA1/,
    ),
    'a stray certificate': warns(
      { served: [server, intermediate, other] },
      /certificate 3, "CN=Other", is not part of/,
    ),
    'a missing intermediate that the certificate points to': warns(
      { served: [served(having('authorityInfoAccess=caIssuers;URI:http://ca.example/i.der')).served[0]] },
      /issued by "CN=Issuing", which is not in the file.* http:\/\/ca.example\/i.der/,
      false,
    ),
    'a missing intermediate that the CA file has': warns(
      { served: [lowerServer, lower], cas },
      /"CN=Lower", was issued by "CN=Issuing", which is not in the file.*append/,
      false,
    ),
    'a chain that OpenSSL completes from the CA file': works({ served: [server], cas }),

    'only the root, and devices send the intermediate': works({
      cas: [root],
      crls,
      sent: [device, intermediate],
    }),
    'an intermediate with no root': fails(
      { cas: [intermediate], sent: [device, intermediate, root] },
      /CA_CERTS: .*"CN=Issuing" is not a root, and its issuer "CN=Root" is not in the file/,
    ),
    'a gap between the CAs': fails(
      { cas: [lower], sent: [pki.leaf('/CN=device', lower), intermediate, root] },
      /"CN=Lower" is not a root/,
    ),
    'a gap below a root that works': warns(
      { cas: [root, lower], sent: [pki.leaf('/CN=device', lower), intermediate] },
      /"CN=Lower", is not a root/,
      false,
    ),
    'an expired root': fails(
      { cas: [rootReissued(EXPIRED), intermediate] },
      /CA_CERTS: .*"CN=Root", expired/,
    ),
    'a root of the future': fails(
      { cas: [rootReissued(FUTURE), intermediate] },
      /"CN=Root", is not valid until/,
    ),
    'an expired intermediate CA': fails(
      { cas: [root, reissued(EXPIRED)] },
      /CA_CERTS: .*"CN=Issuing", expired/,
    ),
    'an expired root beside its renewal': works({ cas: [rootReissued(EXPIRED), ...cas], crls }),
    'an expired CA beside another': warns({ cas: [...cas, old] }, /"CN=Old", expired/),
    "a device's expired certificate among the CAs": warns(
      { cas: [...cas, pki.leaf('/CN=old', intermediate, EXPIRED)] },
      /"CN=old", expired/,
    ),
    'a CA for servers only': fails(
      { cas: [root, reissued(having('extendedKeyUsage=serverAuth'))] },
      /without clientAuth/,
    ),
    'a root that is no CA': fails(
      { cas: [rootReissued(having('basicConstraints=CA:FALSE')), intermediate] },
      /is not a CA/,
    ),
    'an old root with no basic constraints': works({
      cas: [rootReissued(having('basicConstraints')), intermediate],
    }),
    "a device's own certificate as the CA": warns(
      { cas: [pinned], sent: [pinned] },
      /admits only a client that has this/,
    ),

    'an expired CRL': fails(
      { cas, crls: [crls[0], pki.crl(intermediate, { from: -2, to: -1 })] },
      /CRL_FILE: .*the CRL of "CN=Issuing" expired on .*; get a new one/,
    ),
    'an expired CRL of an intermediate that devices send': fails(
      {
        cas: [root],
        crls: [crls[0], pki.crl(intermediate, { from: -2, to: -1 })],
        sent: [device, intermediate],
      },
      /the CRL of "Issuing" expired/,
    ),
    'an expired CRL beside its successor': works({
      cas,
      crls: [pki.crl(root, { from: -3, to: -2 }), ...crls],
    }),
    'an expired CA that was left in the files with its last CRL': warns(
      { cas: [...cas, old], crls: [...crls, pki.crl(old, { from: -3, to: -2 })] },
      /CA_CERTS: .*"CN=Old", expired/,
    ),
    'a CRL of the future': fails(
      { cas, crls: [pki.crl(root, FUTURE), crls[1]] },
      /"CN=Root" is not valid until/,
    ),
    'a weekly CRL': works({ cas, crls: [pki.crl(root, { from: -1, to: 6 }), crls[1]] }),
    'a weekly CRL that is late': warns(
      { cas, crls: [pki.crl(root, { from: -6, to: 1 }), crls[1]] },
      /expires on/,
    ),
    'no CRL of the root': fails({ cas, crls: [crls[1]] }, /CRL_FILE: .*the CA "CN=Root" has no CRL/),
    'no CRL of the intermediate': fails({ cas, crls: [crls[0]] }, /the CA "CN=Issuing" has no CRL/),
    'the CRL of another CA of that name': fails(
      { cas, crls: [pki.crl(pki.ca('Root')), crls[1]] },
      /signed with another key/,
    ),
    'an RSA CRL': works({
      cas: [rsaRoot],
      crls: [pki.crl(rsaRoot)],
      sent: [pki.leaf('/CN=device', rsaRoot)],
    }),
    'a CA that may not sign CRLs': fails(
      { cas: [root, reissued(having('keyUsage=keyCertSign'))], crls },
      /without cRLSign/,
    ),
    'a revoked intermediate': fails(
      { cas, crls: [pki.crl(root, { revoked: [intermediate] }), crls[1]] },
      /the CRL of "CN=Root" revokes the CA "CN=Issuing"/,
    ),
    'a missing CRL in audit-only mode': warns(
      { cas, crls: [crls[1]], settings: { AUDIT_ONLY: true } },
      /has no CRL/,
    ),
  };

  for (const [name, { files, message, handshakesFail, connects }] of Object.entries(cases)) {
    await t.test(name, async (t) => {
      const proxy = await startHere(t, {
        TARGET,
        ...serving(pki, files.served ?? [server, intermediate]),
        CA_CERTS: files.cas && pki.file(...files.cas),
        CRL_FILE: files.crls && pki.file(...files.crls),
        ...files.settings,
      });
      const sent = files.sent ?? [device];
      const options = {
        ca: root.cert,
        servername: 'localhost',
        cert: sent.map(({ cert }) => cert).join(''),
        key: sent[0].key,
      };
      const failure = await connectClient(t, proxy.url, options).then(
        (client) => client.endAsync(),
        (error) => error,
      );
      assert.equal(!(failure instanceof Error), connects, String(failure));
      const lines = tlsLines(proxy);
      assert.deepEqual(
        lines.map((line) => [line.level, line.handshakesFail]),
        message ? [['warn', handshakesFail]] : [],
        JSON.stringify(lines),
      );
      if (message) assert.match(lines[0].msg, message);
    });
  }
});

test('the verdict on the files for the broker agrees with a handshake', OPENSSL, async (t) => {
  const { pki, root, intermediate, server, device } = soundFiles(t);
  const options = {
    cert: server.cert + intermediate.cert,
    key: server.key,
    ca: root.cert,
    requestCert: true,
  };
  const broker = createServer(options, (socket) =>
    socket.on('error', () => {}).write(Buffer.of(0x20, 2, 0, 0)),
  );
  const TARGET = `mqtts://127.0.0.1:${await listen(t, broker)}`;
  const cases = [
    [device, root],
    [pki.leaf('/CN=proxy', intermediate, EXPIRED), root, /TARGET_CERT: .*"CN=proxy", expired/],
    [pki.leaf('/CN=proxy', intermediate, having('extendedKeyUsage=serverAuth')), root, /without clientAuth/],
    [
      pki.leaf('/CN=proxy', intermediate, having('keyUsage=keyEncipherment')),
      root,
      /without digitalSignature/,
    ],
    [device, pki.ca('Root', undefined, { ...EXPIRED, key: root.key }), /TARGET_CA: .*"CN=Root" expired/],
    [device, intermediate, /TARGET_CA: .*"CN=Issuing" is not a root/],
  ];
  for (const [own, ca, message] of cases) {
    const files = {
      TARGET_CERT: pki.file(own, intermediate),
      TARGET_KEY: own.keyFile,
      TARGET_CA: ca.certFile,
    };
    const proxy = await startHere(t, { TARGET, ...files });
    const connects = await connectClient(t, proxy.url).then(Boolean, () => false);
    assert.equal(connects, !message);
    assert.deepEqual(
      tlsLines(proxy).map(({ handshakesFail }) => handshakesFail),
      message ? [true] : [],
    );
    if (message) assert.match(tlsLines(proxy)[0].msg, message);
    if (ca === intermediate) await proxy.logged({ cause: /add every CA above that one to MPROXY_TARGET_CA/ });
  }
});

test('a failed handshake does not advise adding a CA that is in the file', OPENSSL, async (t) => {
  const { pki, root, intermediate, server, device } = soundFiles(t);
  const proxy = await startHere(t, {
    ...serving(pki, [server, intermediate]),
    CA_CERTS: intermediate.certFile,
  });
  await assert.rejects(connectClient(t, proxy.url, { ca: root.cert, cert: device.cert, key: device.key }));
  await proxy.until(() =>
    /add every CA above that one to MPROXY_CA_CERTS, up to the root/.test(proxy.stdout),
  );
});

test('with a CRL file, a device from an unknown CA is not blamed on the lists alone', OPENSSL, async (t) => {
  const { pki, root, intermediate, server, crls } = soundFiles(t);
  const files = { CA_CERTS: pki.file(root, intermediate), CRL_FILE: pki.file(...crls) };
  const proxy = await startHere(t, { ...serving(pki, [server, intermediate]), ...files });
  const { cert, key } = pki.leaf('/CN=device', pki.ca('Other'));
  await assert.rejects(connectClient(t, proxy.url, { ca: root.cert, cert, key }));
  await proxy.logged({ kind: 'tls-failed', reason: /signed by an unknown CA.*MPROXY_CA_CERTS/ });
});

test('check fails only for files with which handshakes fail', OPENSSL, async (t) => {
  const { pki, root, intermediate, server } = soundFiles(t);
  const { url: TARGET } = await startAedes(t);
  const check = (chain, settings) => runCommand(['check'], { TARGET, ...serving(pki, chain), ...settings });

  const alone = await check([server]);
  assert.equal(alone.code, 0);
  assert.match(alone.stdout, /^note: .*issued by "CN=Issuing", which is not in the file.*\n.*are valid/);
  assert.match(alone.stdout, /SERVER_CERT: \S+: earliest expiry \d{4}-\d\d-\d\d \d\d:\d\d:\d\d UTC/);

  const expired = pki.leaf('/CN=proxy', root, EXPIRED);
  const failed = await check([expired], { SERVER_CERT: expired.certFile });
  assert.equal(failed.code, 1);
  assert.ok(
    failed.stdout.startsWith(
      `error: MPROXY_SERVER_CERT: ${expired.certFile}: the certificate "CN=proxy" expired`,
    ),
  );
  assert.doesNotMatch(failed.stdout, /are valid/);

  const reversed = await check([intermediate, server], { SERVER_KEY: server.keyFile });
  assert.equal(reversed.code, 1);
  assert.match(reversed.stderr, /out of order: move certificate 2 to the top/);
});

test('a reload checks the new files', OPENSSL, async (t) => {
  const { pki, root, intermediate, server, crls } = soundFiles(t);
  const files = { CA_CERTS: pki.file(root, intermediate), CRL_FILE: pki.file(...crls) };
  const proxy = await startHere(t, { ...serving(pki, [server]), ...files });
  writeFileSync(files.CRL_FILE, crls[1]);
  await proxy.logged({ tlsFile: 'crl', handshakesFail: true, msg: /"CN=Root" has no CRL/ });
});

test(
  'a process that runs for months warns before an expiry, once a day, and when it comes',
  OPENSSL,
  async (t) => {
    const { pki, root } = soundFiles(t);
    const server = pki.leaf('/CN=proxy', root, { to: 60.5 });
    const files = {
      CA_CERTS: root.certFile,
      CRL_FILE: pki.file(pki.crl(root, { to: 90 })),
      TARGET_CA: root.certFile,
    };
    const { tls, logger, lines } = await checksFor(t, { ...serving(pki, [server]), ...files });
    assert.deepEqual(daysLeft(tls), [
      ['server', 61],
      ['client-ca', 100],
      ['crl', 90],
      ['target-ca', 100],
    ]);

    let now = Date.now();
    t.mock.method(Date, 'now', () => now);
    t.mock.timers.enable({ apis: ['setInterval'] });
    tls.monitor(logger, t.signal);
    const linesAfter = (days) => {
      now += days * DAY;
      t.mock.timers.tick(600_000);
      return lines.splice(0).map(({ tlsFile, handshakesFail }) => [tlsFile, handshakesFail]);
    };
    assert.deepEqual(linesAfter(46), []);
    assert.deepEqual(linesAfter(1), [['server', false]]);
    assert.deepEqual(linesAfter(0.5), []);
    assert.deepEqual(linesAfter(0.5), [['server', false]]);
    assert.deepEqual(linesAfter(12.4), [['server', false]]);
    assert.deepEqual(linesAfter(0.2), [['server', true]]);
  },
);

test('the earliest expiry leaves out what no handshake depends on', OPENSSL, async (t) => {
  const { pki, root, intermediate, server } = soundFiles(t);
  const expiredRoot = (to, key) => pki.ca('Root', undefined, { to, key });
  const daysOf = async (cas, crls) => {
    const files = { CA_CERTS: pki.file(...cas), CRL_FILE: crls && pki.file(...crls) };
    const { tls } = await checksFor(t, { ...serving(pki, [server]), ...files });
    return Object.fromEntries(daysLeft(tls))[crls ? 'crl' : 'client-ca'];
  };
  assert.equal(await daysOf([expiredRoot(-1, root.key), root]), 100, 'renewed');
  assert.equal(await daysOf([expiredRoot(5, root.key), root]), 100, 'renewed in time');
  assert.equal(await daysOf([expiredRoot(-15), root]), 100, 'replaced long ago');
  assert.equal(await daysOf([expiredRoot(-13), root]), -13, 'its devices may just have been cut off');
  assert.equal(await daysOf([expiredRoot(-15)]), -15, 'the only CA');
  assert.equal(await daysOf([expiredRoot(-15, root.key), intermediate]), -15, 'the root of the only chain');
  const outdated = pki.crl(root, { from: -3, to: -2 });
  assert.equal(await daysOf([root], [outdated, pki.crl(root)]), 100, 'a CRL beside its successor');
  assert.equal(await daysOf([root], [outdated]), -2, 'the only CRL');
});

test('a CA that was replaced long ago is logged once, and a public bundle never', OPENSSL, async (t) => {
  const { pki, root, server } = soundFiles(t);
  const old = pki.ca('Old', undefined, { to: -15 });
  const { tls, logger, lines } = await checksFor(t, {
    ...serving(pki, [server]),
    CA_CERTS: pki.file(old, root),
    TARGET_CA: pki.file(pki.ca('Public', undefined, EXPIRED), rootCertificates.join('\n')),
  });
  assert.ok(!tls.expiries().some(({ kind }) => kind === 'target-ca'));
  assert.match(tls.findings().at(-1).text, /TARGET_CA: .* a bundle of \d+ CAs/);

  let now = Date.now();
  t.mock.method(Date, 'now', () => now);
  t.mock.timers.enable({ apis: ['setInterval'] });
  tls.monitor(logger, t.signal);
  now += 2 * DAY;
  t.mock.timers.tick(600_000);
  assert.deepEqual(
    lines.map(({ tlsFile }) => tlsFile),
    ['client-ca'],
  );
});

test("check tries each rule's broker once, and hides its query", async (t) => {
  const [main, second] = await Promise.all([startAedes(t), startAedes(t)]);
  const down = `ws://127.0.0.1:${await freePort()}/mqtt`;
  const rulesTo = (...urls) =>
    tempFile(
      t,
      'rules.yaml',
      `rules:\n${urls.map((url, index) => `  - name: r${index}\n    on: connect\n    when: client.id == 'c${index}'\n    target: ${url}\n`).join('')}`,
    );

  const good = await runCommand(['check'], {
    TARGET: main.url,
    RULES_FILE: rulesTo(second.url, main.url, second.url),
  });
  assert.equal(good.code, 0, good.stderr);
  assert.equal(good.stdout.match(/accepted a connection/g).length, 2);
  assert.ok(good.stdout.includes(`${second.url} (rule r0, `), good.stdout);

  const bad = await runCommand(['check'], { TARGET: main.url, RULES_FILE: rulesTo(`${down}?token=hunter2`) });
  assert.equal(bad.code, 1);
  assert.match(bad.stdout, /\/mqtt \(rule r0, .*\): the broker is unavailable: .*ECONNREFUSED/);
  assert.doesNotMatch(bad.stdout, /hunter2/);
});
