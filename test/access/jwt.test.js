import assert from 'node:assert/strict';
import { createPrivateKey, generateKeyPairSync } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { SignJWT, UnsecuredJWT } from 'jose';
import { firstAcl, jwtLogin, maskTokens } from '../../dist/lib/index.js';
import { startAedes } from '../support/brokers.js';
import { hex, packet, string } from '../support/bytes.js';
import { createAuthority } from '../support/certificates.js';
import { connectClient } from '../support/clients.js';
import { tempFile, tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, asking, fakeClient, until } from './asking.js';

const secret = 'a secret of thirty-two bytes or so';
const sign = (claims, key = Buffer.from(secret), header = { alg: 'HS256' }) =>
  new SignJWT({ sub: 'alice', ...claims }).setProtectedHeader(header).sign(key);
const pemOf = ({ publicKey }) => publicKey.export({ type: 'spki', format: 'pem' });

async function guardedBy(t, options, ...more) {
  const login = jwtLogin({ ...options, ...until(t) });
  const proxy = await startLibrary(t, (await startAedes(t)).url, { handlers: [login, ...more] });
  return {
    ...proxy,
    login,
    connect: async (token) => connectClient(t, proxy.url, { username: 'admin', password: await token }),
  };
}

test('the token names the user, whatever the client typed', async (t) => {
  const proxy = await guardedBy(t, { secret, usernameClaim: 'email' });
  await proxy.connect(sign({ email: 'a@example.com' }));
  assert.equal(proxy.connects[0].username, 'a@example.com');
  await assert.rejects(proxy.connect(sign({})), { code: 4 });
});

test('a name that UTF-8 cannot tell from others is refused', async (t) => {
  const proxy = await guardedBy(t, { secret });
  for (const sub of ['a\uD800', '\uDC00a', 'a\uFFFD', 'a\0b'])
    await assert.rejects(proxy.connect(sign({ sub })), { code: 4 });
  assert.match(proxy.denials[0].reason, /not well-formed Unicode/);
  await proxy.connect(sign({ sub: 'zoë😀' }));
});

test('tokens that are forged, stale or meant for others are refused, and not logged', async (t) => {
  const proxy = await guardedBy(t, { secret, issuer: 'us', audience: 'mqtt' });
  const good = { iss: 'us', aud: ['mqtt', 'web'] };
  await proxy.connect(sign(good));
  const bad = [{ iss: 'them' }, { aud: 'web' }, { exp: 1 }, { nbf: 2 ** 33 }, { sub: 7 }, { acl: 'all' }].map(
    (claims) => sign({ ...good, ...claims }),
  );
  for (const token of [
    ...bad,
    sign(good, Buffer.from('guess')),
    new UnsecuredJWT({ sub: 'alice', ...good }).encode(),
    'a.b.c',
  ]) {
    await assert.rejects(proxy.connect(token), { code: 4 });
  }
  assert.doesNotMatch(JSON.stringify([proxy.denials, proxy.closes]), /eyJ/);
});

for (const [alg, kind, options] of [
  ['RS256', 'rsa', { modulusLength: 2048 }],
  ['ES256', 'ec', { namedCurve: 'P-256' }],
  ['EdDSA', 'ed25519'],
]) {
  test(`a public key takes ${alg}, and cannot be used as an HMAC secret`, async (t) => {
    const pair = generateKeyPairSync(kind, options);
    const proxy = await guardedBy(t, { publicKey: pemOf(pair) });
    await proxy.connect(sign({}, pair.privateKey, { alg }));
    await assert.rejects(proxy.connect(sign({}, Buffer.from(pemOf(pair)))), { code: 4 });
    assert.throws(() => jwtLogin({ secret: pemOf(pair) }), /is a PEM key/);
  });
}

test('a token is refused for an unknown key only by a key set that was fetched for it', async (t) => {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const keySet = await startWebhook(t, () => 503);
  const proxy = await guardedBy(t, { jwksUrl: keySet.url });
  const token = (kid) => sign({}, pair.privateKey, { alg: 'ES256', kid });
  await assert.rejects(proxy.connect(token('1')), /closed before a CONNACK/);
  keySet.answer = () => ({ keys: [{ ...pair.publicKey.export({ format: 'jwk' }), kid: '1' }] });
  await proxy.connect(token('1'));

  // The issuer has rotated its key, and the key set may not be fetched again yet.
  keySet.answer = () => ({ keys: [{ ...pair.publicKey.export({ format: 'jwk' }), kid: '2' }] });
  await assert.rejects(proxy.connect(token('2')), /closed before a CONNACK/);
  const realNow = performance.now.bind(performance);
  let skipped = 31_000;
  t.mock.method(performance, 'now', () => realNow() + skipped);
  await proxy.connect(token('2'));
  skipped += 31_000;
  await assert.rejects(proxy.connect(token('3')), { code: 4 });
});

