import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startAedes } from '../support/brokers.js';
import { runCommand, startProxy } from '../support/command.js';
import { Device } from '../support/device.js';
import { tempFile, tempFolder } from '../support/files.js';

test('a capture is judged as live, whatever prefix and rules it was recorded with', async (t) => {
  const TARGET = (await startAedes(t)).url;
  const RULES_FILE = tempFile(
    t,
    'rules.yaml',
    'rules:\n- { on: deliver, topic: "a/#r", payload: "payload.v", rename: "a/seen/${r}" }\n',
  );
  const checks = { RULES_FILE, ACL_FILE: tempFile(t, 'acl', 'topic a/x\ntopic read a/seen/x\n') };
  const prefixed = { ...checks, TOPIC_PREFIX: 't/%c/' };
  for (const recorded of [{}, checks, prefixed]) {
    const CAPTURE_DIR = tempFolder(t);
    const proxy = await startProxy(t, { TARGET, CAPTURE_DIR, ...recorded });
    const device = await Device.connect(t, proxy.port, { clientId: 'dev' });
    await device.subscribe('a/x');
    await device.publish('a/x', '{"v":1}');
    await device.got('RULES_FILE' in recorded ? '1' : '{"v":1}');
    await proxy.stop('SIGTERM');
    for (const settings of [checks, prefixed]) {
      const { code, stdout } = await runCommand(['check', '--file', CAPTURE_DIR], settings);
      assert.equal(
        stdout.replace(/^warning.*\n/gm, ''),
        'Of 4 connects, messages and subscriptions, 0 would be denied and 1 changed.\n' +
          `changed: 1 × deliver: rules.yaml:2 (first: dev ${settings.TOPIC_PREFIX ? 't/dev/' : ''}a/x)\n`,
      );
      assert.equal(code, 0);
    }
  }
});

test("a new prefix is not said to deny a resumed session's deliveries", async (t) => {
  const [broker, CAPTURE_DIR] = [await startAedes(t), tempFolder(t)];
  const session = { clientId: 'dev', clean: false };
  const earlier = await Device.connect(t, broker.port, session);
  await earlier.subscribe('a');
  await earlier.leave();
  const proxy = await startProxy(t, { TARGET: broker.url, CAPTURE_DIR });
  const device = await Device.connect(t, proxy.port, session);
  await device.publish('a', '1');
  await device.got('1');
  await proxy.stop('SIGTERM');
  const settings = { TARGET: broker.url, ACL_FILE: tempFile(t, 'acl', 'topic #'), TOPIC_PREFIX: 't/%c/' };
  const { code, stdout } = await runCommand(['check', '--file', CAPTURE_DIR], settings);
  assert.match(stdout, /0 would be denied.*\nnot checked: 1 × no subscription/);
  assert.equal(code, 0);
});
