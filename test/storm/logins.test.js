// Each queue that a login can meet, as its clients and the broker see it.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { auditOnly } from '../../dist/lib/handlers/audit.js';
import { loginThrottle } from '../../dist/lib/handlers/login/throttle/throttle.js';
import { ConcurrencyLimit } from '../../dist/lib/handlers/webhook/webhook.js';
import { Webhook } from '../../dist/lib/handlers/webhook/webhook.js';
import { passwordFile, webhookAcl, webhookLogin } from '../../dist/lib/index.js';
import { queueStats } from '../../dist/lib/queue/stats.js';
import { TurnedAway } from '../../dist/lib/queue/queue.js';
import { ConnectRate } from '../../dist/lib/relay/handshake/connect-rate.js';
import { until } from '../access/asking.js';
import { scrape } from '../metrics/scrape.js';
import { Conversation, deferred, fakeClock, settle } from '../relay/conversation.js';
import { CONNACK, CONNECT, packet, string } from '../support/bytes.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { passwordLine } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';
import { startWebhook } from '../support/webhook.js';
import { skippingClock } from './clock.js';

const PUBLISH = "30 04 00 01 't' 'p'";

function arrive(t, options, bytes = CONNECT[4]) {
  const talk = new Conversation(options);
  t.after(() => talk.relay.destroy());
  talk.device.push(bytes);
  return talk;
}

/** With a will, so that an ACL is asked too. */
const logIn = (id, password = 'password') =>
  packet(0x10, "00 04 'MQTT' 04 c6 00 3c", ...[id, 'will', 'gone', 'ann', password].map(string));

test('the connect rate is even, and allows no burst after a pause', async (t) => {
  const pass = fakeClock(t);
  const connectRate = new ConnectRate(10, 10_000);
  for (const idleTime of [0, 60_000]) {
    await pass(idleTime);
    const talks = Array.from({ length: 30 }, () => arrive(t, { connectRate }));
    await settle();
    for (let count = 1; count <= 30; count++) {
      assert.equal(talks.filter(({ isDialled }) => isDialled).length, count);
      await pass(50);
      await pass(50);
    }
  }
});

test('a connect rate faster than the timer resolution is reached', async (t) => {
  const pass = fakeClock(t);
  const rate = new ConnectRate(5000, 10_000);
  let turns = 0;
  for (let count = 0; count < 1000; count++) void rate.acquire({}).then(() => turns++);
  for (let time = 0; time < 100; time++) await pass(1);
  assert.ok(Math.abs(turns - 5 * (100 + 20)) <= 6, `${turns} turns`);
  await pass(100);
});

test('a denied client uses no slot, and one that times out waiting is told to try again', async (t) => {
  const pass = fakeClock(t);
  const connectRate = new ConnectRate(1, 500);
  const denied = arrive(t, { connectRate, handlers: [{ authConnect: () => false }] });
  await settle();
  const first = arrive(t, { connectRate });
  const told = arrive(t, { connectRate }, CONNECT[5]);
  const closed = arrive(t, { connectRate, outageReply: 'close' });
  await settle();
  await pass(600);
  assert.deepEqual(
    [denied, first, told, closed].map(({ isDialled }) => isDialled),
    [false, true, false, false],
  );
  told.closed('throttled', /waited 500 ms for its turn under the connect rate/);
  told.device.gets('20 03 00 89 00');
  closed.closed('throttled');
  closed.device.getsNothing();
});

for (const [who, behind, leave, code] of [
  ['hangs up', '', ({ device }) => device.hangsUp(), 'client-closed'],
  ['is reset', '', ({ device }) => device.breaks(), 'client-closed'],
  ['says goodbye', 'e0 00', ({ device }) => device.hangsUp(), 'client-closed'],
  ['meets a shutdown', '', ({ relay }) => relay.shutDown(), 'shutdown'],
  ['publishes and hangs up', `${PUBLISH} e0 00`, ({ device }) => device.hangsUp()],
  ['publishes and meets a shutdown', PUBLISH, ({ relay }) => relay.shutDown()],
]) {
  test(`a waiting client that ${who} ${code ? 'never reaches the broker' : 'loses nothing'}`, async (t) => {
    const pass = fakeClock(t);
    const connectRate = new ConnectRate(1, 10_000);
    arrive(t, { connectRate });
    const talk = arrive(t, { connectRate });
    await settle();
    if (behind) await talk.device.sends(behind);
    await leave(talk);
    await pass(1000);
    assert.equal(talk.isDialled, !code);
    if (code) return talk.closed(code);
    await talk.broker.sends(CONNACK[4]);
    talk.broker.gets(`${CONNECT[4]} ${behind}`);
  });
}

