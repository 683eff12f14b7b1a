// Roles and claims in ACLs, prefixes, rules, webhooks and `mproxy check`.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { test } from 'node:test';
import {
  aclFile,
  anyLogin,
  certificateLogin,
  clientIdPrefix,
  jwtLogin,
  passwordFile,
  rules,
  topicPrefix,
} from '../../dist/lib/index.js';
import { claimAt, rolesIn } from '../../dist/lib/policy/claims.js';
import { startAedes } from '../support/brokers.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { listen } from '../support/net.js';
import { parseAclText } from '../support/parsers.js';
import { as, passwordsOf } from '../support/passwords.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, asking, fakeClient, until } from './asking.js';
import { JWT_SECRET, token } from './guarded.js';
import { startWithTokens } from './tokens.js';

const clientWith = (identity) => ({ ...fakeClient('ann'), authMethod: 'jwt', ...identity });
const askAcl = (t, text, identity) => asking(aclOf(t, text), clientWith(identity));
const allowed = (ask, topics) => topics.filter((topic) => ask.publish(topic) === true);

const UNSAFE = [undefined, null, '', '+', '#', 'a+', 'a\0', '\uD800', 'a'.repeat(257), true, 1.5, 2 ** 53];
const NOT_TEXT = [{}, { a: 'a' }, [], [['a']], [null]];

test('a path follows nested keys, which may hold dots themselves', () => {
  const claims = {
    realm_access: { roles: ['a'] },
    'https://acme.example/roles': ['b'],
    'kubernetes.io': { namespace: 'shop', pod: { name: 'p' } },
  };
  assert.deepEqual(claimAt(claims, 'realm_access.roles'), ['a']);
  assert.deepEqual(claimAt(claims, 'https://acme.example/roles'), ['b']);
  assert.equal(claimAt(claims, 'kubernetes.io.pod.name'), 'p');
  for (const path of ['constructor', '__proto__.constructor', 'realm_access.roles.length', 'kubernetes', '.'])
    assert.equal(claimAt(claims, path), undefined, path);
});

test('roles are the strings and integers at the paths, and only a scope is split at spaces', () => {
  const claims = { roles: ['a b', 7, '', null, {}, ['x'], 'a b'], scope: 'read  write', group: 'one two' };
  assert.deepEqual(rolesIn(claims, ['roles', 'scope', 'group', 'none']), [
    'a b',
    '7',
    'read',
    'write',
    'one two',
  ]);
});

test("the user's denies come first, then all its roles' denies, its grants, their grants and the patterns", (t) => {
  const acl = `
    user ann
    topic deny a
    topic b
    topic c
    role first
    topic #
    role second
    topic deny b

    pattern deny c
    pattern deny d`;
  const ask = askAcl(t, acl, { roles: ['first', 'second', 'unknown'] });
  assert.deepEqual(allowed(ask, ['a', 'b', 'c', 'd', 'e']), ['c', 'd', 'e']);
  assert.equal(ask.publish('b'), 'acl.conf:9, role second');
  assert.deepEqual(allowed(askAcl(t, acl, { roles: [] }), ['a', 'b', 'c', 'd', 'e']), ['b', 'c']);
});

test('a role section ends at the next user or role, and a role may have several', (t) => {
  const acl = 'role a\ntopic x\nuser ann\ntopic y\nrole b\ntopic z\nRole a\ntopic w\n';
  const topics = ['x', 'y', 'z', 'w'];
  assert.deepEqual(allowed(askAcl(t, acl, {}), topics), ['y']);
  assert.deepEqual(allowed(askAcl(t, acl, { username: 'bob', roles: ['a'] }), topics), ['x', 'w']);
  assert.deepEqual(allowed(askAcl(t, 'role a\ntopic x', { username: undefined }), topics), []);
});

test('a list gives a grant for each safe item, and a missing or unsafe claim gives none', (t) => {
  const acl = aclOf(t, 'role r\ntopic site/${claims.https://x.example/site#id}/%u');
  const ask = (site) =>
    asking(acl, clientWith({ roles: ['r'], claims: { 'https://x.example/site#id': site } }));
  const topics = ['a', 'b', '7', 'a/b', '', 'true', '1.5', 'undefined'].map((level) => `site/${level}/ann`);
  assert.deepEqual(allowed(ask(['a', '+', 'a/b', 7, true]), topics), ['site/a/ann', 'site/7/ann']);
  for (const site of [...UNSAFE, ...NOT_TEXT, 'a/b']) assert.deepEqual(allowed(ask(site), topics), []);

  const broker = askAcl(t, 'pattern ${claims.site}/#', { claims: { site: '$SYS' } });
  assert.deepEqual(allowed(broker, ['$SYS/x']), []);
});