test("the token's acl holds by itself, and falls through to an ACL handler", async (t) => {
  const acl = [{ permission: 'allow', action: 'publish', topic: 'own/${username}' }];
  for (const [more, denied] of [
    [[], ['file', 'own/admin']],
    [[aclOf(t, 'pattern file')], ['own/admin']],
  ]) {
    const proxy = await guardedBy(t, { secret }, ...more);
    const client = await proxy.connect(sign({ acl }));
    for (const topic of ['own/alice', 'file', 'own/admin']) await client.publishAsync(topic, '', { qos: 1 });
    assert.deepEqual(
      proxy.denials.map(({ topic }) => topic),
      denied,
    );
  }
});

test('the connection ends when the token does, and not before', async (t) => {
  const proxy = await startLibrary(t, (await startSilentBroker(t)).url, { handlers: [jwtLogin({ secret })] });
  const connect = async (seconds) =>
    rawClient(
      t,
      proxy.port,
      packet(
        0x10,
        "00 04 'MQTT' 05 42 00 3c 00 00 00",
        string(await sign({ exp: Date.now() / 1000 + seconds })),
      ),
    );
  await (await connect(365 * 86_400)).packets.first();
  const brief = await connect(1.5);
  await brief.ended;
  assert.deepEqual(brief.packets.at(-1).bytes, hex('e0 02 a0 00'));
  assert.equal(proxy.proxy.clients.size, 1);
});

test('a new key in the file disconnects the clients that used the old one', async (t) => {
  const secretFile = tempFile(t, 'secret', `${secret}\n`);
  const proxy = await guardedBy(t, { secretFile });
  const client = await proxy.connect(sign({}));
  writeFileSync(secretFile, 'another');
  proxy.login.reload();
  await client.closed;
  await proxy.connect(sign({}, Buffer.from('another')));
});

/** Asks a login directly. The answer is true, or the reason for the denial. */
async function verdictOn(login, token, client = fakeClient('admin')) {
  const verdict = await login.authConnect(client, {
    username: client.username,
    password: Buffer.from(await token),
  });
  return verdict.deny ?? verdict;
}

async function issuer(t, ...kids) {
  const pairs = kids.map(() => generateKeyPairSync('ec', { namedCurve: 'P-256' }));
  const keys = pairs.map(({ publicKey }, index) => ({
    ...publicKey.export({ format: 'jwk' }),
    kid: kids[index],
  }));
  const keySet = await startWebhook(t, () => ({ keys }));
  const token = (index, kid, claims = {}) => sign(claims, pairs[index].privateKey, { alg: 'ES256', kid });
  return { keySet, token, login: jwtLogin({ jwksUrl: keySet.url }) };
}

test('the last good keys stay while their server is down, and it is not asked again for a while', async (t) => {
  const { keySet, token, login } = await issuer(t, '1');
  assert.equal(await verdictOn(login, token(0, '1')), true);
  keySet.answer = () => 429;
  const later = performance.now() + 601_000;
  t.mock.method(performance, 'now', () => later);
  for (let count = 0; count < 20; count++) {
    assert.equal(await verdictOn(login, token(0, '1')), true);
    await assert.rejects(verdictOn(login, token(0, 'new')), /key set cannot be fetched/);
  }
  assert.equal(keySet.questions.length, 2);
});

test('a key that is rotated with no new key id is fetched, and no retry is ruled out before that', async (t) => {
  const realNow = performance.now.bind(performance);
  let skipped = 0;
  t.mock.method(performance, 'now', () => realNow() + skipped);
  for (const kid of [undefined, 'same']) {
    const { keySet, token, login } = await issuer(t, kid);
    const rotated = await issuer(t, kid);
    assert.equal(await verdictOn(login, token(0, kid)), true);
    keySet.answer = rotated.keySet.answer;
    if (!kid) await assert.rejects(verdictOn(login, rotated.token(0)), /not in the JWT key set/);
    skipped += 31_000;
    assert.equal(await verdictOn(login, rotated.token(0, kid)), true);
  }
});

test('a token with no kid is tried against each key of its type', async (t) => {
  const { token, login } = await issuer(t, '1', '2');
  for (const index of [0, 1]) assert.equal(await verdictOn(login, token(index)), true);
  assert.match(await verdictOn(login, token(1, undefined, { exp: 1 })), /"exp" claim/);
  assert.match(await verdictOn(login, (await issuer(t, '3')).token(0)), /signature verification failed/);
});