const heldWebhook = async (t, answer) => (await startWebhook(t, () => answer.then(() => 204))).url;
/** Each resolves to handlers, and the number of queue slots that they keep occupied until `answer` resolves. */
const SCARCE = {
  'login-webhook': async (t, answer) => [
    [webhookLogin({ url: await heldWebhook(t, answer), timeout: 60_000 })],
    64,
  ],
  'acl-webhook': async (t, answer) => [
    [webhookAcl({ url: await heldWebhook(t, answer), timeout: 60_000 })],
    64,
  ],
  throttle(_t, answer) {
    const throttle = loginThrottle({ limit: 3, banTime: 1000, timeout: 60_000 });
    return [[throttle.bans, ...throttle.around('login', { authConnect: () => answer })], 3];
  },
};

for (const [queue, prepare] of Object.entries(SCARCE)) {
  test(`${queue}: under overload, only clients that are still connected are checked`, async (t) => {
    const [skip, answer, ends] = [skippingClock(t), deferred(), new Recording()];
    const [gates, places] = await prepare(t, answer);
    const options = { handlers: [...gates, { disconnect: ends.add }], hookTimeout: 60_000 };
    const talks = Array.from({ length: places + 4 }, (_, id) => arrive(t, options, logIn(`${id}`, `${id}`)));
    await settle();
    assert.equal(queueStats[queue].waiting, 4);
    const gone = talks.splice(-3, 2);
    for (const { device } of gone) await device.hangsUp();
    skip(250);
    await ends.atLeast(2);
    answer.resolve();
    await poll(() => talks.every(({ isDialled }) => isDialled));
    for (const talk of gone) {
      talk.closed('client-closed');
      assert.deepEqual([talk.isDialled, talk.failures, talk.denials], [false, [], []]);
    }
    assert.deepEqual(queueStats[queue], { waiting: 0, turnedAway: { left: 2, timeout: 0, full: 0 } });
  });
}

test('password: under overload, only the passwords of connected clients are hashed, the newest first', async (t) => {
  const [skip, judged] = [skippingClock(t), new Recording()];
  const login = passwordFile({
    path: tempFile(t, 'passwords', passwordLine('ann', 'password')),
    ...until(t),
  });
  const handlers = [login, { authConnect: ({ id }) => judged.add(id) }];
  const talks = ['a', 'b', 'c', 'gone', 'd'].map((id) => arrive(t, { handlers }, logIn(id)));
  talks[3].device.stream.push(null);
  // All within one turn of the event loop, in which no hash can end.
  while (queueStats.password.waiting < 3) await new Promise(process.nextTick);
  skip(250);
  assert.deepEqual((await judged.atLeast(4)).sort(), ['a', 'b', 'c', 'd']);
  await settle();
  talks[3].closed('client-closed');
  assert.deepEqual(talks[3].failures, []);
});

test('a back end that has become slow gets fewer concurrent requests, until it is fast again', async (t) => {
  const skip = skippingClock(t);
  let answer;
  const hook = await startWebhook(t, () => answer.then(() => 204));
  const webhook = new Webhook('webhook', 'login-webhook', { url: hook.url, timeout: 60_000 });
  /** Sends 150 requests, the first of which take `time`. Resolves to how many the back end received at once. */
  const round = async (time) => {
    answer = deferred();
    const asked = Array.from({ length: 150 }, () => webhook.ask({ url: hook.url, fields: {} }, {}));
    const atOnce = 150 - queueStats['login-webhook'].waiting;
    skip(time);
    answer.resolve();
    await Promise.all(asked);
    return atOnce;
  };
  const atOnce = [];
  for (const time of [0, 3000, 0, 0, 0]) atOnce.push(await round(time));
  assert.deepEqual([atOnce[1], atOnce[2] < 40, atOnce[4]], [64, true, 64]);
});

