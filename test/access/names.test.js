// Which name each check judges. test/model draws these together, and test/brokers tries them on the real brokers.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { SignJWT } from 'jose';
import { generate } from 'mqtt-packet';
import {
  aclFile,
  auditOnly,
  jwtLogin,
  passwordFile,
  rules,
  topicPrefix,
  webhookAcl,
} from '../../dist/lib/index.js';
import { decodePacket } from '../../dist/lib/wire/codec.js';
import { Conversation, READER, settle } from '../relay/conversation.js';
import { splitPackets } from '../support/bytes.js';
import { tempFile } from '../support/files.js';
import { memoryInUse } from '../support/memory.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { startWebhook } from '../support/webhook.js';
import { aclOf, asking, fakeClient, until } from './asking.js';

const ACL = 'pattern #\npattern deny home/safe/#\n';
const TWO_WAY = {
  client: 'old-*',
  topic: 'legacy/+room/#rest',
  rename: 'home/${room}/${rest}',
  twoWay: true,
};
const TOKEN = 'eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhbm4ifQ.c2lnbmF0dXJl';

function rulesOf(t, ...list) {
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const handler = rules({ path, ...until(t) });
  const change = (...next) => (
    writeFileSync(path, JSON.stringify({ rules: next })),
    handler.reload(),
    settle()
  );
  return Object.assign(handler, { change });
}

function warnings() {
  const lines = [];
  return Object.assign(lines, { logger: { warn: (fields) => lines.push(fields), info() {} } });
}

/** An MQTT 5 device. Each method resolves to the name that came out at the other end, or to undefined. */
async function device(t, handlers, { dialect, connack = {}, ...connect } = {}) {
  const talk = new Conversation({ handlers, targetDialect: dialect, outageReply: 'close' });
  t.after(() => talk.relay.destroy());
  const taken = (end) => splitPackets(end.take()).packets.map(({ bytes }) => decodePacket(bytes, 5));
  const send = async (from, to, packet) => {
    to.take();
    await from.sends(generate({ messageId: 1, ...packet }, { protocolVersion: 5 }));
    return taken(to)[0];
  };
  await talk.device.sends(generate({ cmd: 'connect', protocolVersion: 5, clientId: 'old-1', ...connect }));
  await poll(() => talk.isDialled || talk.closes.length > 0);
  const [{ will } = {}] = taken(talk.broker);
  const welcome =
    talk.isDialled && (await send(talk.broker, talk.device, { cmd: 'connack', reasonCode: 0, ...connack }));
  const up = (packet) => send(talk.device, talk.broker, packet);
  return {
    talk,
    will,
    welcome,
    up,
    publish: async (topic, payload = '') => (await up({ cmd: 'publish', topic, payload }))?.topic,
    deliver: async (topic) =>
      (await send(talk.broker, talk.device, { cmd: 'publish', topic, payload: '' }))?.topic,
    subscribe: async (topic, qos = 0) =>
      (await up({ cmd: 'subscribe', subscriptions: [{ topic, qos }] }))?.subscriptions[0].topic,
    unsubscribe: async (topic) =>
      (await up({ cmd: 'unsubscribe', unsubscriptions: [topic] }))?.unsubscriptions[0],
  };
}

/** Each row is what the device does, with what name, and the name that comes out. */
async function expect(one, rows) {
  for (const [action, name, result] of rows)
    assert.equal(await one[action](name), result, `${action} ${name}`);
}

test("a deny holds for the broker's name, and a grant is needed only for the device's", async (t) => {
  const one = await device(t, [aclOf(t, 'pattern legacy/#\npattern deny home/safe/#'), rulesOf(t, TWO_WAY)], {
    will: { topic: 'legacy/safe/open', payload: '' },
  });
  assert.equal(one.will, undefined);
  await expect(one, [
    ['publish', 'legacy/hall/x', 'home/hall/x'],
    ['publish', 'legacy/safe/open', undefined],
    ['subscribe', 'legacy/+/code', 'home/+/code'],
    ['subscribe', 'legacy/safe/code', undefined],
    ['subscribe', '$share/g/legacy/+/code', undefined],
    ['subscribe', '$share/g/legacy/hall/#', '$share/g/home/hall/#'],
    ['subscribe', '$share/g/legacy/hall', '$share/g/home/hall'],
    ['deliver', 'home/hall/code', 'legacy/hall/code'],
    ['deliver', 'home/safe/code', undefined],
  ]);
  assert.equal(one.talk.denials[1].reason, 'acl.conf:2, as home/safe/open');
});

