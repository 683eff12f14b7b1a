// Tokens as MQTT 5 authentication data, and their renewal by AUTH.

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import FakeTimers from '@sinonjs/fake-timers';
import { anyLogin, jwtLogin } from '../../dist/lib/index.js';
import { decodePacket } from '../../dist/lib/wire/codec.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { Device } from '../support/device.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { startWebhook } from '../support/webhook.js';
import { handler, JWT_SECRET, never } from './guarded.js';
import { accepted, encoded } from './scripted.js';
import { authProperties, METHOD, renew, startWithTokens } from './tokens.js';

const tokenLogin = () => anyLogin([jwtLogin({ secret: JWT_SECRET })], { jwtAuthMethods: [METHOD] });
const auth = (properties, reasonCode = 0x19) => encoded({ cmd: 'auth', reasonCode, properties });

async function answerTo(talk, packet) {
  await talk.device.sends(packet);
  await poll(() => talk.device.writes.length > 0);
  return decodePacket(talk.device.take(), 5);
}

test('another Authentication Method passes through to the broker', async (t) => {
  const login = anyLogin([jwtLogin({ secret: JWT_SECRET })], {
    jwtAuthMethods: [METHOD],
    allowAnonymous: true,
  });
  const properties = { authenticationMethod: 'SCRAM-SHA-256', authenticationData: Buffer.from('proof') };
  const { talk } = await accepted(t, [login], { properties });
  await talk.device.sends(auth(properties));
  assert.deepEqual(talk.broker.take(), auth(properties));
});

test('an AUTH that is no re-authentication with the same method is a protocol error', async (t) => {
  const properties = await authProperties({});
  for (const packet of [
    auth(properties, 0x18),
    auth({ ...properties, authenticationMethod: 'x' }),
    Buffer.of(0xf0, 0),
  ]) {
    const { talk } = await accepted(t, [tokenLogin()], { properties });
    assert.equal((await answerTo(talk, packet)).reasonCode, 0x82);
    talk.broker.getsNothing();
  }
});

test('the connection ends when the latest token expires', async (t) => {
  const clock = FakeTimers.install({
    now: Date.now(),
    toFake: ['Date', 'setTimeout', 'clearTimeout'],
    shouldAdvanceTime: true,
  });
  t.after(() => clock.uninstall());
  const expiringIn = (seconds) => authProperties({ exp: Math.floor(Date.now() / 1000) + seconds });
  const { talk } = await accepted(t, [tokenLogin()], { properties: await expiringIn(600) });
  assert.equal((await answerTo(talk, auth(await expiringIn(1200)))).reasonCode, 0);
  await clock.tickAsync(900_000);
  talk.isOpen();
  await clock.tickAsync(301_000);
  assert.equal(decodePacket(talk.device.take(), 5).reasonCode, 0xa0);
});

test('deliveries wait for a renewal, and a refused one gives them no rights', async (t) => {
  for (const isAccepted of [true, false]) {
    let decide;
    const slow = { authRenew: () => new Promise((resolve) => (decide = resolve)) };
    const properties = await authProperties({ acl: { sub: ['other'] } });
    const { talk } = await accepted(t, [tokenLogin(), slow], { properties });
    await talk.device.sends(auth(await authProperties({ acl: { sub: ['data'] } })));
    await poll(() => decide);
    const delivery = encoded({ cmd: 'publish', topic: 'data', payload: 'new rights' });
    await talk.broker.sends(delivery);
    talk.device.getsNothing();

    decide(isAccepted);
    let received = Buffer.alloc(0);
    await poll(() => (received = Buffer.concat([received, talk.device.take()])).length > 0);
    if (isAccepted)
      await poll(() => (received = Buffer.concat([received, talk.device.take()])).includes(delivery));
    else assert.deepEqual(received, encoded({ cmd: 'disconnect', reasonCode: 0x87 }));
  }
});

