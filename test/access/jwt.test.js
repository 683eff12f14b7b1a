import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { SignJWT, UnsecuredJWT } from 'jose';
import { jwtLogin } from '../../lib/index.ts';
import { startAedes } from '../support/brokers.js';
import { hex, packet, string } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, until } from './judging.js';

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

test('a key set that is down is a failure, and a key that is not in it a refusal', async (t) => {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const keySet = await startWebhook(t, () => 503);
  const proxy = await guardedBy(t, { jwksUrl: keySet.url });
  const token = (kid) => sign({}, pair.privateKey, { alg: 'ES256', kid });
  await assert.rejects(proxy.connect(token('1')), { code: 3 });
  keySet.answer = () => ({ keys: [{ ...pair.publicKey.export({ format: 'jwk' }), kid: '1' }] });
  await proxy.connect(token('1'));
  await assert.rejects(proxy.connect(token('2')), { code: 4 });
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

test('a new key in the file ends the clients of the old one', async (t) => {
  const secretFile = tempFile(t, 'secret', `${secret}\n`);
  const proxy = await guardedBy(t, { secretFile });
  const client = await proxy.connect(sign({}));
  writeFileSync(secretFile, 'another');
  proxy.login.reload();
  await client.closed;
  await proxy.connect(sign({}, Buffer.from('another')));
});