test("a client's own deny holds for both names, and a webhook is asked only about the device's", async (t) => {
  const acl = [
    { permission: 'deny', action: 'all', topic: 'home/safe/#' },
    { permission: 'allow', action: 'all', topic: 'legacy/#' },
  ];
  const secret = 'a secret';
  const tokenWith = (claims) =>
    new SignJWT({ sub: 'ann', ...claims }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret));
  const loggedIn = async (own) =>
    device(t, [jwtLogin({ secret }), rulesOf(t, TWO_WAY)], {
      username: '',
      password: await tokenWith({ acl: own }),
    });
  await expect(await loggedIn(acl), [
    ['deliver', 'home/safe/x', undefined],
    ['publish', 'legacy/safe/x', undefined],
    ['publish', 'legacy/a/x', 'home/a/x'],
  ]);
  await expect(await loggedIn({ all: ['legacy/#'] }), [['publish', 'legacy/a/x', 'home/a/x']]);

  const hook = await startWebhook(t, ({ topic }) => ({
    result: topic.startsWith('legacy/') ? 'allow' : 'deny',
  }));
  const asked = await device(t, [webhookAcl({ url: hook.url }), rulesOf(t, TWO_WAY)]);
  await asked.publish('legacy/a/x');
  await poll(() => asked.talk.broker.writes.length > 0);
  assert.deepEqual(
    hook.questions.map(({ topic }) => topic),
    ['legacy/a/x'],
  );
});

const READINGS = {
  standard: [
    ['publish', 'home/safe.open', 'home/safe.open'],
    ['publish', '$MQTT/msgs/home/safe/open', undefined],
  ],
  rabbitmq: [
    ['publish', 'home/safe.open', undefined],
    ['publish', 'home.free.*', 'home.free.*'],
    ['subscribe', 'home.safe.#', undefined],
    ['subscribe', 'home/#/code', undefined],
    ['subscribe', 'home.*.code', 'home.*.code'],
    ['deliver', 'home/safe/5+3', undefined],
  ],
  activemq: [
    ['publish', 'x,home/safe/open', undefined],
    ['publish', 'home/safe?x=1', undefined],
    ['publish', '\thome/safe ', undefined],
    ['publish', '?home', undefined],
    ['publish', 'home/free?x=1', 'home/free?x=1'],
    ['subscribe', 'x,queue:..jobs', undefined],
    ['subscribe', '$share/x,home.safe,/y', undefined],
  ],
  emqx: [
    ['publish', '$delayed/1/home/safe/open', undefined],
    ['publish', '$delayed/1/$delayed/1/home/safe/open', undefined],
    ['publish', '$delayed/9/home/free', undefined],
    ['publish', '$delayed/1/home/free', '$delayed/1/home/free'],
    ['publish', '$stream/s/home/safe/open', undefined],
    ['subscribe', '$exclusive/home/safe/code', undefined],
    ['subscribe', '$exclusive/home/#', '$exclusive/home/#'],
    ['subscribe', '$oshare/g/home/#', undefined],
    ['subscribe', '$oshare/g/home/free/#', '$oshare/g/home/free/#'],
  ],
};

for (const [dialect, rows] of Object.entries(READINGS)) {
  test(`ACLs and rules read names as ${dialect} does, and without them names pass unchanged`, async (t) => {
    const wrappers = ['delayed', 'exclusive', 'oshare', 'stream', 'MQTT'].map(
      (name) => `pattern $${name}/#\n`,
    );
    const acl = aclOf(t, `${ACL}${wrappers.join('')}pattern deny $delayed/9/#`);
    const denies = rulesOf(t, {
      on: ['publish', 'deliver', 'subscribe'],
      topic: ['home/safe/#', '$delayed/9/#'],
      deny: 'no',
    });
    for (const check of [acl, denies]) await expect(await device(t, [check], { dialect }), rows);
    const asSent = rows.map(([action, name]) => [action, name, name]);
    await expect(await device(t, [READER], { dialect }), asSent);
    const log = warnings();
    await expect(await device(t, [auditOnly(acl, log), auditOnly(denies, log)], { dialect }), asSent);
    assert.ok(log.length >= 2 * rows.filter((row) => row[2] === undefined).length);
  });
}