describe('through Mosquitto', needs('mosquitto'), () => {
  async function start(t, settings) {
    const broker = await startMosquitto(t);
    const proxy = await startWithTokens(t, { TARGET: broker.url, JWT_AUTH_METHODS: METHOD, ...settings });
    const witness = await Device.connect(t, broker.port, { clientId: 'witness' });
    await witness.subscribe('#');
    /** Resolves to the topics that the broker has published since the last call. */
    const published = async () => {
      await witness.publish('marker', 'marker');
      await witness.got('marker');
      return witness.take().flatMap(({ topic }) => (topic === 'marker' ? [] : topic));
    };
    return { proxy, witness, published };
  }
  const ACL = 'role writer\ntopic data/#\nrole reader\ntopic read data/#';
  const WILL = { topic: 'data/will', payload: 'gone' };

  test('MQTT.js logs in and renews its token, and no token or defect is logged', async (t) => {
    const { proxy, published } = await start(t, { acl: ACL, LOG_LEVEL: 'debug' });
    const first = await authProperties({ roles: ['reader'] });
    const second = await authProperties({ roles: ['writer'] });
    const client = await connectClient(t, proxy.url, { protocolVersion: 5, properties: first });
    assert.equal(client.connackPacket.properties.authenticationMethod, METHOD);
    await assert.rejects(client.publishAsync('data/1', '', { qos: 1 }), { code: 0x87 });

    // The message is sent right behind the AUTH, and must get the new rights.
    client.stream.write(auth(second));
    await client.publishAsync('data/2', '', { qos: 1 });
    assert.deepEqual(await published(), ['data/2']);
    await proxy.logged({ type: 'auth', outcome: 'generated' });
    for (const { authenticationData } of [first, second])
      assert.ok(!proxy.stdout.includes(String(authenticationData).split('.')[2]));
    assert.doesNotMatch(proxy.stdout, /defect/);
  });

  test('a bad first token is refused, even where anonymous clients are allowed', async (t) => {
    const { proxy } = await start(t, { ALLOW_ANONYMOUS: true });
    for (const properties of [await authProperties({ exp: 1 }), { authenticationMethod: METHOD }])
      await assert.rejects(connectClient(t, proxy.url, { protocolVersion: 5, properties }), { code: 0x86 });
  });

  test('a token that has expired, or is for another user or from another issuer, ends the connection', async (t) => {
    const { proxy } = await start(t);
    for (const [claims, reason] of [
      [{ exp: 1 }, /its new token is refused: JWT/],
      [{ sub: 'bob' }, /another user/],
      [{ iss: 'other' }, /another issuer/],
    ]) {
      assert.equal(await renew(await proxy.logInByAuthData({}), claims), false);
      await proxy.logged({ code: 'denied', reason });
    }
  });

  test('lost rights apply to a subscription that exists, whether from roles or from the own acl', async (t) => {
    for (const [acl, first, second] of [
      [ACL, { roles: 'reader' }, {}],
      [undefined, {}, { acl: { sub: ['other'] } }],
    ]) {
      const { proxy, witness } = await start(t, { acl });
      const device = await proxy.logInByAuthData(first);
      await device.subscribe('data/#');
      assert.ok(await renew(device, second));
      await witness.publish('data/a', 'withheld');
      await proxy.logged({ action: 'deliver', topic: 'data/a' });
      assert.ok(await renew(device, first));
      await witness.publish('data/a', 'delivered');
      await device.got('delivered');
      assert.equal(device.messages.length, 1);
    }
  });

  test('a renewal that forbids or moves the will closes the connection without it', async (t) => {
    const rename = { topic: 'data/#', rename: '${claims.tenant}/${topic}' };
    for (const settings of [
      { acl: ACL },
      { rules: [rename] },
      { TOPIC_PREFIX: '${claims.tenant}/' },
      { CLIENT_ID_PREFIX: '${claims.tenant}:' },
    ]) {
      const { proxy, published } = await start(t, settings);
      const device = await proxy.logInByAuthData({ roles: 'writer', tenant: 'a' }, { will: WILL });
      assert.ok(await renew(device, { roles: 'writer', tenant: 'a', jti: '2' }));
      assert.equal(await renew(device, { roles: 'reader', tenant: 'b' }), false);
      assert.deepEqual(await published(), []);
    }
  });

  test('the rules check the CONNECT, its broker and the subscriptions against the new roles', async (t) => {
    const { proxy } = await start(t, {
      rules: [
        { on: 'connect', role: 'banned', deny: 'no' },
        { on: 'connect', role: 'moved', target: 'mqtt://127.0.0.1:1' },
        { on: 'subscribe', role: 'guest', topic: 'data/#', deny: 'no' },
      ],
    });
    for (const [roles, reason] of [
      ['banned', /may no longer connect/],
      ['moved', /another broker/],
      ['guest', /its subscription to data\/# is no longer allowed/],
    ]) {
      const device = await proxy.logInByAuthData({});
      await device.subscribe('data/#');
      assert.equal(await renew(device, { roles }), false);
      await proxy.logged({ reason });
    }
  });

  test('a token that a rule refuses gives no rights while the ACL webhook is asked about the will', async (t) => {
    const hook = await startWebhook(t, () => 204);
    const { proxy, published } = await start(t, {
      acl: ACL,
      rules: [{ on: 'connect', role: 'writer', deny: 'no' }],
      ACL_URL: hook.url,
      ACL_CACHE_TTL: 0,
    });
    const device = await proxy.logInByAuthData({}, { will: { topic: 'will', payload: 'gone' } });
    hook.answer = never;
    device.socket.write(auth(await authProperties({ roles: 'writer' })));
    assert.equal(await device.publish('data/a', 'x'), false);
    assert.ok(!(await published()).includes('data/a'));
  });

  test('a session that resumes with fewer roles loses the shared subscription that it may no longer read', async (t) => {
    const { proxy, witness } = await start(t, { acl: ACL });
    const session = { clientId: 'worker', clean: false };
    const before = await proxy.logIn({ roles: 'reader' }, session);
    assert.ok(await before.subscribe('$share/g/data/#'));
    await before.leave();
    await (await proxy.logIn({}, session)).ping();
    const other = await proxy.logIn({ roles: 'reader' });
    await other.subscribe('$share/g/data/#');
    for (const payload of ['1', '2', '3', '4']) await witness.publish('data/a', payload);
    await other.got('4');
    assert.equal(other.messages.length, 4);
  });

  test('a session that subscribes again without a role does not keep the name that the role gave', async (t) => {
    const rule = { topic: 'old/#rest', rename: 'new/${rest}', role: 'admin', twoWay: true };
    const { proxy, witness } = await start(t, { rules: [rule] });
    const session = { clientId: 'worker', clean: false };
    const before = await proxy.logIn({ roles: 'admin' }, session);
    await before.subscribe('old/#');
    await before.leave();
    const after = await proxy.logIn({}, session);
    await after.subscribe('old/#');
    await witness.publish('old/a', 'delivered');
    await after.got('delivered');
  });

  test('a session that has moved to another tenant can unsubscribe from a filter that it had in both', async (t) => {
    const { proxy, witness } = await start(t, { rules: [], TOPIC_PREFIX: '${claims.tenant}/' });
    const session = { clientId: 'worker', clean: false };
    const before = await proxy.logIn({ tenant: 'a' }, session);
    await before.subscribe('news');
    await before.leave();
    const after = await proxy.logIn({ tenant: 'b' }, session);
    await after.subscribe('news');
    await after.subscribe('end');
    await after.unsubscribe('news');
    await witness.publish('b/news', 'unwanted');
    await witness.publish('b/end', 'last');
    await after.got('last');
    assert.equal(after.messages.length, 1);
  });

  test('a handler sees the new claims, and may refuse them', async (t) => {
    const { proxy } = await start(t, handler(t, 'authRenew: (client) => client.claims.plan === "paid"'));
    const device = await proxy.logInByAuthData({});
    assert.deepEqual([await renew(device, { plan: 'paid' }), await renew(device, {})], [true, false]);
  });

  test('under an audit, bad tokens are logged and the client stays', async (t) => {
    const { proxy } = await start(t, { AUDIT_ONLY: true, acl: ACL });
    assert.ok(await renew(await proxy.logInByAuthData({ exp: 1 }), { exp: 1 }));
    await proxy.logged({ msg: 'would deny', reason: /its new token is refused/ });
    assert.ok(await renew(await proxy.logInByAuthData({ roles: 'writer' }, { will: WILL }), {}));
    await proxy.logged({ msg: 'would deny', reason: /its will is no longer allowed/ });
  });
});
