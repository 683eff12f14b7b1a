// The table of a session's subscriptions, through the checks that use it.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { FilterIndex } from '../../dist/lib/policy/subscriptions/filter-index.js';
import { LIMITS } from '../../dist/lib/policy/subscriptions/table.js';
import { isValidFilter, rules, webhookAcl } from '../../dist/lib/index.js';
import { matchesName } from '../../dist/lib/names/filters.js';
import { decodePacket } from '../../dist/lib/wire/codec.js';
import { settle } from '../relay/conversation.js';
import { startMosquitto } from '../support/brokers.js';
import { splitPackets } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { memoryInUse } from '../support/memory.js';
import { needs } from '../support/programs.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { until } from './asking.js';
import { accepted, encoded } from './scripted.js';

const mosquitto = needs('mosquitto');
const allowing =
  (isAllowed) =>
  ({ topic }) => ({ result: isAllowed(topic) ? 'allow' : 'deny' });
const rulesText = (...list) => JSON.stringify({ rules: list });
const topicsOf = ({ messages }) => messages.map(({ topic }) => topic);
const received = (client, wanted) => client.messages.first(({ topic }) => topic === wanted);

async function publishAll(client, ...topics) {
  for (const topic of topics) await client.publishAsync(topic, '', { qos: 1 });
}

test('the index finds exactly the filters that match', () => {
  const names = (...levels) =>
    fc.array(fc.constantFrom(...levels), { minLength: 1, maxLength: 10 }).map((list) => list.join('/'));
  const filters = fc.array(names('a', 'a', 'a', '', '$b', '+', '+', '#').filter(isValidFilter), {
    maxLength: 40,
    size: 'max',
  });
  const topics = fc.array(names('a', 'a', 'a', 'a', '', '$b', 'aa', '+', '#'), {
    minLength: 20,
    maxLength: 20,
  });
  let matched = 0;
  const property = fc.property(filters, topics, fc.nat(10), (list, asked, deleted) => {
    const index = new FilterIndex();
    const items = list.map((filter) => ({ filter }));
    for (const item of items) index.add(item);
    for (const item of items.splice(0, deleted)) index.delete(item);
    for (const topic of asked) {
      const found = new Set();
      index.find(topic, (item) => void found.add(item));
      assert.deepEqual(found, new Set(items.filter(({ filter }) => matchesName(filter, topic))), topic);
      matched += found.size;
    }
  });
  fc.assert(property, { seed: 1883, numRuns: 300 });
  assert.ok(matched > 1000);
});

test('a filter that the ACL file granted in part is served by the webhook', mosquitto, async (t) => {
  const broker = await startMosquitto(t);
  const hook = await startWebhook(
    t,
    allowing((topic) => topic === 'cmd/+'),
  );
  const ACL_FILE = tempFile(t, 'acl', 'topic read cmd/all');
  const proxy = await startHere(t, { TARGET: broker.url, ACL_FILE, ACL_URL: hook.url });
  const device = await connectClient(t, proxy.url);
  await device.subscribeAsync('cmd/+', { qos: 1 });
  await publishAll(await connectClient(t, broker.url), 'cmd/open', 'cmd/all');
  await received(device, 'cmd/all');
  assert.deepEqual(topicsOf(device), ['cmd/open', 'cmd/all']);
});

test('the jobs that a broker had queued before an UNSUBSCRIBE still arrive', mosquitto, async (t) => {
  const broker = await startMosquitto(t, 'max_inflight_messages 1');
  const hook = await startWebhook(
    t,
    allowing((topic) => ['jobs/+', 'end'].includes(topic)),
  );
  const proxy = await startHere(t, { TARGET: broker.url, ACL_URL: hook.url });
  const sender = await connectClient(t, broker.url);
  const worker = await connectClient(t, proxy.url, { protocolVersion: 4 });
  await worker.subscribeAsync(['$share/g/jobs/+', 'end'], { qos: 1 });
  // The first job is not acknowledged until the UNSUBSCRIBE is on its way, so the broker queues the others.
  const held = new Promise(
    (resolve) => (worker.handleMessage = (_packet, acknowledge) => resolve(acknowledge)),
  );
  await publishAll(sender, 'jobs/1', 'jobs/2', 'jobs/3');
  const acknowledge = await held;
  worker.handleMessage = (_packet, done) => done();
  const unsubscribed = worker.unsubscribeAsync('$share/g/jobs/+');
  acknowledge();
  await unsubscribed;
  await publishAll(sender, 'jobs/4', 'end');
  await received(worker, 'end');
  assert.deepEqual(topicsOf(worker), ['jobs/1', 'jobs/2', 'jobs/3', 'end']);
});