test('a dialect lets through nothing that a deny stops without one', async (t) => {
  const secret = 'a secret';
  const acl = [
    { permission: 'deny', action: 'all', topic: 'devices/+/cmd' },
    { permission: 'allow', action: 'all', topic: '#' },
  ];
  const password = await new SignJWT({ sub: 'ann', acl })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from(secret));
  const checks = [
    aclOf(t, 'pattern #\npattern deny devices/+/cmd'),
    jwtLogin({ secret }),
    rulesOf(t, { on: ['publish', 'subscribe', 'deliver'], topic: 'devices/+/cmd', deny: 'no' }),
  ];
  for (const [dialect, name] of [
    ['rabbitmq', 'devices/10.0.0.7/cmd'],
    ['activemq', 'devices/what?/cmd'],
  ]) {
    const other = name.replace('cmd', 'state');
    const rows = ['publish', 'subscribe', 'deliver'].flatMap((action) => [
      [action, name, undefined],
      [action, other, other],
    ]);
    for (const check of checks)
      await expect(await device(t, [check], { dialect, username: '', password }), rows);

    const hook = await startWebhook(t, ({ topic }) => ({ result: topic === name ? 'deny' : 'allow' }));
    const ask = asking(webhookAcl(hook), { ...fakeClient('ann'), dialect });
    assert.deepEqual(
      [await ask.publish(name), await ask.subscribe(name), await ask.publish(other)],
      ['the ACL webhook answered deny', 'the ACL webhook answered deny', true],
    );
  }
  const renaming = rulesOf(t, { topic: 'old/+id', rename: 'devices/10.0.0.${id}/cmd' });
  await expect(await device(t, [checks[0], renaming], { dialect: 'rabbitmq' }), [
    ['publish', 'old/7', undefined],
  ]);
});

test('a shared subscription with an empty group is checked by its filter', async (t) => {
  for (const check of [aclOf(t, ACL), rulesOf(t, { on: 'subscribe', topic: 'home/safe/#', deny: 'no' })])
    await expect(await device(t, [check]), [
      ['subscribe', '$share//home/safe/#', undefined],
      ['subscribe', '$share//home/free', '$share//home/free'],
    ]);
});

test('a subscription that a rule shares is a shared one for every check', async (t) => {
  const sharing = { on: 'subscribe', topic: 'home/#', rename: '$share/g/${topic}' };
  await expect(await device(t, [aclOf(t, ACL), rulesOf(t, sharing), topicPrefix({ template: 't/' })]), [
    ['subscribe', 'home/#', undefined],
    ['subscribe', 'home/jobs/+', '$share/g/t/home/jobs/+'],
    ['unsubscribe', 'home/jobs/+', '$share/g/t/home/jobs/+'],
  ]);
  for (const rule of [
    { on: 'deliver', topic: 'home/jobs/secret', deny: 'no' },
    { on: 'subscribe', topic: 'home/jobs/#', deny: 'no' },
  ])
    await expect(await device(t, [rulesOf(t, sharing, rule)]), [['subscribe', 'home/jobs/+', undefined]]);
});

test('a two-way rename applies to the Response Topic, in both directions', async (t) => {
  const one = await device(t, [rulesOf(t, TWO_WAY), topicPrefix({ template: 't/' })]);
  const request = (topic, responseTopic) => ({
    cmd: 'publish',
    topic,
    payload: '',
    properties: { responseTopic },
  });
  for (const [sent, forwarded] of [
    ['legacy/hall/reply', 't/home/hall/reply'],
    ['other/reply', 't/other/reply'],
  ]) {
    assert.equal((await one.up(request('ask', sent))).properties.responseTopic, forwarded);
    await one.talk.broker.sends(generate(request('t/ask', forwarded), { protocolVersion: 5 }));
    assert.equal(decodePacket(one.talk.device.take(), 5).properties.responseTopic, sent);
  }
  // This filter is wider than the rule's topic, so it keeps its name, and the Response Topic must too.
  await one.subscribe('legacy/#');
  assert.equal(
    (await one.up(request('ask', 'legacy/hall/reply'))).properties.responseTopic,
    't/legacy/hall/reply',
  );
});

