import assert from 'node:assert/strict';
import { test } from 'node:test';
import FakeTimers from '@sinonjs/fake-timers';
import { userLimits } from '../../dist/lib/handlers/user-limits.js';
import { jwtLogin } from '../../dist/lib/index.js';
import { settle } from '../relay/conversation.js';
import { JWT_SECRET, token } from './guarded.js';
import { accepted, encoded } from './scripted.js';
import { startWithTokens } from './tokens.js';

test("a user's connections are limited, but not those of others, of a superuser or of one that reconnects", async (t) => {
  const proxy = await startWithTokens(t, { MAX_CONNECTIONS_PER_USER: 1, JWT_SUPERUSER_CLAIM: 'root' });
  const isAccepted = async (claims, clientId) => !(await proxy.logIn(claims, { clientId })).isClosed;
  assert.ok(await isAccepted({}, 'a'));
  assert.ok(!(await isAccepted({}, 'b')));
  assert.ok(!(await isAccepted({}, '')));
  await proxy.logged({ code: 'throttled', reason: /its user already has the most connections/ });
  assert.ok(await isAccepted({ sub: 'bob' }, 'c'));
  assert.ok(await isAccepted({ root: true }, 'd'));

  const again = await proxy.logIn({}, { clientId: 'a' });
  assert.ok(!again.isClosed);
  await proxy.logged({ msg: 'closed', clientId: 'a' });
  assert.ok(!(await isAccepted({}, 'b')));
  await again.leave();
  await proxy.logged({ msg: 'closed', clientId: 'a' }, 2);
  assert.ok(await isAccepted({}, 'b'));
});

test("a user's connections share one rate, which a new connection does not refill, and nothing is lost", async (t) => {
  const waits = [];
  const handlers = [
    jwtLogin({ secret: JWT_SECRET }),
    userLimits({ maxPublishRate: 10, timeout: 1000 }),
    { rateLimitWait: (_client, limit) => waits.push(limit) },
  ];
  const connect = async (sub, clientId) =>
    (await accepted(t, handlers, { clientId, username: sub, password: await token({ sub }) })).talk;
  const talks = [await connect('ann', 'a'), await connect('ann', 'b'), await connect('ann', 'c')];
  const other = await connect('bob', 'd');

  const clock = FakeTimers.install({ toFake: ['performance', 'setTimeout', 'clearTimeout'] });
  t.after(() => clock.uninstall());
  // The fake clock starts at 0, and has to pass the real time at which the buckets were made.
  clock.jump(3_600_000);
  const message = encoded({ cmd: 'publish', topic: 't', payload: '' });
  const send = (talk, count) => talk.device.sends(Buffer.concat(Array(count).fill(message)));
  const forwarded = (...all) =>
    all.reduce((sum, { broker }) => sum + broker.take().length / message.length, 0);
  // A link that has waited lets others run before it goes on, so the time passes in steps.
  const passOneSecond = async () => {
    for (let step = 0; step < 20; step++) await clock.tickAsync(51).then(settle);
  };

  for (const talk of [...talks, other]) await send(talk, 10);
  assert.deepEqual([forwarded(...talks), forwarded(other)], [10, 10]);
  await passOneSecond();
  assert.equal(forwarded(...talks), 10);
  await passOneSecond();
  assert.equal(forwarded(...talks), 10);
  assert.deepEqual(new Set(waits), new Set(['publish-rate-per-user']));
});

test('a device that connects for each message loses none to its own next connection', async (t) => {
  const proxy = await startWithTokens(t, { MAX_PUBLISH_RATE_PER_USER: 4 });
  for (let count = 0; count < 8; count++) {
    const device = await proxy.logIn({}, { clientId: 'a' });
    device.send({ cmd: 'publish', topic: 't', payload: '' });
    device.send({ cmd: 'disconnect' });
  }
  await proxy.logged({ msg: 'closed' }, 8);
  const closes = proxy.lines().filter(({ msg }) => msg === 'closed');
  assert.deepEqual(
    closes.map(({ uplinkMessages }) => uplinkMessages),
    Array(8).fill(1),
  );
});