test('the table follows what the broker refuses', async (t) => {
  const hook = await startWebhook(
    t,
    allowing((topic) => topic.includes('+')),
  );
  const client = await accepted(t, [webhookAcl({ url: hook.url, cacheTtl: 0 })]);
  await client.subscribe(['kept/+', 'refused/+'], [0, 0x87]);
  await client.unsubscribe(['kept/+'], [0x87]);
  hook.questions.length = 0;
  assert.deepEqual(
    [await client.isDelivered('kept/1'), await client.isDelivered('refused/1')],
    [true, false],
  );
  assert.deepEqual(
    hook.questions.map(({ topic }) => topic),
    ['refused/1'],
  );
});

test('a shared subscription is served under the other names that the webhook approved for it', async (t) => {
  const hook = await startWebhook(
    t,
    allowing((topic) => topic.includes('+')),
  );
  const twoWay = { client: 'dev', topic: 'legacy/#rest', rename: 'home/${rest}', twoWay: true };
  const renaming = rules({ path: tempFile(t, 'rules.yaml', rulesText(twoWay)), ...until(t) });
  const client = await accepted(t, [webhookAcl(hook), renaming]);
  assert.deepEqual(await client.subscribe(['$share/g/home/+/x']), [0]);
  assert.equal(await client.isDelivered('home/a/x'), true);
});

test('behind an ACL that shares the table, an UNSUBSCRIBE still gets the name that its SUBSCRIBE got', async (t) => {
  const hook = await startWebhook(
    t,
    allowing(() => true),
  );
  const path = tempFile(
    t,
    'rules.yaml',
    rulesText({ on: 'subscribe', topic: 'a', when: 'qos > 0', rename: 'b' }),
  );
  const client = await accepted(t, [webhookAcl(hook), rules({ path, ...until(t) })]);
  await client.subscribe(['a']);
  await client.talk.device.sends(encoded({ cmd: 'unsubscribe', unsubscriptions: ['a'] }));
  assert.deepEqual(unsubscribedAt(client.talk), ['a']);
});

test('a subscription beyond the limit is refused, and ending one makes room', async (t) => {
  const client = await accepted(t, [rules({ path: tempFile(t, 'rules.yaml', rulesText()), ...until(t) })]);
  for (let first = 0; first < LIMITS.subscriptions; first += 5000) {
    const codes = await client.subscribe(Array.from({ length: 5000 }, (_, n) => `a/${first + n}/+`));
    assert.deepEqual(new Set(codes), new Set([0]));
  }
  assert.deepEqual(await client.subscribe(['one/more', 'a/0/+']), [0x97, 0]);
  await client.unsubscribe(['a/1/+']);
  assert.deepEqual(await client.subscribe(['one/more', 'two/more']), [0, 0x97]);
});

test('deep filters take no more memory than the table says', async (t) => {
  const hook = await startWebhook(
    t,
    allowing((topic) => topic.includes('+')),
  );
  const client = await accepted(t, [webhookAcl({ url: hook.url, cacheTtl: 0 })]);
  await client.subscribe(['warm/+']);
  const before = memoryInUse();
  await client.subscribe(Array.from({ length: 255 }, (_, n) => `${n}${'/+'.repeat(1000)}`));
  assert.equal(await client.isDelivered(`254${'/a'.repeat(1000)}`), true);
  hook.questions.length = 0;
  assert.ok(client.talk.relay.retainedBytes < 4e6);
  assert.ok(memoryInUse() - before < client.talk.relay.retainedBytes + 2e6);
});