test('a rename and a prefix go inside a wrapper', async (t) => {
  const one = await device(t, [rulesOf(t, TWO_WAY), topicPrefix({ template: 't/%c/' })], { dialect: 'emqx' });
  await expect(one, [
    ['publish', '$delayed/5/legacy/a/x', '$delayed/5/t/old-1/home/a/x'],
    ['subscribe', '$exclusive/legacy/a/x', '$exclusive/t/old-1/home/a/x'],
    ['unsubscribe', '$exclusive/legacy/a/x', '$exclusive/t/old-1/home/a/x'],
  ]);
});

test('prefixes, patterns and renames agree on which names are safe in a topic', async (t) => {
  const UNSAFE = {
    standard: ['a/b', '+', '$SYS', 'a\n', 'a\uFFFD', 'a\uD800', TOKEN],
    rabbitmq: ['john.doe', '*', 'a*'],
    activemq: ['a,b', 'a?', 'a ', ' a', 'ActiveMQ'],
  };
  const SAFE = {
    standard: ['john.doe', 'a,b?', 'zoë b'],
    rabbitmq: ['a,b'],
    activemq: ['john.doe', 'a b', '*'],
  };
  const checks = [
    topicPrefix({ template: '%u/' }),
    aclOf(t, 'pattern %u/#'),
    rulesOf(t, { rename: '${username}/x' }),
  ];
  for (const [dialect, unsafe] of Object.entries(UNSAFE)) {
    for (const name of [...unsafe, ...SAFE[dialect]]) {
      for (const check of checks) {
        const named = { authConnect: (client) => void (client.username = name) };
        const one = await device(t, [named, check], { dialect });
        const isUsed = one.welcome && (await one.publish(`${name.replace('+', 'x')}/x`)) !== undefined;
        assert.equal(isUsed, !unsafe.includes(name), `${name} in ${check.name}, on ${dialect}`);
      }
    }
  }
});

test('a delivered wildcard is plain text, with or without gates', async (t) => {
  for (const handlers of [[], [READER]])
    await expect(await device(t, handlers), [
      ['deliver', 't/5+3', 't/5+3'],
      ['deliver', 'a/#', 'a/#'],
    ]);
  const checks = [
    aclOf(t, 'pattern #\npattern deny a/+'),
    rulesOf(t, TWO_WAY, { on: 'deliver', topic: 'b/+', deny: 'no' }),
  ];
  await expect(await device(t, [...checks, topicPrefix({ template: 't/' })]), [
    ['deliver', 't/a/#', undefined],
    ['deliver', 't/a/#x', undefined],
    ['deliver', 't/b/#', undefined],
    ['deliver', 't/home/5+3/#', 'legacy/5+3/#'],
  ]);
});

test("a prefix is taken off the CONNACK's Response Information", async (t) => {
  const shown = async (responseInformation) => {
    const connack = { properties: { responseInformation, receiveMaximum: 7 } };
    const { properties } = (await device(t, [topicPrefix({ template: 't/%c/' })], { connack })).welcome;
    assert.equal(properties.receiveMaximum, 7);
    return properties.responseInformation;
  };
  assert.deepEqual(
    [await shown('t/old-1/reply/'), await shown('t/old-1'), await shown('t/old-12/reply')],
    ['reply/', undefined, 't/old-12/reply'],
  );
});

test('a rule that sets a user property masks a token that is sent as the user name', async (t) => {
  const one = await device(t, [rulesOf(t, { userProperties: { sender: 'client.username' } })], {
    username: TOKEN,
  });
  const { properties } = await one.up({ cmd: 'publish', topic: 'a', payload: '' });
  assert.equal(properties.userProperties.sender, '********');
});

test('a shared subscription is refused only if this member may miss a message', async (t) => {
  const on = 'deliver';
  for (const [list, isGranted] of [
    [[{ on, topic: 'jobs/big', deny: 'no' }], false],
    [[{ on, topic: 'jobs/+', schema: { type: 'object' } }], false],
    [[{ on, topic: 'jobs/#r', rename: 'home/safe/${r}' }], false],
    [
      [
        { on, topic: 'jobs/+n', rename: 'x/job-${n}' },
        { on, topic: 'x/job-1', deny: 'no' },
      ],
      false,
    ],
    [[{ on, topic: 'other/#', deny: 'no' }], true],
    [[{ on, client: 'another', deny: 'no' }], true],
    [[{ on, when: 'client.id == "another"', deny: 'no' }], true],
    [
      [
        { on, topic: 'jobs/#', last: true },
        { on, deny: 'no' },
      ],
      true,
    ],
    [
      [
        { on, topic: 'jobs/#r', rename: 'work/${r}' },
        { on, topic: 'jobs/#', deny: 'no' },
      ],
      true,
    ],
  ]) {
    const one = await device(t, [aclOf(t, ACL), rulesOf(t, ...list)]);
    assert.equal(Boolean(await one.subscribe('$share/g/jobs/#')), isGranted, JSON.stringify(list));
  }
});

