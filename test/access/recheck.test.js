// What a reload does to the clients that are connected.

import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { aclFile, auditOnly, firstAcl, passwordFile, rules, webhookAcl } from '../../dist/lib/index.js';
import { deferred, settle } from '../relay/conversation.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { tempFile } from '../support/files.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { until } from './asking.js';
import { accepted, encoded } from './scripted.js';

const rulesText = (...list) => JSON.stringify({ rules: list });
const LARGE = encoded({ cmd: 'publish', topic: 'big', qos: 1, payload: Buffer.alloc(70_000) });

/** A handler made from a file, with a method `change` that writes the file anew and reloads it. */
function fromFile(t, make, content) {
  const path = tempFile(t, 'file.yaml', content);
  const handler = make({ path, ...until(t) });
  const change = (text) => {
    writeFileSync(path, text);
    handler.reload();
  };
  return Object.assign(handler, { change });
}

for (const [sender, receiver, on] of [
  ['device', 'broker', 'publish'],
  ['broker', 'device', 'deliver'],
]) {
  /** Sends all but the last byte of a message, reloads, and sends that byte. Resolves to whether it arrived whole. */
  async function arrivesAcross(t, handlers, reload) {
    const { talk } = await accepted(t, handlers);
    await talk[sender].sends(LARGE.subarray(0, -1));
    reload();
    await settle();
    await talk[sender].sends(LARGE.subarray(-1));
    const hasArrived = talk[receiver].take().length >= LARGE.length;
    if (hasArrived) talk.isOpen();
    else talk.closed('closed-by-handler');
    talk[sender].getsNothing();
    return hasArrived;
  }

  test(`a reload stops the ${sender}'s streamed message if it denies or renames it, and only then`, async (t) => {
    const renaming = rulesText({ on, topic: 'big', rename: 'new' });
    for (const [files, changed, text, arrives] of [
      [{}, 'acl', 'pattern #\npattern deny big', false],
      [{}, 'acl', 'pattern other', false],
      [{}, 'acl', 'pattern #\npattern deny other', true],
      [{ rules: renaming }, 'acl', 'pattern #\npattern deny new', false],
      [{ rules: renaming }, 'acl', 'pattern #\npattern deny big', false],
      [{ rules: renaming }, 'acl', 'pattern #\npattern deny other', true],
      [{ rules: renaming }, 'rules', rulesText(), false],
      [{}, 'rules', renaming, false],
      [{}, 'rules', rulesText({ on, when: 'size > 1000', deny: 'no' }), false],
      [{}, 'rules', rulesText({ on, topic: 'big', schema: { type: 'object' } }), false],
      [{}, 'rules', rulesText({ on, topic: 'other', deny: 'no' }), true],
    ]) {
      const checks = {
        acl: fromFile(t, aclFile, 'pattern #'),
        rules: fromFile(t, rules, files.rules ?? rulesText()),
      };
      assert.equal(
        await arrivesAcross(t, Object.values(checks), () => checks[changed].change(text)),
        arrives,
        text,
      );
    }
  });

  test(`under an audit, a reload only logs that it would stop the ${sender}'s streamed message`, async (t) => {
    const lines = [];
    const acl = fromFile(t, aclFile, 'pattern #');
    const audited = auditOnly(acl, { logger: { warn: (fields) => lines.push(fields) } });
    assert.equal(await arrivesAcross(t, [audited], () => acl.change('')), true);
    assert.deepEqual(
      lines.map(({ action }) => action),
      [on],
    );
  });
}

test('a streamed message that was denied from the start is still acknowledged after a reload', async (t) => {
  const acl = fromFile(t, aclFile, '');
  const { talk } = await accepted(t, [acl]);
  await talk.device.sends(LARGE.subarray(0, -1));
  acl.change('pattern other');
  await talk.device.sends(LARGE.subarray(-1));
  talk.device.gets('40 04 00 01 87 00');
  talk.isOpen();
});

test('a reload while the broker is being dialled applies once the client is accepted', async (t) => {
  const login = fromFile(t, passwordFile, passwordsOf('ann'));
  const { talk } = await accepted(
    t,
    [login, { authConnect: () => login.change(passwordsOf('bob')) }],
    as('ann'),
  );
  await poll(() => talk.closes.length > 0);
  talk.closed('closed-by-handler', /login no longer holds/);
});

test("a revoked login waits for the webhook's answer about the will", async (t) => {
  const answer = deferred();
  const hook = await startWebhook(t, () => answer);
  const rulesFile = fromFile(t, rules, rulesText());
  const path = tempFile(t, 'acl', 'pattern will');
  const acl = firstAcl([aclFile({ path, ...until(t) }), webhookAcl(hook)]);
  const { talk } = await accepted(t, [acl, rulesFile], { will: { topic: 'will', payload: '' } });
  writeFileSync(path, '');
  acl.reload();
  rulesFile.change(rulesText({ on: 'connect', deny: 'no' }));
  answer.resolve({ result: 'deny' });
  await poll(() => talk.closes.length > 0);
  talk.broker.gets('e0 00');
});

for (const order of [
  ['ACL_FILE', 'PASSWORD_FILE'],
  ['PASSWORD_FILE', 'ACL_FILE'],
]) {
  test(`a user removed from ${order.join(' and then ')} leaves no will`, needs('mosquitto'), async (t) => {
    const broker = await startMosquitto(t);
    const files = {
      PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('ann')),
      ACL_FILE: tempFile(t, 'acl', 'user ann\ntopic #'),
    };
    const proxy = await startHere(t, { TARGET: broker.url, ...files });
    const watcher = await connectClient(t, broker.url);
    await watcher.subscribeAsync('#');
    await connectClient(t, proxy.url, as('ann', { clientId: 'ann', will: { topic: 'will', payload: '' } }));
    for (const name of order) writeFileSync(files[name], '# nobody\n');
    await broker.until(() => /Client ann (?:closed|disconnected)/.test(broker.stderr));
    await watcher.publishAsync('end', '');
    assert.equal((await watcher.messages.first(() => true)).topic, 'end');
  });
}