for (const [what, rule, filter] of [
  ['by its topic', { topic: 'secret/#' }, 'secret/#'],
  ['by a condition', { when: 'topic == "+/a"' }, '+/a'],
]) {
  for (const isOnline of [true, false]) {
    const title = `a subscription that a reload denies ${what} brings nothing more to a session that was ${isOnline ? 'on' : 'off'}line`;
    test(title, mosquitto, async (t) => {
      const broker = await startMosquitto(t);
      const sender = await connectClient(t, broker.url);
      const RULES_FILE = tempFile(t, 'rules.yaml', rulesText());
      const proxy = await startHere(t, { TARGET: broker.url, RULES_FILE });
      const session = { clientId: 'ann', clean: false };
      const first = await connectClient(t, proxy.url, session);
      await first.subscribeAsync([filter, 'end'], { qos: 1 });
      if (!isOnline) await first.endAsync();
      writeFileSync(RULES_FILE, rulesText({ on: 'subscribe', ...rule, deny: 'no' }));
      await proxy.logged({ msg: 'reloaded' });
      await proxy.logged({ msg: 'closed', clientId: 'ann' });

      // The second visit goes straight to the broker, which must have dropped the subscription by then.
      for (const { url } of [proxy, broker]) {
        await publishAll(sender, 'secret/a', 'end');
        const resumed = await connectClient(t, url, session);
        await received(resumed, 'end');
        await resumed.subscribeAsync('end', { qos: 1 });
        await resumed.endAsync();
        assert.deepEqual(topicsOf(resumed), ['end']);
      }
      await proxy.logged({ msg: 'denied', action: 'subscribe', topic: filter });
    });
  }
}

test(
  "a denied subscription's backlog is withheld, though an ACL revoked a wider one",
  mosquitto,
  async (t) => {
    const broker = await startMosquitto(t);
    const sender = await connectClient(t, broker.url);
    const ACL_FILE = tempFile(t, 'acl', 'pattern #');
    const RULES_FILE = tempFile(t, 'rules.yaml', rulesText());
    const proxy = await startHere(t, { TARGET: broker.url, ACL_FILE, RULES_FILE });
    const session = { clientId: 'ann', clean: false };
    const first = await connectClient(t, proxy.url, session);
    await first.subscribeAsync(['$share/g/#', 'secret/a', 'end'], { qos: 1 });
    writeFileSync(ACL_FILE, 'pattern #\npattern deny other');
    await proxy.logged({ msg: 'closed', clientId: 'ann' });
    await publishAll(sender, 'secret/a', 'end');
    writeFileSync(RULES_FILE, rulesText({ on: 'subscribe', topic: 'secret/a', deny: 'no' }));
    await proxy.logged({ msg: 'reloaded' }, 2);
    const resumed = await connectClient(t, proxy.url, session);
    await received(resumed, 'end');
    assert.deepEqual(topicsOf(resumed), ['end']);
  },
);

test('a shared subscription that an ACL reload revokes leaves its group', mosquitto, async (t) => {
  const broker = await startMosquitto(t);
  const ACL_FILE = tempFile(t, 'acl', 'pattern #');
  const proxy = await startHere(t, { TARGET: broker.url, ACL_FILE, TOPIC_PREFIX: 't/' });
  const revoked = await connectClient(t, proxy.url, { clientId: 'revoked', clean: false });
  const other = await connectClient(t, broker.url);
  await revoked.subscribeAsync('$share/g/jobs/+', { qos: 1 });
  await other.subscribeAsync(['$share/g/t/jobs/+', 'end'], { qos: 1 });
  writeFileSync(ACL_FILE, 'pattern #\npattern deny jobs/secret');
  await broker.until(() => broker.stderr.includes('Client revoked disconnected'));
  await publishAll(other, ...Array(4).fill('t/jobs/secret'), 'end');
  await received(other, 'end');
  assert.equal(other.messages.length, 5);
});