test('an UNSUBSCRIBE ends what its SUBSCRIBE began, and nothing that another still needs', async (t) => {
  const handler = rulesOf(t, { on: 'subscribe', topic: 'a', when: 'qos > 0', rename: 'b' });
  const one = await device(t, [handler]);
  assert.deepEqual([await one.subscribe('a', 1), await one.unsubscribe('a')], ['b', 'b']);
  assert.deepEqual([await one.subscribe('a', 0), await one.unsubscribe('a')], ['a', 'a']);
  for (const filter of ['a', 'b']) await one.subscribe(filter, 1);
  assert.deepEqual([await one.unsubscribe('b'), await one.unsubscribe('a')], ['mproxy/no-subscription', 'b']);
  await one.subscribe('a', 0);
  const resumed = { clean: false, connack: { sessionPresent: true } };
  assert.equal(await (await device(t, [handler], resumed)).unsubscribe('a'), 'a');
  assert.equal(await (await device(t, [handler], { ...resumed, clientId: 'unseen' })).unsubscribe('a'), 'b');
});

test('a reload of the rules closes only those whose will, subscription or connection it concerns', async (t) => {
  for (const [rule, reason] of [
    [{ topic: 'will', deny: 'no' }, /will is no longer allowed/],
    [{ topic: 'will', rename: 'other' }, /will has another name/],
    [TWO_WAY, /subscription to legacy\/\+\/cmd has another name/],
    [{ on: 'subscribe', topic: 'legacy/#', deny: 'no' }, /subscription .* no longer allowed/],
    [{ on: 'connect', client: 'old-*', deny: 'no' }, /may no longer connect/],
    [{ topic: 'other', deny: 'no' }, undefined],
    [{ ...TWO_WAY, client: 'new-*' }, undefined],
  ]) {
    for (const isAudited of [false, true]) {
      const [handler, log] = [rulesOf(t), warnings()];
      const { talk, subscribe } = await device(t, [isAudited ? auditOnly(handler, log) : handler], {
        will: { topic: 'will', payload: '' },
      });
      await subscribe('legacy/+/cmd');
      await handler.change(rule);
      if (!reason || (isAudited && rule.deny)) talk.isOpen();
      else talk.closed('closed-by-handler', reason);
      if (reason && isAudited && rule.deny) assert.match(log[0].reason, reason);
      else if (reason && rule.on !== 'connect') talk.broker.gets('e0 00');
    }
  }
});

test('under an audit, a rule that fails is passed over, and the rest still act', async (t) => {
  const log = warnings();
  const failing = [{ when: 'payload.a', retain: true }, { payload: 'payload.a' }, { deny: 'no', last: true }];
  failing.push({ payload: 'payload.a', last: true }, { schema: { type: 'array' }, last: true });
  const one = await device(t, [auditOnly(rulesOf(t, ...failing, { rename: 'b' }), log)]);
  assert.equal(await one.publish('a', '{}'), 'b');
  assert.equal(log.length, 5);
});

test('an audit of one check leaves the others enforced', async (t) => {
  const path = tempFile(t, 'passwords', passwordsOf('ann'));
  const login = passwordFile({ path, ...until(t) });
  const acl = aclFile({ path: tempFile(t, 'acl', ''), ...until(t) });
  const { talk } = await device(t, [login, auditOnly(acl, warnings())], as('ann'));
  writeFileSync(path, '');
  login.reload();
  await settle();
  talk.closed('closed-by-handler', /login no longer holds/);
});

