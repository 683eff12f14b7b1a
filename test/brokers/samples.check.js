// Tests of behaviour that is specific to one broker.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startProxy } from '../support/command.js';
import { Device } from '../support/device.js';
import { tempFile } from '../support/files.js';
import { startWebhook } from '../support/webhook.js';
import { needsActiveMq, needsRabbitMq, startActiveMq, startRabbitMq } from './launch.js';

test(
  'on RabbitMQ, dots in an ACL, a rule and a prefix match what it delivers',
  needsRabbitMq(),
  async (t) => {
    const broker = await startRabbitMq(t);
    const proxy = await startProxy(t, {
      TARGET: broker.url,
      TARGET_DIALECT: 'rabbitmq',
      TOPIC_PREFIX: 'v1.0/%c/',
      ACL_FILE: tempFile(t, 'acl', 'pattern spBv1.0/#\npattern old.v1/#\npattern deny spBv1.0/safe/#\n'),
      RULES_FILE: tempFile(
        t,
        'rules.yaml',
        'rules:\n- { client: a, topic: "old.v1/#r", rename: "spBv1.0/old/${r}", twoWay: true }\n',
      ),
    });
    const device = await Device.connect(t, proxy.port, { clientId: 'a', ...broker.login });
    assert.ok(await device.subscribe('spBv1.0/#'));
    for (const topic of ['spBv1.0/safe/x', 'spBv1/0/safe.x', 'spBv1.0/5*3', 'old.v1/x'])
      await device.publish(topic, topic);
    await device.got('old.v1/x');
    assert.deepEqual(
      device.messages.map(({ topic }) => topic),
      ['spBv1/0/5+3', 'old.v1/x'],
    );
  },
);

test(
  'on ActiveMQ, a resumed session gets its queued messages, and advisories disconnect no client',
  needsActiveMq(),
  async (t) => {
    const broker = await startActiveMq(t);
    const hook = await startWebhook(t, ({ topic }) => ({
      result: ['cmd/+/open', 'ActiveMQ/#'].includes(topic) ? 'allow' : 'deny',
    }));
    const proxy = await startProxy(t, { TARGET: broker.url, ACL_URL: hook.url });
    const resume = () => Device.connect(t, proxy.port, { clientId: 'door', clean: false, ...broker.login });
    const first = await resume();
    assert.ok(await first.subscribe('cmd/+/open'));
    await first.leave();
    const direct = await Device.connect(t, broker.port, { clientId: 'hub', ...broker.login });
    await direct.publish('cmd/ann/open', 'queued');
    const second = await resume();
    await second.got('queued');

    assert.ok(await second.subscribe('ActiveMQ/#', 0));
    await direct.subscribe('some/#');
    await proxy.logged({
      direction: 'downlink',
      topic: /^ActiveMQ\/Advisory.*some\/#$/,
      outcome: 'forwarded',
    });
    await second.ping();
    assert.deepEqual([second.isClosed, second.messages[0].topic], [false, 'cmd/ann/open']);
  },
);
