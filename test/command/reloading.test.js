import assert from 'node:assert/strict';
import fs, { rmSync, utimesSync, writeFileSync } from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { aclFile, passwordFile } from '../../dist/lib/index.js';
import { reloadAll, Reloading } from '../../dist/lib/support/reloading.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { parseAclText, parsePasswordText } from '../support/parsers.js';
import { as, passwordsOf } from '../support/passwords.js';
import { Recording } from '../support/waiting.js';

/** Reload options that record the log, and stop watching when the test ends. */
function watchOptions(t) {
  const stop = new AbortController();
  t.after(() => stop.abort());
  const log = new Recording();
  const write = (fields, msg) => log.add({ ...fields, msg });
  return { log, signal: stop.signal, logger: { info: write, warn: write, error: write } };
}

/** A watched file whose value is its text, which is `old` at first. The text `broken` fails to load. */
function watchedText(t, pause = function* () {}) {
  const path = tempFile(t, 'file', 'old');
  const options = watchOptions(t);
  const parsed = new Recording();
  const changes = new Recording();
  const file = new Reloading(function* (files) {
    const text = files.text(path);
    parsed.add(text);
    yield* pause(text);
    if (text === 'broken') throw new Error('it is broken');
    return text;
  }, options);
  file.onChange(() => changes.add(file.current));
  return { path, file, parsed, changes, log: options.log, write: (text) => writeFileSync(path, text) };
}

const TRIGGERS = {
  polling: () => {},
  SIGHUP: reloadAll,
  "one handler's reload()": (file) => file.reload(),
};

for (const [name, trigger] of Object.entries(TRIGGERS)) {
  test(`by ${name}, all good files are swapped in before any listener runs`, async (t) => {
    const [first, broken, last] = Array.from({ length: 3 }, () => watchedText(t));
    const seen = new Recording();
    for (const { file } of [first, last])
      file.onChange(() =>
        seen.add([first, broken, last].map(({ file }) => `${file.current} ${file.version}`)),
      );
    last.write('new');
    broken.write('broken');
    // The gap between the edits is the input of this test.
    await sleep(900);
    first.write('new');
    await trigger(first.file);
    assert.deepEqual(await seen.atLeast(2), Array(2).fill(['new 1', 'old 0', 'new 1']));
    assert.match(broken.log[0].msg, /^reload failed.*it is broken/);
  });
}

test('a user who is removed from the ACL and then from the password file leaves no will', async (t) => {
  const broker = await startAedes(t);
  const acl = tempFile(t, 'acl', 'user gone\ntopic will');
  const passwords = tempFile(t, 'passwords', passwordsOf('gone'));
  const handlers = [
    passwordFile({ path: passwords, ...watchOptions(t) }),
    aclFile({ path: acl, ...watchOptions(t) }),
  ];
  const proxy = await startLibrary(t, broker.url, { handlers });
  const watcher = await connectClient(t, broker.url);
  await watcher.subscribeAsync('#', { qos: 1 });
  for (const order of [
    [acl, passwords],
    [passwords, acl],
  ]) {
    writeFileSync(acl, 'user gone\ntopic will');
    writeFileSync(passwords, passwordsOf('gone'));
    await reloadAll();
    const client = await connectClient(t, proxy.url, as('gone', { will: { topic: 'will', payload: 'x' } }));
    writeFileSync(order[0], '');
    await sleep(900);
    writeFileSync(order[1], '');
    await client.closed;
  }
  await proxy.closes.atLeast(2);
  await watcher.publishAsync('end', '', { qos: 1 });
  assert.equal((await watcher.messages.first()).topic, 'end');
});

test('a file that keeps changing is not applied, and does not hold back the others', async (t) => {
  const busy = watchedText(t);
  const other = watchedText(t);
  let writes = 0;
  const writer = setInterval(() => busy.write(`part ${++writes}`), 20);
  t.after(() => clearInterval(writer));
  other.write('new');
  await other.changes.first();
  clearInterval(writer);
  busy.write('whole');
  assert.equal(await busy.changes.first(), 'whole');
});