test('in a deny, a missing or unsafe claim matches any level', (t) => {
  const acl = aclOf(t, 'role r\ntopic #\ntopic deny cmd/at-${claims.site}/reset');
  const ask = (site) => asking(acl, clientWith({ roles: ['r'], claims: { site } }));
  const topics = ['cmd/at-a/reset', 'cmd/at-b/reset', 'cmd/at-a/b/reset', 'cmd/at-a/on'];
  assert.deepEqual(allowed(ask(['a', 'c']), topics), topics.slice(1));
  for (const site of [...UNSAFE, ...NOT_TEXT, ['a', '+']])
    assert.deepEqual(allowed(ask(site), topics), topics.slice(2), JSON.stringify(site));
  assert.deepEqual(allowed(ask('a/b'), topics), topics.slice(3));
});

test('in a dialect, that level is the one that the broker sees', (t) => {
  const acl = 'role r\ntopic #\ntopic deny cmd.${claims.site}.reset';
  const ask = askAcl(t, acl, { roles: ['r'], claims: {}, dialect: 'rabbitmq' });
  assert.deepEqual(allowed(ask, ['cmd/a/reset', 'cmd.a.reset', 'cmd/a/on']), ['cmd/a/on']);
});

test('a claim that a line uses twice has the same value in both places', (t) => {
  const ask = askAcl(t, 'pattern ${claims.s}/${claims.s}/${claims.k}', {
    claims: { s: ['a', 'b'], k: [1, 2] },
  });
  assert.deepEqual(allowed(ask, ['a/a/1', 'b/b/2', 'a/b/1']), ['a/a/1', 'b/b/2']);
});

test('lists that would give too many filters grant nothing, and deny any level', (t) => {
  const list = (length) => Array.from({ length }, (_, index) => `s${index}`);
  const acl = 'pattern one/${claims.a}\npattern two/${claims.a}/${claims.b}\npattern deny one/${claims.c}';
  const ask = askAcl(t, acl, { claims: { a: list(100), b: list(100), c: 'x' } });
  assert.equal(ask.publish('one/s99'), true);
  assert.match(ask.publish('two/s1/s1'), /acl.conf:2 does not apply, because .* more than 2000 filters/);
  assert.equal(askAcl(t, acl, { claims: { a: 'a', c: list(5000) } }).publish('one/a'), 'acl.conf:3');
});

test('a denial names the method, the roles and the claim that a fitting grant lacks, but no value', (t) => {
  const acl = 'role operator\ntopic cmd/${claims.site}/#';
  const reason = (claims, topic = 'cmd/a/on') =>
    askAcl(t, acl, { roles: ['operator', 'x'], claims }).publish(topic);
  const who = 'the client logged in by jwt and has the roles operator, x';
  const lost = 'acl.conf:2, role operator does not apply, because the claim site is missing';
  assert.equal(reason({}), `no rule in acl.conf allows it; ${lost}; ${who}`);
  assert.equal(reason({}, 'other'), `no rule in acl.conf allows it; ${who}`);
  assert.match(reason({ site: {} }), /neither a string nor an integer/);
  assert.doesNotMatch(reason({ site: 'private/value' }), /private/);
  const many = Array.from({ length: 5000 }, (_, index) => `r${index}`);
  assert.match(askAcl(t, acl, { roles: many }).publish('x'), /roles r0, .*, r9 and 4990 more$/);
});

test('mistakes in a role section are named', () => {
  for (const [text, message] of [
    ['user ann\nmember bob', /:2: a member line must be in a role section/],
    ['role', /:1: expected a role name/],
    ['role a # admins', /:1: a comment needs a line of its own/],
    ['role a\nmember ann # temporary', /:2: a comment needs a line of its own/],
    ['role a\ntopic deny x/${claim.site}', /:2: expected no placeholders but/],
    ['role a\ntopic deny x/${claims.site', /:2: expected no placeholders but/],
  ])
    assert.throws(() => parseAclText(text, 'acl.conf'), message);
  assert.match(
    parseAclText('role a\ntopic x\npattern y/%u', 'acl.conf').warnings[0],
    /:3: a pattern applies to every client/,
  );
  for (const text of ['role a\nmember ann, bob', '\nrole a,b'])
    assert.match(parseAclText(text, 'acl.conf').warnings[0], /:2: this is taken as one name/);
  assert.deepEqual(parseAclText('role CN=ops,DC=acme\nmember Ann Lee', 'acl.conf').warnings, []);
  assert.deepEqual(parseAclText('role a\ntopic x/%u\n\npattern y/${claims.a}', 'acl.conf').warnings, []);
});