test(
  'after a restart, a resumed session loses nothing, and is rid of what it is refused',
  mosquitto,
  async (t) => {
    const broker = await startMosquitto(t);
    const sender = await connectClient(t, broker.url);
    const session = { clientId: 'ann', clean: false };
    const filters = ['secret/#', '$share/g/jobs/+', 'home/#'];
    const common = { TARGET: broker.url, TOPIC_PREFIX: 't/' };
    const before = await connectClient(t, (await startHere(t, common)).url, session);
    await before.subscribeAsync(filters, { qos: 1 });
    await before.endAsync();
    await publishAll(sender, 't/home/camera/queued');

    const restarted = await startHere(t, {
      ...common,
      ACL_FILE: tempFile(t, 'acl', 'pattern #\npattern deny jobs/secret'),
      RULES_FILE: tempFile(
        t,
        'rules.yaml',
        rulesText({ on: 'subscribe', topic: ['secret/#', 'home/camera/#'], deny: 'no' }),
      ),
    });
    const after = await connectClient(t, restarted.url, session);
    await assert.rejects(after.subscribeAsync(filters.slice(0, 2), { qos: 1 }));
    await after.subscribeAsync('end');
    await publishAll(sender, 't/secret/a', 't/jobs/open', 't/end');
    await received(after, 'end');
    assert.deepEqual(topicsOf(after), ['home/camera/queued', 'end']);
  },
);

const PERSISTENT = { clean: false, properties: { sessionExpiryInterval: 60 } };
const unsubscribedAt = ({ broker }) =>
  splitPackets(broker.take()).packets.flatMap(({ bytes }) => decodePacket(bytes, 5).unsubscriptions ?? []);

function reloadableRules(t) {
  const path = tempFile(t, 'rules.yaml', rulesText());
  const handler = rules({ path, ...until(t) });
  const change = (...list) => {
    writeFileSync(path, rulesText(...list));
    handler.reload();
    return settle();
  };
  return { handler, change };
}

test('a revocation is repeated at each resume until the broker confirms it', async (t) => {
  const { handler, change } = reloadableRules(t);
  const ended = [];
  const handlers = [handler, { unsubscribe: (_client, topics) => ended.push(...topics) }];
  await (await accepted(t, handlers, PERSISTENT)).subscribe(['secret/#']);
  await change({ on: 'subscribe', topic: 'secret/#', deny: 'no' });

  const { talk } = await accepted(t, handlers, { ...PERSISTENT, sessionPresent: true });
  assert.deepEqual(unsubscribedAt(talk), ['secret/#']);
  await talk.broker.sends(encoded({ cmd: 'unsuback', messageId: 65_535, granted: [0] }));
  talk.device.getsNothing();
  assert.deepEqual(ended, ['secret/#']);
  assert.deepEqual(
    unsubscribedAt((await accepted(t, handlers, { ...PERSISTENT, sessionPresent: true })).talk),
    [],
  );
});

test('a subscription that a reload renamed is revoked under both of its names', async (t) => {
  const { handler, change } = reloadableRules(t);
  await (await accepted(t, [handler], PERSISTENT)).subscribe(['old/a']);
  await change({ on: 'subscribe', topic: 'old/a', rename: 'new/a' });
  const resumed = await accepted(t, [handler], { ...PERSISTENT, sessionPresent: true });
  await resumed.subscribe(['old/a']);
  await change({ on: 'subscribe', topic: 'old/#', deny: 'no' });
  assert.deepEqual(unsubscribedAt(resumed.talk), ['old/a', 'new/a']);
});

test('sessions that end with their connection push no persistent one out of the memory', async (t) => {
  const { handler, change } = reloadableRules(t);
  const persistent = await accepted(t, [handler], PERSISTENT);
  await persistent.subscribe(['secret/#']);
  await persistent.talk.device.breaks();
  for (let number = 0; number < 8; number++) {
    const other = await accepted(t, [handler], { clientId: `other-${number}` });
    await other.subscribe(Array.from({ length: 30 }, (_, n) => `${n}/${'a'.repeat(60_000)}`));
    await other.talk.device.breaks();
  }
  await change({ on: 'subscribe', topic: 'secret/#', deny: 'no' });
  const resumed = await accepted(t, [handler], { ...PERSISTENT, sessionPresent: true });
  assert.deepEqual(unsubscribedAt(resumed.talk), ['secret/#']);
});
