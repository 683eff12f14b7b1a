import assert from 'node:assert/strict';
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { SETTING_FLAGS } from '../../dist/cmd/setting-flags.js';
import { FILTERS, USAGE } from '../../dist/cmd/usage.js';
import { brokerUrl, logLevel } from '../../dist/lib/config/parsers.js';
import { packetLog } from '../../dist/lib/handlers/packet-log.js';
import { prettyFormat } from '../../dist/lib/log/pretty.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, runCommand, serving, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { freePort } from '../support/net.js';
import { needs } from '../support/programs.js';

test('a flag overrides the variable, which overrides the env file', async (t) => {
  const broker = await startAedes(t);
  const file = tempFile(
    t,
    '.env',
    '\uFEFFMPROXY_TARGET=mqtt://127.0.0.1:1\r\nMPROXY_LOG_TOPICS=home/#\r\nMPROXY_LOG_LEVEL=error\r\n',
  );
  const args = [
    COMMAND,
    '--target',
    `127.0.0.1:${broker.port}`,
    '--audit-only',
    '--env-file',
    file,
    '--ws-port=off',
  ];
  const proxy = await serving(
    start(t, process.execPath, args, {
      env: environment({ LOG_LEVEL: 'trace', TARGET: 'mqtt://127.0.0.1:2' }),
    }),
  );
  assert.deepEqual(
    proxy.started.listeners.map(({ target }) => target),
    [broker.url],
  );
  assert.match(proxy.started.msg, /AUDIT ONLY/);
  await (await connectClient(t, proxy.url)).publishAsync('home/door', 'open');
  await proxy.logged({ msg: 'packet', topic: 'home/door' });
});

test('bad flags name their cause, and never a secret', async () => {
  for (const [args, error] of [
    [['--mqtt-prot', '1'], /no flag --mqtt-prot; the nearest is --mqtt-port/],
    [['tail', '--clent=a'], /the nearest is --client\n/],
    [['--acl', 'a'], /the nearest is --acl-file\n.*see mproxy --help/],
    [['tail', '--from', 'noon'], /from must be a date and a time/],
    [['--target'], /--target needs a value/],
    [['--target-password=hunter2'], /use --target-password-file/],
    [['--target', 'mqtt://ann:hunter2@broker'], /MPROXY_TARGET_USERNAME and MPROXY_TARGET_PASSWORD/],
  ]) {
    const { code, stderr } = await runCommand(args);
    assert.deepEqual([code, stderr.includes('hunter2')], [1, false]);
    assert.match(stderr, error);
  }
});

test("an env file's setting without its prefix is pointed out", async (t) => {
  const file = tempFile(t, '.env', 'PASSWORD_FILE=passwords\nDATABASE=other');
  const { stderr } = await runCommand(['check', '--publish', 'a', '--env-file', file]);
  assert.match(stderr, /^mproxy: PASSWORD_FILE in the env file .* MPROXY_PASSWORD_FILE\?\n$/);
});

test('check refuses an anonymous client where the proxy would', async (t) => {
  const args = ['check', '--publish', 'a', '--password-file', tempFile(t, 'passwords', '')];
  assert.match((await runCommand(args)).stdout, /^denied: an anonymous client may not connect/);
  assert.match((await runCommand([...args, '--allow-anonymous'])).stdout, /^allowed/);
  assert.match((await runCommand([...args, '--user', 'ann'])).stdout, /^allowed/);
});

test("a command's help has a line for each flag that it takes, and an example", async () => {
  for (const [command, { flags, forms }] of Object.entries(USAGE)) {
    const { stdout } = await runCommand([command, '--help']);
    assert.deepEqual(new Set(stdout.match(/^ {2}mproxy \S+/gm)), new Set([`  mproxy ${command}`]));
    const taken = new Set(Object.keys(flags).map((name) => `--${name}`));
    assert.deepEqual(new Set(stdout.match(/(?<=^ {2})--\S+(?=.* {2}[A-Z].* )/gm)), taken);

    const synopsis = forms
      .map(([text]) => text)
      .join()
      .replace('FILTERS', `--${Object.keys(FILTERS).join(' --')}`);
    assert.deepEqual(new Set(synopsis.match(/--[a-z-]+/g)), taken);
    const [, example] = /^Example:\n(.+)/m.exec(stdout);
    for (const flag of example.match(/--[a-z-]+/g) ?? [])
      assert.ok(taken.has(flag) || SETTING_FLAGS.includes(flag), flag);
  }
});

test("other tools' spellings are accepted", () => {
  assert.deepEqual(['b:1883', 'b:8883', '[::1]:1', 'tcp://b', 'SSL://b:1', 'ws://b/a@b'].map(brokerUrl), [
    'mqtt://b:1883',
    'mqtts://b:8883',
    'mqtt://[::1]:1',
    'mqtt://b',
    'mqtts://b:1',
    'ws://b/a@b',
  ]);
  assert.deepEqual(['TRACE', 'warning', 'silent'].map(logLevel), ['debug', 'warn', 'silent']);
});

test('an unreachable broker is logged before any client connects', async (t) => {
  const proxy = await startProxy(t, { TARGET: `mqtt://127.0.0.1:${await freePort()}` });
  await proxy.logged({ msg: 'broker unreachable', cause: /ECONNREFUSED/ });
});

