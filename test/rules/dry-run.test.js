import assert from 'node:assert/strict';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { pino } from 'pino';
import { dryRun } from '../../dist/cmd/check/dry-run.js';
import { readSettings } from '../../dist/lib/config/environment.js';
import { capture } from '../../dist/lib/service/capture.js';
import { handlersOf } from '../../dist/lib/service/chain.js';
import { planFor } from '../../dist/lib/service/plan.js';
import { Problems } from '../../dist/lib/support/problems.js';
import { pcap, Tcp } from '../capture/support.js';
import { startAedes } from '../support/brokers.js';
import { Device } from '../support/device.js';
import { tempFile, tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';

const logger = pino({ level: 'silent' });

async function planned(variables) {
  const problems = new Problems();
  const { settings } = readSettings(
    Object.fromEntries(Object.entries(variables).map(([name, value]) => [`MPROXY_${name}`, value])),
    problems,
  );
  return { settings, chain: (await planFor(settings, logger, problems)).chain };
}

/** Captures the traffic that `talk` sends through the proxy's port, and returns the capture's folder. */
async function record(t, variables, talk) {
  const { settings, chain } = await planned(variables);
  const folder = tempFolder(t);
  const recorder = capture(folder, settings, logger);
  const { proxy, port } = await startLibrary(t, variables.TARGET, {
    handlers: [...recorder.handlers, ...handlersOf(chain)],
  });
  await talk(port);
  await proxy.close(0);
  await recorder.close();
  return folder;
}

async function check(folder, variables) {
  const { settings, chain } = await planned(variables);
  return dryRun(chain, settings, [folder]);
}

test('a capture gets the same verdicts as live traffic, whatever prefix and rules it was recorded with', async (t) => {
  const TARGET = (await startAedes(t)).url;
  const RULES_FILE = tempFile(
    t,
    'rules.yaml',
    'rules:\n- { on: deliver, topic: "a/#r", payload: "payload.v", rename: "a/seen/${r}" }\n',
  );
  const checks = { RULES_FILE, ACL_FILE: tempFile(t, 'acl', 'topic a/x\ntopic read a/seen/x\n') };
  const prefixed = { ...checks, TOPIC_PREFIX: 't/%c/' };
  for (const recorded of [{}, checks, prefixed]) {
    const folder = await record(t, { TARGET, ...recorded }, async (port) => {
      const device = await Device.connect(t, port, { clientId: 'dev' });
      await device.subscribe('a/x');
      await device.publish('a/x', '{"v":1}');
      await device.got('RULES_FILE' in recorded ? '1' : '{"v":1}');
    });
    for (const settings of [checks, prefixed])
      assert.deepEqual(await check(folder, settings), {
        isGood: true,
        lines: [
          'Of 4 connects, messages and subscriptions, 0 would be denied and 1 changed.',
          `changed: 1 × deliver: rules.yaml:2 (first: dev ${settings.TOPIC_PREFIX ? 't/dev/' : ''}a/x)`,
        ],
      });
  }
});

test("a resumed session's deliveries are not reported as denied under a new prefix", async (t) => {
  const broker = await startAedes(t);
  const session = { clientId: 'dev', clean: false };
  const earlier = await Device.connect(t, broker.port, session);
  await earlier.subscribe('a');
  await earlier.leave();
  const folder = await record(t, { TARGET: broker.url }, async (port) => {
    const device = await Device.connect(t, port, session);
    await device.publish('a', '1');
    await device.got('1');
  });
  const settings = { TARGET: broker.url, ACL_FILE: tempFile(t, 'acl', 'topic #'), TOPIC_PREFIX: 't/%c/' };
  const { isGood, lines } = await check(folder, settings);
  assert.match(lines.join('\n'), /0 would be denied.*\nnot checked: 1 × no subscription/);
  assert.ok(isGood);
});

test('packets of a connection whose CONNECT was not captured are reported as not checked', async (t) => {
  const subscribe = generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: 'a', qos: 0 }] });
  const file = tempFile(t, 'late.pcap', pcap([new Tcp().up(subscribe)]));

  const { isGood, lines } = await check(file, { ACL_FILE: tempFile(t, 'acl', 'topic #') });
  assert.equal(lines[1], 'not checked: 1 × the capture lacks their CONNECT');
  assert.ok(!isGood);
});

test('after an UNSUBSCRIBE, a new SUBSCRIBE to the filter is renamed and checked again', async (t) => {
  const TARGET = (await startAedes(t)).url;
  const rule = { on: 'subscribe', topic: 'legacy/#rest', when: 'qos > 0', rename: 'home/${rest}' };
  const settings = {
    TARGET,
    RULES_FILE: tempFile(t, 'rules.yaml', JSON.stringify({ rules: [rule] })),
    ACL_FILE: tempFile(t, 'acl', 'topic deny home/#\ntopic #'),
  };
  const folder = await record(t, { TARGET }, async (port) => {
    const device = await Device.connect(t, port, { clientId: 'dev' });
    await device.subscribe('legacy/x', 0);
    await device.unsubscribe('legacy/x');
    await device.subscribe('legacy/x', 1);
  });
  assert.deepEqual((await check(folder, settings)).lines, [
    'Of 3 connects, messages and subscriptions, 1 would be denied and 0 changed.',
    'denied: 1 × subscribe: acl:1, as home/x (first: dev legacy/x)',
  ]);
});