test('only the method that passed gives the identity, so an unsigned token beside a certificate gives nothing', async (t) => {
  const authority = createAuthority(t);
  const { cert, key } = authority.issue();
  const device = authority.issue('/CN=door');
  const login = anyLogin([certificateLogin({ identity: 'cn' }), jwtLogin({ secret: JWT_SECRET })]);
  const listener = { url: 'mqtts://127.0.0.1:0', tls: { cert, key, ca: authority.cert } };
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [login], listener });
  const password = (await token({ roles: ['admin'] })).replace(/[^.]+$/, 'forged');
  await connectClient(t, proxy.url, {
    ca: authority.cert,
    cert: device.cert,
    key: device.key,
    username: 'x',
    password,
  });
  const [client] = proxy.connects;
  assert.deepEqual([client.authMethod, client.claims.cn, client.roles], ['certificate', 'door', []]);
  assert.ok(!('claims' in { ...client }));
});

test('member lines give password users roles, which follow a reload and which rules see', async (t) => {
  const path = tempFile(t, 'acl.conf', 'role staff\nmember ann\ntopic #');
  const acl = aclFile({ path, ...until(t) });
  const text = JSON.stringify({ rules: [{ on: 'connect', role: 'former-*', deny: 'left' }] });
  const handlers = [
    passwordFile({ path: tempFile(t, 'passwords', passwordsOf('ann')), ...until(t) }),
    acl,
    rules({ path: tempFile(t, 'rules.yaml', text), ...until(t) }),
  ];
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers });
  const ann = await connectClient(t, proxy.url, as('ann'));
  await ann.subscribeAsync('x');
  const [client] = proxy.connects;
  assert.deepEqual([client.authMethod, client.claims, client.roles], ['password', {}, ['staff']]);

  writeFileSync(path, 'role staff\ntopic #');
  acl.reload();
  assert.deepEqual(client.roles, []);
  await assert.rejects(ann.subscribeAsync('y'));

  writeFileSync(path, 'role former-staff\nmember ann');
  acl.reload();
  assert.match((await proxy.closes.first()).message, /it may no longer connect .*left/);
});

test('a prefix takes exactly one safe value of a claim', () => {
  const connect = (handler, tenant) => {
    const request = { clientId: 'id', properties: {} };
    return handler.authConnect(clientWith({ claims: { 'a/b': tenant } }), request)?.deny ?? request;
  };
  const topics = topicPrefix({ template: 't/${claims.a/b}/' });
  const ids = clientIdPrefix({ template: '${claims.a/b}:' });
  assert.equal(connect(topics, ['acme']).topicPrefix, 't/acme/');
  assert.equal(connect(topics, 42).topicPrefix, 't/42/');
  assert.equal(connect(ids, 'a:b').clientId, 'a%3Ab:id');
  assert.match(connect(topics, ['a', 'b']), /the claim a\/b has 2 values/);
  for (const tenant of [...UNSAFE, ...NOT_TEXT, 'a/b'])
    assert.match(connect(topics, tenant), /cannot be filled/);
  for (const tenant of [undefined, '', 'a\0', '\uD800', ['a', 'b'], ...NOT_TEXT])
    assert.match(connect(ids, tenant), /cannot be filled/);
  assert.throws(() => topicPrefix({ template: '${claims.a}-%u/' }), /at most one placeholder in a level/);
  assert.throws(() => clientIdPrefix({ template: '${claims.a}' }), /a separator/);
});

test('rules read the identity, rename by a claim in both directions, and copy no claims with the client', async (t) => {
  const proxy = await startWithTokens(t, {
    rules: [
      { topic: 'all', payload: 'client' },
      { topic: 'level', when: "client.authMethod != 'jwt' || client.claims.level < 3", deny: 'too low' },
      { topic: 'own/#rest', role: 'site', rename: 'site/${claims.x/site}/${rest}', twoWay: true },
    ],
  });
  const watcher = await proxy.logIn({});
  await watcher.subscribe('#');
  const member = await proxy.logIn({ roles: 'site', 'x/site': 'north', level: 2 });
  await member.subscribe('own/#');
  for (const topic of ['all', 'level', 'own/a']) await member.publish(topic, 'x');
  await (await proxy.logIn({ roles: 'site' })).publish('own/b', 'x');
  await (await proxy.logIn({ level: 3 })).publish('level', 'last');
  await watcher.got('last');
  assert.deepEqual(
    watcher.messages.map(({ topic }) => topic),
    ['all', 'site/north/a', 'level'],
  );
  assert.doesNotMatch(watcher.messages[0].payload, /north|roles/);
  await member.got('x');
  assert.equal(member.messages[0].topic, 'own/a');
  await proxy.logged({ reason: /the claim x\/site is missing/ });
});

