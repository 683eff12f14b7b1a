import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { Diagnoses } from '../../dist/lib/inspector/analysis/diagnose/diagnoses.js';
import { jsonFault } from '../../dist/lib/inspector/analysis/diagnose/json-fault.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { needs } from '../support/programs.js';
import { connectPuppet, startInspected, startPuppetBroker } from './support.js';

async function diagnosesOf({ get }) {
  return (await get('diagnoses')).diagnoses;
}

/** Checks that there is this one diagnosis and no other, in the API and in the log. */
async function assertDiagnosed(proxy, code, message) {
  const diagnoses = await diagnosesOf(proxy);
  assert.deepEqual(
    diagnoses.map((one) => one.code),
    [code],
  );
  assert.match(diagnoses[0].message, message);
  assert.deepEqual(
    proxy.log.map((line) => [line.msg, line.code]),
    [['diagnosis', code]],
  );
}

function faultOf(payload) {
  return jsonFault(Buffer.from(payload))?.code;
}

test(
  'two devices with one client id are diagnosed, but a single takeover is not',
  needs('mosquitto'),
  async (t) => {
    const proxy = await startInspected(t, { target: (await startMosquitto(t)).url });
    for (let count = 1; count <= 8; count++) {
      await connectPuppet(t, proxy.url, { clientId: 'twin' });
      await proxy.closes.atLeast(count - 1);
      if (count === 2) assert.deepEqual(await diagnosesOf(proxy), []);
    }
    await assertDiagnosed(proxy, 'client-id-conflict', /127\.0\.0\.1:\d+ was taken over by 127\.0\.0\.1:\d+/);
  },
);

test('a client id conflict with a device on another node is diagnosed if an MQTT 5 broker reports it', async (t) => {
  const broker = await startPuppetBroker(t);
  const proxy = await startInspected(t, { target: broker.url });
  for (let count = 1; count <= 3; count++) {
    await connectPuppet(t, proxy.url, { clientId: 'twin', protocolVersion: 5 });
    broker.peers.at(-1).send({ cmd: 'disconnect', reasonCode: 0x8e });
    broker.peers.at(-1).socket.end();
    await proxy.closes.atLeast(count);
  }
  await assertDiagnosed(proxy, 'client-id-conflict', /does not come through this proxy/);
});

test('a reconnect loop is diagnosed with its cause', async (t) => {
  const proxy = await startInspected(t);
  for (let count = 1; count <= 5; count++) {
    assert.deepEqual(await diagnosesOf(proxy), []);
    await connectPuppet(t, proxy.url, { clientId: 'banned' });
    await proxy.closes.atLeast(count);
  }
  await assertDiagnosed(proxy, 'reconnect-loop', /rules denied/);
});

test('a missed keep-alive is diagnosed using the period that the broker set', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const broker = await startPuppetBroker(t, { properties: { serverKeepAlive: 60 } });
  const proxy = await startInspected(t, { target: broker.url });
  for (const [index, silence] of [59_000, 90_000].entries()) {
    assert.deepEqual(await diagnosesOf(proxy), []);
    await connectPuppet(t, proxy.url, { clientId: 'sleeper', protocolVersion: 5, keepalive: 10 });
    t.mock.timers.tick(silence);
    broker.peers[index].socket.end();
    await proxy.closes.atLeast(index + 1);
  }
  await assertDiagnosed(proxy, 'keepalive-missed', /every 60 s, but was silent for 90 s/);
});

test('a protocol version that the broker refuses is diagnosed', async (t) => {
  const proxy = await startInspected(t);
  await assert.rejects(connectClient(t, proxy.url, { protocolVersion: 5 }));
  await proxy.closes.first();
  await assertDiagnosed(proxy, 'version-refused', /refuses MQTT 5/);
});

