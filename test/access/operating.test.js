import assert from 'node:assert/strict';
import { mkdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parseOwnAcl } from '../../dist/lib/handlers/acl/own-acl-format.js';
import { addressFilter } from '../../dist/lib/index.js';
import { STANDARD } from '../../dist/lib/names/dialects.js';
import { startAedes } from '../support/brokers.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { as, passwordLine, passwordsOf } from '../support/passwords.js';
import { needs } from '../support/programs.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, asking, fakeClient } from './asking.js';

/** A folder that is updated as Kubernetes updates a Secret's: by swapping a link to all its files at once. */
function secretVolume(t, name) {
  const folder = tempFolder(t);
  let version = 0;
  symlinkSync(join('..data', name), join(folder, name));
  return {
    path: join(folder, name),
    update(content) {
      mkdirSync(join(folder, `..${++version}`));
      writeFileSync(join(folder, `..${version}`, name), content);
      symlinkSync(`..${version}`, join(folder, '..new'));
      renameSync(join(folder, '..new'), join(folder, '..data'));
    },
  };
}

test('updating a Secret disconnects the clients whose login is no longer valid, and only those', async (t) => {
  const secret = secretVolume(t, 'passwords');
  secret.update(passwordsOf('resalted', 'changed', 'removed'));
  const proxy = await startProxy(t, { TARGET: (await startAedes(t)).url, PASSWORD_FILE: secret.path });
  const clients = [];
  for (const user of ['resalted', 'changed', 'removed'])
    clients.push(await connectClient(t, proxy.url, as(user)));

  secret.update(passwordsOf('resalted', 'added') + passwordLine('changed', 'new'));
  await Promise.all(clients.slice(1).map(({ closed }) => closed));
  await proxy.logged({ msg: 'closed', reason: 'its login no longer holds' }, 2);
  await clients[0].publishAsync('still', 'here', { qos: 1 });
  await connectClient(t, proxy.url, as('added'));
});

test('new permissions reach live connections on SIGHUP, and a broken file changes nothing', async (t) => {
  const path = tempFile(t, 'acl.conf', 'topic a');
  const proxy = await startProxy(t, { TARGET: (await startAedes(t)).url, ACL_FILE: path });
  const client = await connectClient(t, proxy.url);
  await client.subscribeAsync('#', { qos: 1 });
  const change = async (content, line) => {
    writeFileSync(path, content);
    proxy.process.kill('SIGHUP');
    await proxy.logged(line);
    for (const topic of ['a', 'b']) await client.publishAsync(topic, '', { qos: 1 });
  };
  await change('topic b\ntopic raed a', {
    level: 'error',
    msg: /last good version stays: .*acl.conf:2: expected read/,
  });
  await client.messages.first();
  await change('topic b\ntopic deny a', { msg: 'reloaded' });
  assert.deepEqual(
    (await client.messages.atLeast(2)).map(({ topic }) => topic),
    ['a', 'b'],
  );
  await proxy.logged({ msg: 'denied', topic: 'a', reason: 'acl.conf:2' });
});

test("a resumed session's messages are filtered for whoever resumes it", async (t) => {
  const broker = await startAedes(t);
  const session = { clientId: 'shared', clean: false };
  const earlier = await connectClient(t, broker.url, session);
  await earlier.subscribeAsync('#', { qos: 1 });
  await earlier.endAsync();
  const sender = await connectClient(t, broker.url);
  for (const topic of ['secret', 'open']) await sender.publishAsync(topic, '', { qos: 1 });
  const proxy = await startProxy(t, { TARGET: broker.url, ACL_FILE: tempFile(t, 'acl', 'topic read open') });
  assert.equal((await (await connectClient(t, proxy.url, session)).messages.first()).topic, 'open');
  await proxy.logged({ msg: 'denied', action: 'deliver', topic: 'secret' });
});

test('a broken file stops the start, naming file, line and cause', async (t) => {
  const path = tempFile(t, 'acl.conf', '\n\ntopic a+');
  const { code, stderr } = await runCommand([], { ACL_FILE: path });
  assert.deepEqual(
    [code, stderr],
    [1, `mproxy: ${path}:3: in "a+", + and # must be whole levels, and # the last\n`],
  );
});