test('a read that fails with a transient error is retried, and logged once', async (t) => {
  const { path, write, changes, log } = watchedText(t);
  const failures = ['EMFILE', 'EIO', 'EACCES'];
  const { readFileSync } = fs;
  const { mock } = t.mock.method(fs, 'readFileSync', (name, ...rest) => {
    const code = name === path && failures.shift();
    if (code) throw Object.assign(new Error(code), { code });
    return readFileSync(name, ...rest);
  });
  syncBuiltinESMExports();
  t.after(() => (mock.restore(), syncBuiltinESMExports()));
  write('new');
  assert.equal(await changes.first(), 'new');
  assert.match(log.map(({ msg }) => msg).join('\n'), /^reload failed.*EMFILE\nreloaded$/);
});

test('content that is in use is not parsed again', async (t) => {
  const { path, file, write, parsed, changes, log } = watchedText(t);
  const other = watchedText(t);
  utimesSync(path, 1, 1);
  other.write('new');
  await other.changes.first();
  assert.equal(log.length, 0);
  await reloadAll();
  rmSync(path);
  file.reload();
  write('old');
  file.reload();
  assert.deepEqual([[...parsed], changes.length, file.version], [['old'], 0, 0]);
  assert.deepEqual(
    log.map(({ unchanged }) => unchanged),
    [true, undefined, true],
  );
});

test('reload() is synchronous, and a slower reload of older content does not undo it', async (t) => {
  const { file, write, parsed, changes } = watchedText(t, function* (text) {
    while (text === 'slow' && file.version === 0) yield;
  });
  write('slow');
  const background = reloadAll();
  await parsed.first((text) => text === 'slow');
  write('latest');
  file.reload();
  assert.equal(file.current, 'latest');
  await background;
  assert.deepEqual([...changes], ['latest']);
});

test('a listener that throws does not keep the others from running', (t) => {
  const failing = watchedText(t);
  const other = watchedText(t);
  failing.file.onChange(() => assert.fail('a bug'));
  for (const { write } of [failing, other]) write('new');
  failing.file.reload();
  assert.deepEqual([...other.changes], ['new']);
  assert.match(failing.log.at(-1).msg, /a bug/);
});

test('a file of many blocks keeps its line numbers, in every encoding', () => {
  // In UTF-16, the bytes of these names hold a line feed at an odd offset.
  const users = Array.from({ length: 5000 }, (_, index) => `\u0100\u0a05\u0100${index}`);
  const text = `\ufeff${users.map((user) => `user ${user}\r\ntopic a/${user}\r\n`).join('')}user ${users[0]}\ntopic deny b`;
  const encoded = [Buffer.from(text), Buffer.from(text, 'utf16le'), Buffer.from(text, 'utf16le').swap16()];
  for (const bytes of encoded) {
    const rules = parseAclText(bytes, 'acl').users;
    const rulesOf = (user) => rules.get(user).map(({ filter, rule }) => `${rule} ${filter}`);
    assert.deepEqual(rulesOf(users[0]), [`acl:2 a/${users[0]}`, 'acl:10002 b']);
    for (let index = 1; index < users.length; index++)
      assert.deepEqual(rulesOf(users[index]), [`acl:${2 * index + 2} a/${users[index]}`]);
  }
  assert.throws(
    () => parseAclText(Buffer.concat([encoded[0], Buffer.of(10, 0xff)]), 'acl'),
    /acl:10003: .*not UTF-8/,
  );
});

test("an unknown user is refused with another user's password", async () => {
  const passwords = parsePasswordText(passwordsOf('first'), 'p');
  assert.ok(await passwords.verify('first', Buffer.from('first-secret')));
  assert.equal(await passwords.verify('unknown', Buffer.from('first-secret')), undefined);
});