test('a rule that fails to look up a claim does not log it', async (t) => {
  const proxy = await startWithTokens(t, {
    rules: [
      { topic: 'plan', when: "{'gold': 1}[client.claims.plan] > 0", deny: 'no' },
      { topic: 'site', when: "client.claims['site'] == 'a'", deny: 'no' },
    ],
  });
  const device = await proxy.logIn({ plan: 'private-plan' });
  for (const topic of ['plan', 'site']) await device.publish(topic, 'x');
  await proxy.logged({ topic: 'plan', reason: /No such key$/ });
  await proxy.logged({ topic: 'site', reason: /No such key: site$/ });
  assert.doesNotMatch(proxy.stdout, /private-plan/);
});

test("a token's own acl takes claims", async (t) => {
  const proxy = await startWithTokens(t);
  const device = await proxy.logIn({ acl: { all: ['s/${claims.sites}/#'] }, sites: ['a', 'b'] });
  assert.deepEqual([await device.subscribe('s/b/#'), await device.subscribe('s/c/#')], [true, false]);
});

test('the ACL webhook gets the identity, and its answers are not shared between different claims', async (t) => {
  const hook = await startWebhook(t, ({ site }) => ({ result: site === 'a' ? 'allow' : 'deny' }));
  const ACL_BODY = JSON.stringify({ site: '${claims.site}', roles: '${roles}', by: '${auth_method}' });
  const proxy = await startWithTokens(t, { ACL_URL: hook.url, ACL_BODY });
  assert.equal(await (await proxy.logIn({ site: 'a', roles: ['r'] })).subscribe('x'), true);
  assert.equal(await (await proxy.logIn({ site: ['b'], roles: ['r'] })).subscribe('x'), false);
  assert.deepEqual(hook.questions[1], { site: '["b"]', roles: '["r"]', by: 'jwt' });
});

test('the ACL webhook is asked about a subscription again when a reload changes the roles', async (t) => {
  const hook = await startWebhook(t, ({ roles }) => ({ result: roles === '[]' ? 'allow' : 'deny' }));
  const path = tempFile(t, 'acl.conf', 'pattern write #');
  const proxy = await startWithTokens(t, {
    ACL_FILE: path,
    ACL_URL: hook.url,
    ACL_BODY: '{"roles": "${roles}"}',
  });
  const ann = await proxy.logIn({ sub: 'ann' });
  assert.ok(await ann.subscribe('x'));
  writeFileSync(path, 'pattern write #\nrole guest\nmember ann');
  await proxy.logged({ msg: /reloaded/ });
  await ann.publish('x', 'withheld');
  await proxy.logged({ action: 'deliver', topic: 'x' });
});

test('roles decide HTTP requests too', async (t) => {
  const target = createServer((_request, response) => response.end());
  const proxy = await startWithTokens(t, {
    acl: 'role viewer\ntopic write $http/GET/sites/${claims.site}/#',
    ROLES_CLAIM: 'realm_access.roles',
    HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}`,
  });
  const status = async (path, roles) => {
    const authorization = `Bearer ${await token({ realm_access: { roles }, site: 'a' })}`;
    return (await fetch(new URL(path, proxy.urls.ws.replace('ws', 'http')), { headers: { authorization } }))
      .status;
  };
  const statuses = [
    await status('/sites/a/x', ['viewer']),
    await status('/sites/b', ['viewer']),
    await status('/sites/a', []),
  ];
  assert.deepEqual(statuses, [200, 403, 403]);
});

test('mproxy check takes roles and claims', async (t) => {
  const ACL_FILE = tempFile(t, 'acl.conf', 'role op\nmember ann\ntopic cmd/${claims.org.sites}/#');
  const check = async (flags) => {
    const args = ['check', '--publish', 'cmd/b/on', ...flags.split(' ')];
    const { stdout, stderr } = await runCommand(args, { ACL_FILE, JWT_SECRET });
    return stdout + stderr;
  };
  const [byRole, byClaim, byMember, lacking, malformed] = await Promise.all(
    [
      '--role op --claim org.sites=a --claim org.sites=b',
      '--claim roles=["op"] --claim org={"sites":"b"}',
      '--user ann --claim org.sites=b',
      '--role op',
      '--claim sites',
    ].map(check),
  );
  for (const answer of [byRole, byClaim, byMember])
    assert.match(answer, /^allowed: .*\(acl.conf:3, role op\)\nidentity: .* by jwt and has the roles op$/m);
  assert.match(lacking, /^denied: .*the claim org.sites is missing/m);
  assert.match(malformed, /--claim: expected PATH=VALUE/);
});
