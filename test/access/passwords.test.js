import assert from 'node:assert/strict';
import crypto, { createHash, pbkdf2Sync } from 'node:crypto';
import { chmodSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { anyLogin, passwordFile } from '../../dist/lib/index.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { run } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { parsePasswordText } from '../support/parsers.js';
import { as, passwordLine, passwordsOf } from '../support/passwords.js';
import { needs } from '../support/programs.js';
import { Recording } from '../support/waiting.js';
import { fakeClient, until } from './asking.js';

async function guardedBy(t, path, options) {
  const login = passwordFile({ path, ...until(t) });
  return startLibrary(t, (await startAedes(t)).url, {
    handlers: [options ? anyLogin([login], options) : login],
  });
}

test('right passwords pass; a wrong one and an unknown user get the same answer', async (t) => {
  const salt = Buffer.alloc(64, 7);
  const sha512 = `bob:$6$${salt.toString('base64')}$${createHash('sha512').update('bob-secret').update(salt).digest('base64')}`;
  const saved = Buffer.from(
    `\ufeff# users\n\n  ${passwordsOf('zoë')}${sha512} \n`.replaceAll('\n', '\r\n'),
    'utf16le',
  );
  const proxy = await guardedBy(t, tempFile(t, 'passwords', saved));
  await connectClient(t, proxy.url, as('zoë'));
  await connectClient(t, proxy.url, as('bob'));
  for (const credentials of [
    as('bob', { password: 'zoë-secret' }),
    as('eve', { password: 'zoë-secret' }),
    { username: 'bob' },
  ]) {
    await assert.rejects(connectClient(t, proxy.url, credentials), { code: 4 });
  }
  assert.equal(proxy.denials[0].reason, proxy.denials[1].reason);
  await assert.rejects(connectClient(t, proxy.url), { code: 5 });
});

test('anonymous clients can be let in, but wrong credentials never become anonymous', async (t) => {
  const proxy = await guardedBy(t, tempFile(t, 'passwords', passwordsOf('alice')), { allowAnonymous: true });
  await connectClient(t, proxy.url);
  await connectClient(t, proxy.url, { username: '', password: '' });
  assert.deepEqual(
    proxy.connects.map(({ username }) => username),
    [undefined, undefined],
  );
  for (const credentials of [{ username: 'alice' }, as('eve'), { username: '', password: 'x' }]) {
    await assert.rejects(connectClient(t, proxy.url, credentials), { code: 4 });
  }
});

/** A line as mosquitto-go-auth writes it. `shown` is the salt as it stands there. */
function goAuthLine(user, digest, keySize, salt, shown = salt.toString('base64'), iterations = 50) {
  const key = pbkdf2Sync(`${user}-secret`, salt, iterations, keySize, digest).toString('base64');
  const parts = [`${user}:PBKDF2$${digest}$${iterations}$`, shown, `$${key}\n`];
  return Buffer.concat(parts.map((part) => Buffer.from(part)));
}

test("mosquitto-go-auth's lines log in, in each form, and passwd keeps their bytes", async (t) => {
  const salt = Buffer.from('sixteen odd byte');
  const raw = Buffer.from('ff00300d3a0ac32001', 'hex');
  const bare = (bytes) => bytes.toString('base64').replace(/=+$/, '');
  const phc = (user, digest) =>
    `${user}:$pbkdf2-${digest}$i=50,l=32$${bare(salt)}$${bare(pbkdf2Sync(`${user}-secret`, salt, 50, 32, digest))}\n`;
  const lines = {
    usual: goAuthLine('usual', 'sha512', 64, salt),
    short: goAuthLine('short', 'sha512', 32, salt),
    long: goAuthLine('long', 'sha256', 64, salt),
    plug: goAuthLine('plug', 'sha256', 24, 'LooksLikeBase64x', 'LooksLikeBase64x'),
    text: goAuthLine('text', 'sha256', 32, 'sält #1', 'sält #1'),
    zoë: goAuthLine('zoë', 'sha512', 64, raw, raw),
    phc: phc('phc', 'sha512'),
    phc256: phc('phc256', 'sha256'),
    seven: passwordsOf('seven'),
  };
  const content = Buffer.concat(Object.values(lines).map((line) => Buffer.from(line)));
  const path = tempFile(t, 'passwords', content);
  await passwd([path, 'new'], 'new-secret');
  assert.deepEqual(readFileSync(path).subarray(0, content.length), content);
  const { url } = await guardedBy(t, path);
  for (const user of [...Object.keys(lines), 'new']) {
    await connectClient(t, url, as(user));
    await assert.rejects(connectClient(t, url, as(user, { password: 'wrong' })), { code: 4 });
  }
  await assert.rejects(connectClient(t, url, as('eve', { password: 'usual-secret' })), { code: 4 });
});

test('in a file of mixed hashes, each refusal costs the rounds of the costliest', async (t) => {
  const salt = Buffer.alloc(16, 1);
  const text = `${passwordLine('cheap', 'x', 7)}${goAuthLine('dear', 'sha512', 64, salt, undefined, 500)}${goAuthLine('other', 'sha256', 32, salt)}`;
  const passwords = parsePasswordText(text, 'p');
  const { mock } = t.mock.method(crypto, 'pbkdf2');
  syncBuiltinESMExports();
  t.after(() => (mock.restore(), syncBuiltinESMExports()));
  for (const user of ['cheap', 'dear', 'other', 'unknown']) {
    mock.resetCalls();
    assert.equal(await passwords.verify(user, Buffer.from('wrong')), undefined);
    const rounds = { sha256: 0, sha512: 0 };
    for (const {
      arguments: [, , iterations, , digest],
    } of mock.calls)
      rounds[digest] += iterations;
    assert.deepEqual(rounds, { sha256: 100, sha512: 1000 }, user);
  }
});

test('a broken line is named but not quoted', () => {
  const line = passwordLine('alice', 'x');
  const files = [
    ['alice:SECRET', /not plain text/],
    ['SECRET', /expected user:hash/],
    ['alice:PBKDF2$sha512$1000$SECRET$', /cut short/],
    ['alice:PBKDF2$sha512$1000$SECRET$AAAA', /under 16 bytes/],
    [line.slice(0, -9), /cut short/],
    [line.replace('$101$', '$0$'), /cut short/],
  ];
  for (const [text, cause] of files) {
    assert.throws(
      () => parsePasswordText(`#\n${text}`, 'p'),
      ({ message }) => /^p:2: /.test(message) && cause.test(message) && !message.includes('SECRET'),
    );
  }
  assert.throws(
    () => parsePasswordText(line + passwordLine('alice', 'y'), 'p'),
    /p:2: this user has another password on line 1/,
  );
});

const passwd = (args, input = '') => runCommand(['passwd', ...args], {}, { input });

test('passwd adds, changes and removes users, and keeps all else', async (t) => {
  const path = join(tempFolder(t), 'passwords');
  await passwd([path, 'alice'], 'first\n');
  assert.equal(statSync(path).mode & 0o777, 0o600);
  writeFileSync(path, `# ours\n${readFileSync(path)}${passwordsOf('bob', 'carol')}`);
  chmodSync(path, 0o640);
  await passwd([path, 'alice'], 'alice-secret\r\n');
  await passwd(['--delete', path, 'bob']);
  assert.match(readFileSync(path, 'utf8'), /^# ours\nalice:\$7\$\S+\ncarol:\S+\n$/);
  assert.equal(statSync(path).mode & 0o777, 0o640);
  await connectClient(t, (await guardedBy(t, path)).url, as('alice'));
});

test('passwd changes nothing when it refuses', async (t) => {
  const content = passwordsOf('alice');
  const path = tempFile(t, 'passwords', content);
  const refusals = [
    [[path, 'a:b'], 'x', /colon/],
    [[path, 'bob'], '\n', /empty/],
    [['--delete', path, 'bob'], '', /no user bob/],
    [[path, 'bob', 'SECRET'], '', /standard input\n$/],
  ];
  for (const [args, input, message] of refusals) assert.match((await passwd(args, input)).stderr, message);
  assert.deepEqual([readFileSync(path, 'utf8'), readdirSync(dirname(path))], [content, ['passwords']]);
});

test(
  "Mosquitto reads passwd's file, and the proxy reads Mosquitto's",
  needs('mosquitto', 'mosquitto_passwd'),
  async (t) => {
    const path = tempFile(t, 'passwords', '');
    await run('mosquitto_passwd', ['-b', path, 'seven', 'seven-secret']);
    await run('mosquitto_passwd', ['-H', 'sha512', '-b', path, 'six', 'six-secret']);
    await passwd([path, 'ours'], 'ours-secret');
    assert.deepEqual(readFileSync(path, 'utf8').match(/:\$\d/g), [':$7', ':$6', ':$7']);
    for (const { url } of [await startMosquitto(t, `password_file ${path}`), await guardedBy(t, path)]) {
      for (const user of ['seven', 'six', 'ours']) {
        await connectClient(t, url, as(user));
        await assert.rejects(connectClient(t, url, as(user, { password: 'wrong' })));
      }
    }
  },
);

test("a login's re-check does not queue behind a storm of new ones", async (t) => {
  const path = tempFile(t, 'passwords', passwordsOf('alice', 'removed'));
  const login = passwordFile({ path, ...until(t) });
  const logIn = (client) =>
    login.authConnect(client, {
      username: client.username,
      password: Buffer.from(`${client.username}-secret`),
    });
  const closed = new Recording();
  for (const user of ['alice', 'removed']) {
    const client = { ...fakeClient(user), close: () => closed.add(user) };
    await logIn(client);
    login.connect(client);
  }
  await new Promise(setImmediate);
  const storm = Promise.allSettled(Array.from({ length: 10_003 }, () => logIn(fakeClient('alice'))));
  writeFileSync(path, passwordsOf('alice'));
  login.reload();
  // Clients are reviewed in order, so Alice's turn is over when the next one is closed.
  assert.equal(await closed.first(), 'removed');
  assert.match((await storm)[2].reason.message, /was the oldest of 10000/);
});