test('audit-only mode says so, logs what it would deny, and denies nothing', async (t) => {
  const passwords = tempFile(t, 'passwords', passwordsOf('alice'));
  const proxy = await startProxy(t, {
    TARGET: (await startAedes(t)).url,
    AUDIT_ONLY: true,
    DENY_CIDRS: '127.0.0.0/8',
    PASSWORD_FILE: passwords,
    ACL_FILE: tempFile(t, 'acl.conf', 'pattern deny t'),
    ACL_URL: (await startWebhook(t, () => 500)).url,
  });
  assert.match(proxy.started.msg, /AUDIT ONLY/);
  await connectClient(t, proxy.url, as('eve'));
  const alice = await connectClient(t, proxy.url, as('alice'));
  writeFileSync(passwords, '');
  await proxy.logged({ msg: 'would deny', action: 'stay', username: 'alice', address: '127.0.0.1' });
  await alice.subscribeAsync('t');
  await alice.publishAsync('other', '', { qos: 1 });
  await proxy.logged({ msg: 'would deny', topic: 'other', reason: /status 500/ });
  await alice.publishAsync('t', '', { qos: 1 });
  await alice.messages.first();
  await proxy.logged({ msg: 'would deny', action: 'deliver', reason: 'acl.conf:1' });
  const actions = proxy
    .lines()
    .filter(({ msg }) => /^(would deny|denied|closed)$/.test(msg))
    .map(({ action }) => action);
  assert.deepEqual(actions, [
    'accept',
    'connect',
    'accept',
    'stay',
    'subscribe',
    'publish',
    'publish',
    'deliver',
  ]);
});

test('address lists: a deny wins, and an allow list shuts out all else', () => {
  const { authAccept } = addressFilter({ allow: ['10.0.0.0/8', '2001:db8::/32'], deny: ['10.0.0.13'] });
  const passes = ['10.1.1.1', '2001:db8::1', '10.0.0.13', '192.0.2.1', ''].map(
    (address) => authAccept({ address }) === true,
  );
  assert.deepEqual(passes, [true, true, false, false, false]);
});

for (const [identity, name] of [
  ['cn', 'Alice, Inc'],
  ['san', 'alice.example'],
]) {
  test(`the certificate's ${identity} names the user, until it is revoked`, needs('openssl'), async (t) => {
    const authority = createAuthority(t);
    const [alice, bob] = [
      authority.issue('/O=x/CN=Alice, Inc', 'IP:10.0.0.1,DNS:alice.example'),
      authority.issue('/CN=bob', 'DNS:bob'),
    ];
    const crl = tempFile(t, 'crl.pem', authority.revoke());
    const proxy = await startProxy(t, {
      ...servingTls(authority.issue()),
      PLAINTEXT: true,
      CA_CERTS: authority.certFile,
      CRL_FILE: crl,
      CERT_IDENTITY: identity,
      TARGET: (await startAedes(t)).url,
    });
    const connect = ({ cert, key }) =>
      connectClient(t, proxy.urls.mqtts, { cert, key, ca: authority.cert, username: 'admin' });
    const [revoked, kept] = [await connect(alice), await connect(bob)];
    assert.equal((await proxy.logged({ msg: 'connected' })).username, name);
    await assert.rejects(connectClient(t, proxy.urls.mqtt, { username: 'admin' }), { code: 4 });
    await assert.rejects(connect(authority.issue('/CN=one/CN=two', '')), { code: 4 });

    writeFileSync(crl, authority.revoke(alice));
    await revoked.closed;
    await proxy.logged({ msg: 'reloaded' }, 2);
    await assert.rejects(connect(alice));
    await proxy.logged({ msg: 'rejected', reason: /CERT_REVOKED/ });
    await kept.publishAsync('still', 'here', { qos: 1 });
  });
}