test('many rules refuse no shared subscription, but the work that one client can cause is limited', async (t) => {
  // The allowance is renewed each second.
  const now = performance.now();
  performance.now = () => now;
  t.after(() => delete performance.now);
  const list = Array.from({ length: 500 }, (_, n) => ({ on: 'deliver', topic: `d/${n}/#`, retain: false }));
  const handler = rulesOf(t, ...list);
  assert.equal(await (await device(t, [handler])).subscribe('$share/g/#'), '$share/g/#');
  assert.equal(await (await device(t, [handler])).subscribe(`$share/g/${'/'.repeat(60_000)}`), undefined);
  const subscriptions = Array.from({ length: 10_000 }, (_, n) => ({ topic: `$share/g/+/+/${n}`, qos: 0 }));
  const sent = await (await device(t, [handler])).up({ cmd: 'subscribe', subscriptions });
  assert.ok(sent.subscriptions.length > 256 && sent.subscriptions.length < subscriptions.length);
});

test('a short name that is cut from a long one does not keep that in memory', async (t) => {
  const long = '1'.repeat(60_000);
  for (const [dialect, nameOf] of [
    ['activemq', (n) => `a-name-of-some-length-${n}?${long}`],
    ['emqx', (n) => `$delayed/${long}/a-name-of-some-length-${n}`],
    ['standard', (n) => `up/${long}/a-name-of-some-length-${n}`],
  ]) {
    const handler = rulesOf(t, { topic: 'up/+/+name', rename: '${name}' });
    const { authPublish } = handler;
    const client = { id: 'a', protocolVersion: 4, transport: 'tcp', dialect, state: {} };
    const before = memoryInUse();
    for (let n = 0; n < 500; n++)
      authPublish(client, { topic: nameOf(n), payload: Buffer.of(), properties: {} });
    assert.ok(memoryInUse() - before < 10e6, dialect);
  }
  const { subscribe, talk } = await device(t, [rulesOf(t, { on: 'subscribe', topic: 'a/#', deny: 'no' })]);
  const before = memoryInUse();
  for (let n = 0; n < 300; n++) await subscribe(`$share/${long}/a-name-of-some-length-${n}`);
  talk.denials.length = 0;
  assert.ok(memoryInUse() - before < 10e6, 'a share group');
});

test('a reload closes a client with many subscriptions only if it concerns one of them', async (t) => {
  const handler = rulesOf(t);
  const { talk, up, subscribe } = await device(t, [handler]);
  const subscriptions = Array.from({ length: 3000 }, (_, n) => ({ topic: `a/${n}`, qos: 0 }));
  await up({ cmd: 'subscribe', subscriptions });
  await subscribe('legacy/a/cmd');
  await handler.change({ on: 'deliver', deny: 'no' });
  talk.isOpen();
  await handler.change(TWO_WAY);
  talk.closed('closed-by-handler', /legacy\/a\/cmd has another name/);
});

test('under an audit, a new deny does not hide a new rename', async (t) => {
  const handler = rulesOf(t);
  const { talk, subscribe } = await device(t, [auditOnly(handler, warnings())]);
  await subscribe('$share/g/legacy/a/cmd');
  await handler.change(TWO_WAY, { on: 'deliver', deny: 'no' });
  talk.closed('closed-by-handler', /has another name now/);
});

test("a session is new if the CONNACK says so, unless it is ActiveMQ's", async (t) => {
  const handler = rulesOf(t, TWO_WAY);
  await (await device(t, [handler])).subscribe('legacy/a/cmd');
  const later = await device(t, [handler], { clean: false });
  await later.subscribe('home/a/cmd');
  assert.equal(await later.unsubscribe('home/a/cmd'), 'home/a/cmd');

  for (const [dialect, name] of [
    ['standard', undefined],
    ['activemq', '$own/x'],
  ]) {
    const tenant = await device(t, [topicPrefix({ template: 't/' })], { dialect, clean: false });
    await tenant.subscribe('+/cmd');
    assert.equal(await tenant.deliver('t/$own/x'), name);
  }
});

test('a reload of the ACL checks a renamed shared subscription only while it lasts', async (t) => {
  for (const hasEnded of [false, true]) {
    const path = tempFile(t, 'acl', 'pattern #');
    const acl = aclFile({ path, ...until(t) });
    const { talk, subscribe, unsubscribe } = await device(t, [acl, rulesOf(t, TWO_WAY)]);
    await subscribe('$share/g/legacy/+/cmd');
    if (hasEnded) await unsubscribe('$share/g/legacy/+/cmd');
    writeFileSync(path, ACL);
    acl.reload();
    await settle();
    if (hasEnded) talk.isOpen();
    else talk.closed('closed-by-handler', /shared subscription to legacy\/\+\/cmd is no longer allowed/);
  }
});
