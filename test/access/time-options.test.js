// Times that a program gives to the library: very long ones, fractions, and text from its environment.

import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { test } from 'node:test';
import { SignJWT } from 'jose';
import { auditOnly, createProxy, jwtLogin, webhookAcl, webhookLogin } from '../../dist/lib/index.js';
import { limitsOf } from '../../dist/lib/proxy/options.js';
import { connectClient } from '../support/clients.js';
import { startLibrary } from '../support/library.js';
import { startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';
import { startWebhook } from '../support/webhook.js';
import { asking, fakeClient } from './asking.js';

const logger = { warn() {} };

/** Node warns of a timer that it will not keep to. Returns a check that there was none. */
function watchWarnings(t) {
  const warn = t.mock.method(process, 'emitWarning').mock;
  return () =>
    assert.deepEqual(
      warn.calls.map(({ arguments: [warning] }) => warning),
      [],
    );
}

for (const timeout of [Infinity, 2 ** 31, 20_000.5, '20000']) {
  test(`a back end is waited for with the ${typeof timeout} ${timeout} as its timeout`, async (t) => {
    const assertNoWarning = watchWarnings(t);
    const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const { url } = await startWebhook(t, () => ({
      result: 'allow',
      keys: [publicKey.export({ format: 'jwk' })],
    }));
    const token = await new SignJWT({ sub: 'ann' }).setProtectedHeader({ alg: 'ES256' }).sign(privateKey);
    for (const login of [
      webhookLogin({ url, timeout }),
      jwtLogin({ jwksUrl: url, timeout }),
      auditOnly(webhookLogin({ url }), { logger, timeout }),
    ]) {
      const verdict = await login.authConnect(fakeClient('ann'), {
        username: 'ann',
        password: Buffer.from(token),
      });
      assert.equal(verdict ?? true, true);
    }
    assert.equal(await asking(webhookAcl({ url, timeout }), fakeClient('ann')).publish('t'), true);
    assertNoWarning();
  });

  test(`a proxy that closes within the ${typeof timeout} ${timeout} delivers what it has read`, async (t) => {
    const assertNoWarning = watchWarnings(t);
    const [broker, gates] = [await startSilentBroker(t), new Recording()];
    const handlers = [{ authPublish: () => new Promise(gates.add) }];
    const { proxy, url } = await startLibrary(t, broker.url, { handlers });
    (await connectClient(t, url)).publish('t', 'last words');
    await gates.atLeast(1);
    const closed = proxy.close(timeout, '1');
    gates[0](true);
    await closed;
    await broker.sockets[0].packets.first(({ body }) => body.includes('last words'));
    assertNoWarning();
  });
}

test('a leeway that is text still ends the connection when its token expires', async (t) => {
  const secret = 'a secret of thirty-two bytes or so';
  const token = await new SignJWT({ sub: 'ann', exp: Date.now() / 1000 + 60 })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from(secret));
  const login = jwtLogin({ secret, leeway: '30000' });
  const close = t.mock.fn();
  const client = { ...fakeClient('ann'), close };
  t.mock.timers.enable({ apis: ['setTimeout', 'Date'], now: Date.now() });
  assert.equal(await login.authConnect(client, { password: Buffer.from(token) }), true);
  login.connect(client);
  t.mock.timers.tick(61_000);
  assert.equal(close.mock.callCount(), 0);
  t.mock.timers.tick(30_000);
  assert.equal(close.mock.callCount(), 1);
});

test("the proxy's limits are the same as text and as numbers", () => {
  const limits = { connectTimeout: 3000, hookTimeout: 2000, maxConnections: 100, maxPublishRate: 5 };
  const asText = Object.fromEntries(Object.entries(limits).map(([name, value]) => [name, String(value)]));
  assert.deepEqual(limitsOf(asText), limitsOf(limits));
});

test('a time that is no number is refused at the start, by its name', () => {
  const url = 'http://127.0.0.1:1/';
  for (const time of [NaN, '5s']) {
    for (const [make, expected] of [
      [() => webhookLogin({ url, timeout: time }), /^timeout must be a number/],
      [() => webhookAcl({ url, timeout: time }), /^timeout must be a number/],
      [() => auditOnly({}, { logger, timeout: time }), /^timeout must be a number/],
      [() => jwtLogin({ jwksUrl: url, timeout: time }), /^timeout must be a number/],
      [() => jwtLogin({ jwksUrl: url, leeway: time }), /^leeway must be a number/],
      [() => createProxy({ hookTimeout: time }), /^hookTimeout must be a number/],
    ])
      assert.throws(make, { name: 'RangeError', message: expected });
  }
});