for (const name of ['gate.ts', 'gate.mts']) {
  test(`the handler ${name} loads, and a change to it asks for a restart`, async (t) => {
    const HANDLERS = tempFile(
      t,
      name,
      "enum Topic { closed = 'admin' }\nexport default { authPublish: (_: unknown, { topic }: { topic: string }) => topic !== Topic.closed };",
    );
    const proxy = await startProxy(t, { TARGET: (await startAedes(t)).url, HANDLERS });
    assert.deepEqual([proxy.started.auth, /no built-in check is on/.test(proxy.started.note)], [name, true]);
    await (await connectClient(t, proxy.url)).publishAsync('admin', '');
    await proxy.logged({ msg: 'denied', handler: name });
    writeFileSync(HANDLERS, 'export default {};');
    await proxy.logged({ msg: /needs a restart/ });
  });
}

test(
  'an encrypted key opens with its passphrase, and binary formats are named',
  needs('openssl'),
  async (t) => {
    const authority = createAuthority(t);
    const { certFile, keyFile } = authority.issue();
    const key = createPrivateKey(readFileSync(keyFile));
    const tls = { ...servingTls({ certFile, keyFile }), TARGET: (await startAedes(t)).url };
    const SERVER_KEY = tempFile(
      t,
      'key.pem',
      key.export({ type: 'pkcs8', format: 'pem', cipher: 'aes-256-cbc', passphrase: 'hunter2' }),
    );
    const proxy = await startProxy(t, {
      ...tls,
      SERVER_KEY,
      SERVER_KEY_PASSPHRASE_FILE: tempFile(t, 'phrase', 'hunter2\n'),
    });
    assert.ok((await connectClient(t, proxy.urls.mqtts, { ca: authority.cert })).connected);

    const bundle = tempFile(t, 'server.p12', '');
    await run('openssl', [
      'pkcs12',
      '-export',
      '-in',
      certFile,
      '-inkey',
      keyFile,
      '-passout',
      'pass:',
      '-out',
      bundle,
    ]);
    for (const [settings, error] of [
      [{ SERVER_KEY }, /encrypted; set MPROXY_SERVER_KEY_PASSPHRASE/],
      [{ SERVER_KEY, SERVER_KEY_PASSPHRASE: 'wrong' }, /PASSPHRASE does not open the key/],
      [
        { SERVER_KEY: tempFile(t, 'key.der', key.export({ type: 'pkcs8', format: 'der' })) },
        /DER; .*openssl pkey -inform der/,
      ],
      [
        { SERVER_CERT: tempFile(t, 'cert.der', new X509Certificate(readFileSync(certFile)).raw) },
        /DER; .*openssl x509 -inform der/,
      ],
      [{ SERVER_CERT: bundle }, /PKCS#12; .*openssl pkcs12/],
      [{ JWT_PUBLIC_KEY: bundle }, /PKCS#12; .*openssl pkcs12/],
    ])
      assert.match((await runCommand(['check'], { ...tls, ...settings })).stderr, error);
  },
);

test('a wrong WebSocket path is logged, without its query', async (t) => {
  const proxy = await startProxy(t, { TARGET: (await startAedes(t)).url });
  await assert.rejects(connectClient(t, `ws://${new URL(proxy.urls.ws).host}/other?token=hunter2`));
  await proxy.logged({ msg: 'rejected', reason: /: \/other$/ });
});

test("the pretty log leaves a JSON payload's quotes alone", () => {
  const line = (payload) =>
    prettyFormat(false)(JSON.stringify({ time: new Date(0), msg: 'packet', payload, after: { payload } }));
  assert.match(line('{"a": "b"}'), / payload={"a": "b"} after\.payload={"a": "b"}\n$/);
  assert.match(line('{"a"} outcome=denied'), / payload="{\\"a\\"} outcome=denied" /);
});

test('buffered log lines are written on a crash', async (t) => {
  const crash =
    'export default ({ logger }) => ({ connect() { setImmediate(() => { logger.info("last words"); throw new Error("crash"); }); } });';
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    HANDLERS: tempFile(t, 'crash.mjs', crash),
  });
  connectClient(t, proxy.url).catch(() => {});
  assert.match((await proxy.ended()).stdout, /last words/);
});

test('the fast path for packet lines writes the same JSON as the logger', needs('mosquitto'), async (t) => {
  const general = [];
  const fastPath = [];
  const into = (lines) => ({ debug: (fields) => lines.push(JSON.stringify(fields)) });
  const handlers = [
    packetLog({ logger: into(general) }),
    packetLog({ logger: into(fastPath), writeFields: (fields) => fastPath.push(`{${fields}}`) }),
  ];
  const proxy = await startLibrary(t, (await startMosquitto(t)).url, { handlers });
  const client = await connectClient(t, proxy.url, { clientId: 'a"\\é', protocolVersion: 5 });
  await client.subscribeAsync('#', { qos: 2 });
  const payloads = ['', '{"a":"\\\n"}', 'é'.repeat(200), Buffer.of(0xff, 0), 'plain'];
  for (const [index, payload] of payloads.entries())
    await client.publishAsync('t/"é', payload, { qos: index % 3, retain: index === 1 });
  await client.messages.atLeast(payloads.length);
  assert.ok(general.length > 15);
  assert.deepEqual(fastPath, general);
});