/**
 * Simulates 1,000 requests from an endless supply of clients. `timeOf` gets a request's number and how many are in
 * flight. Returns the share that took under 3 s, and the lowest and the final number of slots.
 */
function simulateLoad({ workers = 64, timeOf, quietTime = 5 }) {
  const concurrency = new ConcurrencyLimit();
  concurrency.record({ milliseconds: quietTime, isAnswered: true, atOnce: 1, areOthersWaiting: false });
  const freeAt = Array(workers).fill(0);
  const open = [];
  let [now, asked, inTime, fewest] = [0, 0, 0, Infinity];
  for (let count = 0; count < 1000; count++) {
    while (open.length < concurrency.limit) {
      const crowd = Math.ceil(concurrency.limit);
      freeAt.sort((a, b) => a - b)[0] = Math.max(freeAt[0], now) + timeOf(asked++, crowd);
      open.push({ start: now, end: Math.min(freeAt[0], now + 4000), crowd });
    }
    const { start, end, crowd } = open.sort((a, b) => a.end - b.end).shift();
    now = end;
    const [milliseconds, atOnce] = [end - start, Math.max(crowd, open.length + 1)];
    concurrency.record({ milliseconds, isAnswered: milliseconds < 4000, atOnce, areOthersWaiting: true });
    if (milliseconds < 3000) inTime++;
    fewest = Math.min(fewest, concurrency.limit);
  }
  return { inTime: inTime / 1000, fewest, last: concurrency.limit };
}

test('a slow back end keeps its slots, unless the concurrency is what slows it', () => {
  for (const quickEvery of [5, 1000])
    assert.equal(simulateLoad({ timeOf: (number) => (number % quickEvery === 0 ? 2 : 1800) }).fewest, 64);
  assert.equal(simulateLoad({ timeOf: () => 2500, quietTime: 2500 }).fewest, 64);
  assert.equal(simulateLoad({ timeOf: () => 2500 }).last, 64);
  // One answers in order, and the other shares its core among all.
  for (const time of [50, 100, 200]) {
    assert.ok(simulateLoad({ workers: 1, timeOf: () => time }).inTime > 0.9, `${time}`);
    assert.ok(simulateLoad({ timeOf: (_, crowd) => time * crowd }).inTime > 0.9, `${time}, shared`);
  }
});

test('an audit does not report a client that left while it waited as one that would be denied', async () => {
  const reasons = [];
  const logger = { warn: ({ reason }) => reasons.push(reason) };
  for (const dropReason of ['left', 'timeout']) {
    const check = { authConnect: () => Promise.reject(new TurnedAway(dropReason, 'password', 4000)) };
    await auditOnly(check, { logger }).authConnect({ id: 'a', state: {} }, {});
  }
  assert.deepEqual(reasons, ['the check failed: the client waited 4000 ms for a password check']);
});

test('the command enforces MAX_CONNECT_RATE, and its metrics show who waits and who was turned away', async (t) => {
  const broker = await startSilentBroker(t);
  const proxy = await startProxy(t, {
    TARGET: broker.url,
    MAX_CONNECT_RATE: 1,
    CONNECT_TIMEOUT: '5m',
    METRICS_PORT: 0,
  });
  const devices = Array.from({ length: 100 }, () => rawClient(t, proxy.port, CONNECT[4]));
  const WAITING = 'mproxy_queue_waiting{queue="connect-rate"}';
  await poll(async () => (await scrape(proxy))[WAITING] > 50);
  for (const device of devices) device.destroy();
  await proxy.logged({ msg: 'closed' }, 100);
  const series = await scrape(proxy);
  const left = series['mproxy_queue_turned_away_total{queue="connect-rate",reason="left"}'];
  assert.ok(left > 50);
  assert.deepEqual([series[WAITING], broker.sockets.length + left], [0, 100]);
});