test("options cover the differences between issuers, and a refusal names an issuer's mistake", async () => {
  const now = Math.floor(Date.now() / 1000);
  const bytes = Buffer.alloc(32, 0xfb);
  const cases = [
    [{}, sign({ nbf: now + 60 }), /"nbf" claim/],
    [{ leeway: 90_000 }, sign({ nbf: now + 60, exp: now - 5 }), /^true$/],
    [{ secret: bytes.toString('base64'), secretBase64: true }, sign({}, bytes), /^true$/],
    [{ secret: bytes.toString('base64url'), secretBase64: true }, sign({}, bytes), /^true$/],
    [{}, sign({ sub: 7 }), /sub claim is a number, not text/],
    [{}, sign({ exp: Date.now() + 60_000 }), /exp seems to be in milliseconds/],
  ];
  for (const [options, token, expected] of cases)
    assert.match(String(await verdictOn(jwtLogin({ secret, ...options }), token)), expected);
  assert.throws(() => jwtLogin({ secret: 'not base64!', secretBase64: true }), /not base64/);
});

test('every key in the PEM text verifies, and a broken one is an error', async () => {
  const pairs = [
    ['ES256', generateKeyPairSync('ec', { namedCurve: 'P-256' })],
    ['ES256', generateKeyPairSync('ec', { namedCurve: 'P-256' })],
    ['EdDSA', generateKeyPairSync('ed25519')],
  ];
  const pems = pairs.map(([, pair]) => pemOf(pair));
  const oneLine = pems.map((pem) => pem.trim().replaceAll('\n', '\\n')).join(',');
  for (const publicKey of [pems.join(''), pems.join('# the next key\n').replaceAll('\n', '\r\n'), oneLine]) {
    for (const [alg, { privateKey }] of pairs)
      assert.equal(await verdictOn(jwtLogin({ publicKey }), sign({}, privateKey, { alg })), true);
  }
  assert.throws(() => jwtLogin({ publicKey: pems[0] + pems[1].slice(0, 80) }), /expected a public key/);
  const weak = pemOf(generateKeyPairSync('rsa', { modulusLength: 1024 }));
  assert.throws(() => jwtLogin({ publicKey: pems[0] + weak }), /key 2: expected an RSA key of 2048/);
});

test("the CA in a certificate's chain cannot sign tokens", async (t) => {
  const authority = createAuthority(t);
  const other = createAuthority(t);
  const first = authority.issue();
  const second = authority.issue();
  const passes = async (chain, { key }) => {
    const login = jwtLogin({ publicKey: chain.map(({ cert }) => cert).join('') });
    return (await verdictOn(login, sign({}, createPrivateKey(key), { alg: 'ES256' }))) === true;
  };
  const chains = [first, authority, second, authority];
  assert.equal(await passes(chains, first), true);
  assert.equal(await passes(chains, second), true);
  assert.equal(await passes(chains, authority), false);
  assert.equal(await passes([authority, other], other), true);
});

test('removing one of several keys disconnects only the clients that used it', async (t) => {
  const pairs = [generateKeyPairSync('ed25519'), generateKeyPairSync('ed25519')];
  const publicKeyFile = tempFile(t, 'keys.pem', pairs.map(pemOf).join(''));
  const proxy = await guardedBy(t, { publicKeyFile });
  const staying = await proxy.connect(sign({}, pairs[1].privateKey, { alg: 'EdDSA' }));
  const leaving = await proxy.connect(sign({}, pairs[0].privateKey, { alg: 'EdDSA' }));
  writeFileSync(publicKeyFile, readFileSync(publicKeyFile, 'utf8').replace(pemOf(pairs[0]), ''));
  proxy.login.reload();
  await leaving.closed;
  await staying.publishAsync('t', '', { qos: 1 });
});

test('the settings take lists, and a single value with a comma in it still works', async (t) => {
  const pairs = [generateKeyPairSync('ed25519'), generateKeyPairSync('ed25519')];
  const folder = tempFolder(t);
  const paths = ['a.pem', 'b.pem', 'b,c.pem'].map((name) => join(folder, name));
  for (const [index, path] of paths.entries()) writeFileSync(path, pemOf(pairs[Math.min(index, 1)]));
  const TARGET = (await startAedes(t)).url;
  for (const JWT_PUBLIC_KEY of [`${paths[0]}, ${paths[1]}`, paths[2]]) {
    const proxy = await startHere(t, {
      TARGET,
      JWT_PUBLIC_KEY,
      JWT_ISSUER: 'CN=a, O=b',
      JWT_AUDIENCE: 'web,devices',
    });
    const connect = async (claims) =>
      connectClient(t, proxy.url, {
        username: 'x',
        password: await sign(claims, pairs[1].privateKey, { alg: 'EdDSA' }),
      });
    await connect({ iss: 'CN=a, O=b', aud: 'devices' });
    await connect({ iss: 'O=b', aud: 'web,devices' });
    await assert.rejects(connect({ iss: 'O=b', aud: 'billing' }), { code: 4 });
  }
});

