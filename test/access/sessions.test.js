// The ACL webhook and subscriptions that are older than the connection.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { webhookAcl } from '../../dist/lib/index.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { needs } from '../support/programs.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { asking, fakeClient } from './asking.js';

const allowing =
  (...filters) =>
  ({ topic }) => ({ result: filters.includes(topic) ? 'allow' : 'deny' });

test(
  "a resumed session's queued messages arrive, or the log says that they may not have",
  needs('mosquitto'),
  async (t) => {
    const broker = await startMosquitto(t);
    const hook = await startWebhook(t, allowing('cmd/ann/#', 'state/+/ann'));
    const settings = { TARGET: broker.url, ACL_URL: hook.url };
    const sender = await connectClient(t, broker.url);
    const session = { clientId: 'ann', clean: false };
    const resumed = async ({ url }) => {
      for (const topic of ['state/1/ann', 'cmd/ann/door/open'])
        await sender.publishAsync(topic, '', { qos: 1 });
      const ann = await connectClient(t, url, session);
      await ann.messages.first(({ topic }) => topic.startsWith('cmd'));
      await ann.endAsync();
      return ann.messages.map(({ topic }) => topic);
    };
    const first = await startHere(t, settings);
    const ann = await connectClient(t, first.url, session);
    await ann.subscribeAsync(['cmd/ann/#', 'state/+/ann'], { qos: 1 });
    await ann.endAsync();
    assert.deepEqual(await resumed(first), ['state/1/ann', 'cmd/ann/door/open']);

    const restarted = await startHere(t, settings);
    assert.deepEqual(await resumed(restarted), ['cmd/ann/door/open']);
    await restarted.logged({ level: 'warn', msg: 'delivery may be lost', topic: 'state/1/ann' });
  },
);

test("an earlier connection's filter is asked about again, and serves only its own user", async (t) => {
  const hook = await startWebhook(t, allowing('a/+'));
  const acl = webhookAcl({ url: hook.url, cacheTtl: 0 });
  const resuming = (user) => asking(acl, { ...fakeClient(user), sessionPresent: true });
  await asking(acl, fakeClient('ann')).subscribe('a/+');
  assert.equal(await resuming('ann').deliver('a/1'), true);
  assert.notEqual(await resuming('bob').deliver('a/1'), true);
  hook.answer = allowing();
  assert.equal(await resuming('ann').deliver('a/1'), 'the ACL webhook answered deny');
});

test('unsubscribing from a filter keeps the shared subscription to the same filter, and hundreds of filters are all known', async (t) => {
  const hook = await startWebhook(t, ({ topic }) => ({ result: /[+#]/.test(topic) ? 'allow' : 'deny' }));
  const ask = asking(webhookAcl(hook), fakeClient());
  await ask.subscribe('a/+');
  await ask.subscribe('$share/g/a/+');
  ask.unsubscribe('a/+');
  assert.equal(ask.deliver('a/1'), true);
  for (let number = 0; number < 300; number++) await ask.subscribe(`${number}/#`);
  assert.equal(ask.deliver('299/t'), true);
});