for (const { qos, answer, missing } of [
  { qos: 1, missing: /QoS 1 message from the broker .* the client's PUBACK/ },
  { qos: 2, answer: 'pubrec', missing: /QoS 2 message from the broker .* the broker's PUBREL/ },
]) {
  test(`a QoS ${qos} message that is never acknowledged is diagnosed`, async (t) => {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    const broker = await startPuppetBroker(t);
    const proxy = await startInspected(t, { target: broker.url });
    const device = await connectPuppet(t, proxy.url, { clientId: 'deaf' });
    broker.peers[0].send({ cmd: 'publish', topic: 'a', payload: '', qos, messageId: 7 });
    await device.next('publish');
    // The same packet id in the other direction must not count as the acknowledgement.
    device.send({ cmd: 'publish', topic: 'b', payload: '', qos: 1, messageId: 7 });
    if (answer) device.send({ cmd: answer, messageId: 7 });
    await broker.peers[0].next(answer ?? 'publish');
    broker.peers[0].send({ cmd: 'puback', messageId: 7 });
    await device.next('puback');

    t.mock.timers.tick(29_000);
    proxy.recorder.checkForAbsences();
    assert.deepEqual(await diagnosesOf(proxy), []);
    t.mock.timers.tick(1010);
    await proxy.log.first();
    await assertDiagnosed(proxy, 'unacknowledged', missing);
  });
}

for (const [payload, code, message] of [
  ['{"a":{"b":1},"c":"lo', 'json-cut-short', /after 20 bytes/],
  ['{"on":true}\0', 'json-ends-in-nul', /12 bytes is a NUL/],
]) {
  test(`${code} is attributed to the publisher, and the payload arrives unchanged`, async (t) => {
    const proxy = await startInspected(t);
    const reader = await connectClient(t, proxy.url);
    await reader.subscribeAsync('a');
    const writer = await connectClient(t, proxy.url, { clientId: 'writer' });
    for (const qos of [1, 0]) writer.publish('a', payload, { qos });
    assert.equal((await reader.messages.atLeast(2))[0].payload, payload);
    await assertDiagnosed(proxy, code, message);
    const [{ clientId, topic, count }] = await diagnosesOf(proxy);
    assert.deepEqual([clientId, topic, count], ['writer', 'a', 2]);
  });
}

test('truncated JSON is detected wherever it is cut', () => {
  const whole = Buffer.from('{"t":-1.5e3,"s":"é\\"}\\u00e9😀","in":{"list":[true,null,{}]}, "z": false}');
  for (let end = 7; end < whole.length; end++) {
    const cut = whole.subarray(0, end);
    assert.equal(faultOf(cut), 'json-cut-short', cut.toString());
    assert.equal(faultOf(Buffer.concat([cut, Buffer.of(0)])), 'json-cut-short');
  }
  assert.equal(faultOf(whole), undefined);
});

test('text and binary payloads are not taken for broken JSON', () => {
  const texts = [
    '{',
    '[INFO] a, b [c',
    '[12:00, boot',
    '{name: 1, b',
    '{"a":1}\n{"a":2}\n',
    'plain, text\0',
    '{{a, b}',
    '[\0\0\0\0\0\0\0\0',
  ];
  for (const text of texts) assert.equal(faultOf(text), undefined, text);
  for (let seed = 0; seed < 20_000; seed++) {
    const noise = createHash('sha256')
      .update(String(seed))
      .digest()
      .subarray(0, seed % 32);
    const payload = Buffer.concat([Buffer.from(['{', '[', '{"'][seed % 3]), noise, Buffer.alloc(seed % 2)]);
    assert.equal(faultOf(payload), undefined, payload.toString('hex'));
  }
});

test('healthy traffic raises no diagnosis', needs('mosquitto'), async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const proxy = await startInspected(t, { target: (await startMosquitto(t)).url });
  for (const protocolVersion of [4, 5]) {
    const client = await connectClient(t, proxy.url, { protocolVersion });
    await client.subscribeAsync(`v${protocolVersion}`, { qos: 2 });
    for (const topic of [`v${protocolVersion}`, 'unheard', 'old', 'admin/a'])
      for (const qos of [0, 1, 2]) await client.publishAsync(topic, '{"a":[1,"]"]}', { qos }).catch(() => {});
    await client.messages.atLeast(3);
    await client.unsubscribeAsync(`v${protocolVersion}`);
  }
  // A sensor that wakes, publishes and closes, with and without a DISCONNECT.
  for (let count = 1; count <= 12; count++) {
    const sensor = await connectPuppet(t, proxy.url, { clientId: 'sensor' });
    sensor.send({ cmd: 'publish', topic: 'a', payload: '1', qos: 1, messageId: 1 });
    if (count % 2) sensor.send({ cmd: 'disconnect' });
    sensor.socket.end();
    await proxy.closes.atLeast(count);
  }
  t.mock.timers.tick(60_000);
  proxy.recorder.checkForAbsences();
  assert.deepEqual([await diagnosesOf(proxy), [...proxy.log]], [[], []]);
});

test('each diagnosis is logged at most once a minute, and at most twenty are logged in a minute', (t) => {
  t.mock.timers.enable({ apis: ['Date'] });
  const lines = [];
  const diagnoses = new Diagnoses({ warn: ({ clientId }) => lines.push(clientId) }, () => Date.now());
  const report = (clientId) => diagnoses.report('reconnect-loop', { clientId, connection: 1 }, 'again');
  for (const pause of [0, 59_000, 1000]) {
    t.mock.timers.tick(pause);
    report('one');
  }
  assert.deepEqual(lines, ['one', 'one']);
  for (let number = 0; number < 600; number++) report(`device-${number}`);
  assert.deepEqual([lines.length, diagnoses.size], [20, 500]);
});
