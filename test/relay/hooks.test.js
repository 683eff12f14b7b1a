import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { checkHandler } from '../../dist/lib/hooks/handler-check.js';
import { CONNECT, hex } from '../support/bytes.js';
import { conversation, deferred, DENY_X, fakeClock, settle } from './conversation.js';

const QOS1 = "32 07 00 01 't' 00 01 00 'p'";
const set = (fields) => (_client, subject) => void Object.assign(subject, fields);

const FAILURES = {
  throws: () => assert.fail('boom'),
  rejects: () => Promise.reject(new Error('boom')),
  'returns null': () => null,
  'returns 0': () => 0,
  'returns a string': () => 'yes',
  'returns another object': () => ({ allow: true }),
  'returns { deny: false }': () => ({ deny: false }),
  'sets a wildcard topic': set({ topic: 'a/#' }),
  'sets an empty topic': set({ topic: '' }),
  'sets a topic with U+0000': set({ topic: 'a\0' }),
  'sets half a surrogate pair': set({ topic: '\ud800' }),
  'sets too long a topic': set({ topic: 'é'.repeat(40_000) }),
  'removes the topic': set({ topic: undefined }),
  'sets an object as payload': set({ payload: { a: 1 } }),
  'removes the payload': set({ payload: undefined }),
  'sets the QoS': set({ qos: 0 }),
  'sets a topic alias': set({ properties: { topicAlias: 1 } }),
  "sets another packet's property": set({ properties: { receiveMaximum: 1 } }),
  'sets a property to the wrong type': set({ properties: { messageExpiryInterval: '1' } }),
};

for (const [name, authPublish] of Object.entries(FAILURES)) {
  conversation(`a gate that ${name} closes the connection, and nothing is acknowledged`, async (open) => {
    const talk = await open({ handlers: [{ authPublish }] }).connects(5);
    await talk.device.sends(QOS1);
    talk.broker.getsNothing();
    talk.device.gets('e0 02 83 00');
    talk.closed('hook-failed');
    assert.deepEqual([talk.failures.map(({ hook }) => hook), talk.denials], [['authPublish'], []]);
  });
}

conversation('an invalid edit of a subscription or a CONNECT is a hook failure', async (open) => {
  for (const fields of [{ topic: 'a/#/b' }, { topic: '' }, { qos: 3 }]) {
    const talk = await open({ handlers: [{ authSubscribe: set(fields) }] }).connects();
    await talk.device.sends("82 06 00 01 00 01 'a' 00");
    talk.closed('hook-failed', /illegal/);
  }
  for (const fields of [
    { clientId: 7 },
    { keepalive: -1 },
    { password: Buffer.from('p') },
    { clean: 'no' },
  ]) {
    const talk = open({ handlers: [{ authConnect: set(fields) }] });
    await talk.device.sends(CONNECT[4]);
    talk.device.gets('20 02 00 03');
    assert.equal(talk.isDialled, false);
  }
});

conversation(
  'a gate that hangs fails at the hook timeout, and its late answer is ignored',
  async (open, t) => {
    const pass = fakeClock(t);
    const verdict = deferred();
    const talk = await open({ handlers: [{ name: 'slow', authDeliver: () => verdict }] }).connects(5);
    await talk.broker.sends(QOS1);
    await pass(4900);
    talk.isOpen();
    await pass(200);
    verdict.resolve(true);
    await settle();
    talk.device.gets('e0 02 83 00');
    talk.broker.getsNothing();
    talk.closed('hook-failed', /authDeliver of slow failed: it gave no answer within 5000 ms/);
  },
);

conversation('gates run in order, authDeliver runs in reverse, and the first denial wins', async (open) => {
  const suffix = (letter) => (_client, message) => void (message.topic += letter);
  const stack = ['a', 'b'].map((letter) => ({ authPublish: suffix(letter), authDeliver: suffix(letter) }));
  const never = { authPublish: (_client, { topic }) => assert.ok(!topic.startsWith('x')) };
  const talk = await open({ handlers: [...stack, DENY_X, never] }).connects();
  await talk.device.sends("30 03 00 01 't'  30 03 00 01 'x'");
  talk.broker.gets("30 05 00 03 'tab'");
  await talk.broker.sends("30 03 00 01 't'");
  talk.device.gets("30 05 00 03 'tba'");
  talk.isOpen();
});