test('a refusal says what the token had, what was expected, and which setting decides', async () => {
  const login = jwtLogin({ secret, issuer: 'us', audience: ['mqtt', 'web'], usernameClaim: 'user.name' });
  const good = { iss: 'us', aud: 'mqtt', user: { name: 'ann' } };
  assert.equal(await verdictOn(login, sign(good)), true);
  const inner = await sign({});
  for (const [claims, expected] of [
    [{ aud: 'account' }, /"aud" claim is "account"; expected one of "mqtt", "web" \(MPROXY_JWT_AUDIENCE\)$/],
    [{ aud: undefined }, /"aud" claim is missing; expected/],
    [{ aud: Array(500).fill('a'.repeat(100)) }, /and 495 more; expected/],
    [{ iss: 'them' }, /"iss" claim is "them"; expected "us" \(MPROXY_JWT_ISSUER\)$/],
    [{ iss: `\u001B\u202E${inner} ${'x'.repeat(5000)}` }, /is "\uFFFD\uFFFD\*{8} x+…"; expected/],
    [{ exp: 1 }, /expired: its "exp" claim is 1970-01-01T00:00:01.000Z, \d+ s ago; .*MPROXY_JWT_LEEWAY/],
    [{ nbf: 2 ** 33 }, /not valid yet: its "nbf" claim is 2242-.* s from now; .*MPROXY_JWT_LEEWAY/],
    [{ nbf: 1e300 }, /"nbf" claim is 1e\+300/],
    [{ exp: 'soon' }, /"exp" claim is not a number/],
    [
      { user: undefined, email: 'ann@example.com' },
      /no user.name claim; its claims are "sub", .*"email"; MPROXY_JWT_USERNAME_CLAIM/,
    ],
  ]) {
    const reason = await verdictOn(login, sign({ ...good, ...claims }));
    assert.match(reason, expected);
    assert.ok(reason.length < 1000);
    assert.doesNotMatch(reason, /eyJ|ann@/);
  }
  const signed = sign(good, generateKeyPairSync('ed25519').privateKey, { alg: 'EdDSA' });
  assert.match(await verdictOn(login, signed), /algorithm is "EdDSA"; MPROXY_JWT_SECRET verifies only HS256/);
});

test('a token makes a superuser only by the claim that is named for it', async () => {
  for (const superuserClaim of [undefined, 'is_superuser']) {
    const client = fakeClient();
    await verdictOn(jwtLogin({ secret, superuserClaim }), sign({ is_superuser: true }), client);
    assert.equal(asking(firstAcl([]), client).publish('t') === true, superuserClaim !== undefined);
  }
});

test('a token may come as the user name, and is then shown nowhere', async (t) => {
  const quoting =
    'export default { authConnect: (_, { clientId, username }) => clientId !== "q" || { deny: username } }';
  const proxy = await startHere(t, {
    TARGET: (await startAedes(t)).url,
    JWT_SECRET: secret,
    JWT_FROM: 'username',
    HANDLERS: tempFile(t, 'quoting.mjs', quoting),
    INSPECTOR_PORT: 0,
  });
  const [good, bad] = [await sign({}), await sign({}, Buffer.from('guess'))];
  await connectClient(t, proxy.url, { username: good });
  for (const options of [
    { username: bad },
    { username: `me?token=${good}` },
    { username: good, clientId: 'q' },
  ])
    await assert.rejects(connectClient(t, proxy.url, options), /Connection refused/);
  await proxy.logged({ msg: 'connected', username: 'alice' });
  await proxy.logged({ msg: 'closed', username: 'me?token=********' });
  await proxy.logged({ msg: 'closed', clientId: 'q' });
  const shown = [proxy.stdout];
  for (const path of ['clients', 'packets/1', 'capture.pcapng'])
    shown.push(await (await fetch(`${proxy.started.inspector}api/${path}`)).text());
  assert.doesNotMatch(shown.join(), /eyJ|65794a/);
});

test('text that only resembles a token is left alone', () => {
  for (const text of ['keyJournal.v1.json', 'first.last@mail.example.com', 'eyJ'.repeat(20_000)])
    assert.equal(maskTokens(text), text);
});