test('check validates, and tries the broker', async (t) => {
  const picky = await startAedes(t, {
    authenticate: (_client, user, _password, done) => done(null, user === 'proxy'),
  });
  const cases = [
    [{ TARGET: picky.url }, 0, /asks for clients' own credentials/],
    [{ TARGET: picky.url, TARGET_USERNAME: 'proxy' }, 0, /the broker accepted a connection/],
    [
      { TARGET: picky.url, TARGET_USERNAME: 'other' },
      1,
      /the broker refused the proxy's own credentials: not authorized/,
    ],
    [{ TARGET: `mqtt://127.0.0.1:${await freePort()}` }, 1, /unavailable: connect ECONNREFUSED/],
  ];
  for (const [settings, expected, message] of cases) {
    const { code, stdout } = await runCommand(['check'], settings);
    assert.match(stdout, message);
    assert.equal(code, expected);
  }
});

test('check explains a decision', async (t) => {
  const settings = {
    PASSWORD_FILE: tempFile(t, 'p', ''),
    ACL_FILE: tempFile(t, 'acl.conf', 'pattern d/%c/#\npattern deny d/+/key'),
    TOPIC_PREFIX: '%u/',
  };
  const explain = async (words) => {
    const { code, stdout } = await runCommand(['check', ...words.split(' ')], settings);
    return [code, stdout];
  };
  assert.deepEqual(await explain('--user al --client-id 7 --publish d/7/t'), [
    0,
    'allowed: al may publish to d/7/t (acl.conf:1)\nThe broker gets al/d/7/t.\n',
  ]);
  assert.deepEqual(await explain('--user al --client-id 7 --subscribe d/7/key'), [
    1,
    'denied: al may not subscribe to d/7/key (acl.conf:2)\n',
  ]);
  assert.match((await explain('--user a/b --publish t'))[1], /^denied: a\/b may not connect/);
});

test('an IPv6 range holds no IPv4 client, unless it is the mapped form of an IPv4 range', () => {
  const holds = (range, address) => addressFilter({ allow: [range] }).authAccept({ address }) === true;
  const cases = [
    ['::/0', '127.0.2.1', false],
    ['::/0', '::ffff:7f00:201', false],
    ['::/0', '::1', true],
    ['0.0.0.0/0', '::1', false],
    ['127.0.2.0/24', '::ffff:7f00:201', true],
    ['::ffff:127.0.2.0/120', '127.0.2.1', true],
    ['::ffff:127.0.2.0/120', '127.0.3.1', false],
  ];
  for (const [range, address, expected] of cases)
    assert.equal(holds(range, address), expected, `${range} ${address}`);
});

test('no name or id opens a $ tree', (t) => {
  const acl = aclOf(t, 'pattern %u/#\npattern $%c/#\npattern $dev-%c/#');
  const ask = asking(acl, fakeClient('$http', 'SYS'));
  assert.deepEqual(
    ['$http/GET/api', '$SYS/x', '$dev-SYS/x'].map((topic) => ask.publish(topic) === true),
    [false, false, true],
  );
  const own = parseOwnAcl({ all: ['${username}/#'] }, 'acl').forClient(fakeClient('$SYS'), STANDARD);
  assert.equal(own.deliver({ topic: '$SYS/x' }).allow, false);
});

test('an audit stops nobody and holds nothing up, though its back ends are silent', async (t) => {
  const { url } = await startWebhook(t, () => new Promise(() => {}));
  const settings = { TARGET: (await startAedes(t)).url, AUDIT_ONLY: true, ACL_URL: url };
  const logins = await startProxy(t, { ...settings, JWT_JWKS_URL: url, AUTH_URL: url, HOOK_TIMEOUT: '1s' });
  const password = ['{"alg":"ES256"}', '{}', 'x']
    .map((part) => Buffer.from(part).toString('base64url'))
    .join('.');
  await connectClient(t, logins.url, { username: 'a', password });
  await logins.logged({ msg: 'would deny', action: 'connect', reason: /the check failed/ });

  const patient = await startProxy(t, { ...settings, HOOK_TIMEOUT: '1h' });
  const client = await connectClient(t, patient.url);
  await client.subscribeAsync('#');
  for (let number = 0; number < 600; number++) client.publish(`t/${number}`, '');
  await client.messages.atLeast(600);
  await patient.logged({ msg: 'would deny', reason: /too many others are unanswered/ });
});

test('the start and check report all broken files together', async (t) => {
  const broken = (name) => tempFile(t, name, 'broken');
  const settings = {
    ...servingTls({ certFile: broken('cert'), keyFile: broken('key') }),
    TARGET_CA: broken('ca'),
    PASSWORD_FILE: broken('passwords'),
    JWT_SECRET_FILE: tempFile(t, 'secret', ''),
    ACL_FILE: broken('acl'),
    HANDLERS: `${broken('a.mjs')},${broken('b.mjs')}`,
  };
  for (const args of [[], ['check']]) {
    const { code, stderr } = await runCommand(args, settings);
    const named = stderr.match(/(?<=mproxy-\w+\/)[\w.]+/g);
    assert.deepEqual(
      [code, named],
      [1, ['secret', 'cert', 'key', 'ca', 'passwords', 'acl', 'a.mjs', 'b.mjs']],
    );
  }
});

test('check asks the handler modules too, and the logins and address lists if it is given what they need', async (t) => {
  const source = `export default {
    authConnect: (_, { clientId, password }) => clientId !== 'guarded' || String(password) === 'al-secret',
    authPublish(_, message) {
      if (message.topic === 'fail') throw new Error('down');
      if (message.topic === 'no') return { deny: 'not that' };
      message.topic += '/new';
    },
  }`;
  const settings = {
    HANDLERS: tempFile(t, 'h.mjs', source),
    PASSWORD_FILE: tempFile(t, 'p', passwordsOf('al')),
    ALLOW_CIDRS: '10.0.0.0/8',
  };
  const cases = [
    ['--publish t', '', 0, /^allowed: al may publish to t \(no ACL is set\)\nThe broker gets t\/new.\n$/],
    ['--publish no', '', 1, /^denied: al may not publish to no \(h.mjs: not that\)\n$/],
    ['--publish fail', '', 1, /^failed: authPublish of h.mjs failed: down\n$/],
    [
      '--publish t --client-id guarded',
      '',
      1,
      /may not connect \(h.mjs: not authorized\)\nNo password was sent/,
    ],
    ['--publish t --client-id guarded --password-stdin', 'al-secret', 0, /^allowed/],
    ['--publish t --password-stdin', 'wrong', 1, /may not connect \(p: wrong user name or password\)/],
    ['--publish t --address 192.0.2.1', '', 1, /may not connect \(.*in no allowed range\)/],
  ];
  for (const [words, input, expected, message] of cases) {
    const { code, stdout } = await runCommand(['check', '--user', 'al', ...words.split(' ')], settings, {
      input,
    });
    assert.match(stdout, message);
    assert.equal(code, expected);
  }
});