conversation('observers can neither break nor change traffic', async (open) => {
  const faultyObserver = {
    connect: () => assert.fail('sync'),
    packet: (_client, event) => [event.bytes.fill(0), event.packet?.payload?.fill(0)],
    async publish(_client, message) {
      message.payload.fill(0);
      message.topic = 'other';
      throw new Error('async');
    },
  };
  const talk = await open({ handlers: [faultyObserver] }).connects(5);
  await talk.device.sends(QOS1);
  talk.broker.gets(QOS1);
  talk.isOpen();
  assert.deepEqual(
    talk.failures.map(({ hook, message }) => [hook, message]),
    [
      ['connect', 'sync'],
      ['publish', 'async'],
    ],
  );
});

conversation('every packet is reported with its outcome', async (open) => {
  const events = [];
  const rename = {
    authPublish: (_client, message) => void (message.topic = message.topic.replace('r', 's')),
  };
  const talk = await open({
    handlers: [DENY_X, rename, { packet: (_client, event) => events.push(event) }],
  }).connects();
  await talk.device.sends("30 03 00 01 'r'  34 05 00 01 'x' 00 07  62 02 00 07");
  assert.deepEqual(
    events.map(({ direction, type, size, outcome, packetId }) => [direction, type, size, outcome, packetId]),
    [
      ['uplink', 'connect', 15, 'forwarded', undefined],
      ['downlink', 'connack', 4, 'forwarded', undefined],
      ['uplink', 'publish', 5, 'rewritten', undefined],
      ['uplink', 'publish', 7, 'denied', 7],
      ['downlink', 'pubrec', 4, 'generated', 7],
      ['uplink', 'pubrel', 4, 'absorbed', 7],
      ['downlink', 'pubcomp', 4, 'generated', 7],
    ],
  );
  assert.deepEqual([events[2].before.topic, events[2].after.topic], ['r', 's']);
  assert.deepEqual([events[3].handler, events[3].reason], ['deny-x', 'not authorized']);
});

conversation('observers never see a password or authentication data', async (open) => {
  const seen = [];
  const packet = (_client, event) =>
    seen.push(event.bytes, event.bytesAfter, inspect([event, event.packet], { depth: 9, showHidden: true }));
  const talk = open({ handlers: [{ authConnect: set({ password: Buffer.from('SECRET2') }), packet }] });
  await talk.device.sends(
    "10 28 00 04 'MQTT' 05 42 00 3c 12 16 00 06 'SECRET' 16 00 06 'SECRET' 00 01 'd' 00 06 'SECRET'",
  );
  await talk.broker.sends("f0 0b 18 09 16 00 06 'SECRET'  20 0c 00 00 09 16 00 06 'SECRET'");
  await talk.device.sends("f0 0b 19 7f 16 00 06 'SECRET'");
  assert.equal(seen.length, 12);
  assert.deepEqual(
    seen[0],
    hex("10 23 00 04 'MQTT' 05 42 00 3c 0b 16 00 08 '********' 00 01 'd' 00 08 '********'"),
  );
  assert.doesNotMatch(seen.join(), /SECRET|53 45 43/);
});

conversation("a gate's error message is withheld if it contains the password", async (open) => {
  const talk = open({ handlers: [{ authConnect: (_client, { password }) => JSON.parse(password) }] });
  await talk.device.sends("10 18 00 04 'MQTT' 04 c2 00 3c 00 01 'd' 00 01 'u' 00 06 'SECRET'");
  talk.closed('hook-failed', /withheld/);
  assert.match(talk.failures[0].stack, /^SyntaxError.*JSON.parse/s);
  assert.doesNotMatch(JSON.stringify([talk.closes, talk.failures]), /SECRET/);
});

test('a handler with a misspelled hook, or with no hook, is refused', () => {
  const gate = () => false;
  for (const typo of ['AuthPublish', 'authPublsh', 'auth_publish', 'authorizePublish', 'onAuthPublish']) {
    assert.throws(() => checkHandler({ connect: gate, [typo]: gate }, 'h'), /did you mean authPublish\?/);
  }
  class Typo {
    authConect() {}
  }
  assert.throws(() => checkHandler(new Typo(), 'h'), /did you mean authConnect\?/);
  assert.throws(() => checkHandler({ helper: gate }, 'h'), /has no hook/);
  assert.throws(
    () => checkHandler({ connect: gate, authConnect: undefined }, 'h'),
    /authConnect is not a function/,
  );
  checkHandler({ authConnect: gate, authenticate: gate, lookUp: gate, packets: 0 }, 'h');
});

conversation(
  'an error message is kept if a short password occurs only inside a longer word',
  async (open) => {
    const talk = open({ handlers: [{ authConnect: () => assert.fail('the lookup timed out') }] });
    await talk.device.sends("10 13 00 04 'MQTT' 04 c2 00 3c 00 01 'd' 00 01 'u' 00 01 'p'");
    talk.closed('hook-failed', /the lookup timed out/);
  },
);
