import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';
import { addressFilter } from '../../dist/lib/handlers/address-filter.js';
import { auditOnly } from '../../dist/lib/handlers/audit.js';
import { startRecording, tailed } from '../capture/support.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { listen } from '../support/net.js';
import { follow, startInspected } from './support.js';

const logger = { warn() {} };

function describeAudit({ type, direction, wouldDeny }) {
  const parts = [wouldDeny, ...(wouldDeny.others ?? [])];
  return `${direction} ${type}: ${parts.map((one) => `${one.action} ${one.topic} by ${one.handler}`).join(', ')}`;
}

test('what ACLs and rules would deny is on its packet: live, in tail and in captures', async (t) => {
  const folder = tempFolder(t);
  const [acl, rules, saved] = ['acl.conf', 'rules.yaml', 'saved.pcapng'].map((name) => join(folder, name));
  writeFileSync(acl, 'pattern readwrite home/#\npattern deny home/safe\n');
  writeFileSync(rules, 'rules:\n  - { topic: home/oven, on: [publish], deny: too hot }\n');
  const proxy = await startRecording(t, {
    TARGET: (await startAedes(t)).url,
    ACL_FILE: acl,
    RULES_FILE: rules,
    AUDIT_ONLY: true,
    INSPECTOR_PORT: 0,
  });
  const { inspector } = proxy.started;
  const get = (path) => fetch(new URL(`api/${path}`, inspector));
  const list = async (query) => (await (await get(`packets?${query}`)).json()).packets;
  const lamp = await connectClient(t, proxy.url, { clientId: 'lamp', will: { topic: 'gone', payload: '' } });
  await lamp.subscribeAsync(['a', 'home/#', 'b']);
  for (const topic of ['home/oven', 'home/safe', 'home/fine']) {
    lamp.publish(topic, '1');
    await lamp.messages.first((message) => message.topic === topic);
  }

  const expected = [
    'uplink connect: will gone by acl',
    'uplink subscribe: subscribe a by acl, subscribe b by acl',
    'uplink publish: publish home/oven by rules',
    'uplink publish: publish home/safe by acl',
    'downlink publish: deliver home/safe by acl',
  ];
  const found = await list('outcome=would-deny');
  assert.deepEqual(found.map(describeAudit), expected);
  assert.ok(found.every(({ outcome }) => outcome === 'forwarded'));
  assert.deepEqual(await list('outcome=denied'), []);
  assert.deepEqual((await list('q=acl.conf:2')).map(describeAudit), expected.slice(3));
  const { stdout } = await runCommand(['tail', '--url', inspector, '--search', 'too hot', '--until', 'now']);
  assert.match(stdout, /^[^\n]* forwarded home\/oven 1 \(rules would deny: .*too hot\)\n$/);

  writeFileSync(saved, Buffer.from(await (await get('capture.pcapng')).arrayBuffer()));
  for (const file of [saved, await proxy.finish()])
    assert.deepEqual((await tailed(file, '--outcome', 'would-deny')).map(describeAudit), expected);
  // A capture of only the uplink still needs the CONNACK, to know that the client was accepted.
  assert.match(
    (await runCommand(['suggest-acl', saved, '--direction', 'uplink'])).stdout,
    /write home\/oven/,
  );
});

test("a back end's late verdict is attached to its packet, even after later packets", async (t) => {
  const asked = [];
  const backEnd = createServer(async (request, response) => {
    const body = String(Buffer.concat(await request.toArray()));
    asked.unshift(() => {
      const result = body.includes('bad') ? 'deny' : 'allow';
      response.setHeader('content-type', 'application/json').end(JSON.stringify({ result }));
    });
    if (asked.length === 3) for (const answer of asked) answer();
  });
  const proxy = await startRecording(t, {
    TARGET: (await startAedes(t)).url,
    ACL_URL: `http://127.0.0.1:${await listen(t, backEnd)}`,
    AUDIT_ONLY: true,
    INSPECTOR_PORT: 0,
  });
  const stream = await follow(t, new URL('api/stream?outcome=would-deny', proxy.started.inspector));
  const lamp = await connectClient(t, proxy.url);
  for (const topic of ['good/1', 'bad', 'good/2']) lamp.publish(topic, '');
  const { topic, wouldDeny } = await stream.first(({ event }) => event === 'packet');
  assert.deepEqual([topic, wouldDeny.topic], ['bad', 'bad']);
  const recorded = await tailed(await proxy.finish(), '--outcome', 'would-deny');
  assert.deepEqual(recorded.map(describeAudit), ['uplink publish: publish bad by acl']);
});

test('an address that would be denied is marked on its CONNECT', async (t) => {
  const handlers = [auditOnly(addressFilter({ deny: ['127.0.0.0/8'] }), { logger })];
  const { url, get } = await startInspected(t, { handlers });
  await (await connectClient(t, url)).publishAsync('a', '', { qos: 1 });
  const { packets } = await get('packets?outcome=would-deny');
  assert.deepEqual(
    packets.map(({ type, wouldDeny }) => [type, wouldDeny.action]),
    [['connect', 'accept']],
  );
});

test('why drops an audit finding about a login once the login succeeds', async (t) => {
  const check = { authConnect: (_client, { password }) => String(password) === 'right' };
  const { url, get } = await startInspected(t, { handlers: [auditOnly(check, { logger })] });
  const isBlamed = [];
  for (const password of ['wrong', 'right']) {
    const plug = await connectClient(t, url, { clientId: 'plug', username: 'plug', password });
    await plug.publishAsync('a', '', { qos: 1 });
    isBlamed.push((await get('why?client=plug')).findings.some(({ code }) => code === 'would-deny'));
    await plug.endAsync();
  }
  assert.deepEqual(isBlamed, [true, false]);
});
