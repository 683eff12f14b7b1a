// Tests of search, decoded payloads, connection events, topic details and the Sparkplug diagnoses.

import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { publishCommand } from '../../dist/lib/inspector/publish-command.js';
import { startMosquitto } from '../support/brokers.js';
import { hex } from '../support/bytes.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { needs } from '../support/programs.js';
import { sparkplug } from '../support/protobuf.js';
import { follow, startInspected } from './support.js';

const CBOR = hex("a1 65 'watts' 19 01 a4");

async function withDevice(t, options) {
  const proxy = await startInspected(t);
  const device = await connectClient(t, proxy.url, { clientId: 'Lamp-1', ...options });
  return {
    ...proxy,
    device,
    send: (topic, payload, extra) => device.publishAsync(topic, payload, { qos: 1, ...extra }),
  };
}

test('a search finds text in any field and in decoded payloads, both in the history and in the stream', async (t) => {
  const { api, get, send } = await withDevice(t);
  const live = await follow(t, `${api}/stream?q=420`);
  const sent = {
    plain: 'Größe (1)',
    escaped: '{"a":"gr\\u00f6\\u00dfe"}',
    zipped: gzipSync('{"k":"NEEDLE"}'),
    'admin/a': '',
    old: 'x',
    cbor: CBOR,
  };
  for (const [topic, payload] of Object.entries(sent)) await send(topic, payload);
  const expected = {
    GRÖß: ['plain', 'escaped'],
    '(1)': ['plain'],
    needle: ['zipped'],
    420: ['cbor'],
    'IS CLOSED': ['admin/a'],
    '"was"': ['old'],
    'lamp-': Object.keys(sent),
  };
  for (const [q, topics] of Object.entries(expected))
    assert.deepEqual(
      (await get(`packets?type=publish&q=${encodeURIComponent(q)}`)).packets.map(({ topic }) => topic),
      topics,
      q,
    );
  const { id, payload } = await live.first();
  assert.deepEqual([payload.decoded, live.length], [{ format: 'cbor?', preview: '{"watts":420}' }, 1]);
  assert.deepEqual((await get(`packets/${id}`)).decoded, {
    format: 'cbor',
    value: { watts: 420 },
    guess: true,
  });
  assert.equal((await get('packets?clientPart=AMP&topicPart=ZIP')).packets.length, 1);
});

test('connection events and related subscriptions come only when they are asked for', async (t) => {
  const { api, get, device, send, closes } = await withDevice(t, {
    username: 'ann',
    will: { topic: 'bye', payload: '' },
  });
  const [plain, rich] = [
    await follow(t, `${api}/stream?recent=9`),
    await follow(t, `${api}/stream?recent=9&with=connections`),
  ];
  for (const filter of ['home/+', 'garden/#']) await device.subscribeAsync(filter);
  await send('admin/a', '');
  await device.endAsync();
  await closes.first();
  await Promise.all([rich.first(({ closed }) => closed), plain.first(({ type }) => type === 'disconnect')]);
  assert.deepEqual(
    rich.map(({ event, type }) => type ?? event).filter((name) => !name.startsWith('sub')),
    ['opened', 'connect', 'connack', 'publish', 'puback', 'disconnect', 'closed'],
  );
  assert.ok(plain.every(({ event }) => event === 'packet'));
  assert.deepEqual(plain[0].connect, { protocolVersion: 4, username: 'ann', willTopic: 'bye' });
  assert.equal(plain.find(({ type }) => type === 'puback').reason, 'it acknowledges a denied message');
  assert.deepEqual(Object.keys(await get('packets')), ['packets']);
  assert.deepEqual(
    (await get('packets?with=connections')).connections.map(({ event, before }) => [event, before]),
    [
      ['opened', 1],
      ['closed', 10],
    ],
  );
  assert.deepEqual((await get('packets?topic=home/door')).packets, []);
  for (const topic of ['home/door', 'home/%23', '%2B/door/%23'])
    assert.deepEqual((await get(`packets?topic=${topic}&with=subscriptions`)).packets[0].filters, ['home/+']);
});

test('a topic has its retained flag, publisher, subscribers, numbers over time and last change', async (t) => {
  const { get, device, send } = await withDevice(t);
  await send('room', '{"t":20,"air":{"co2":400},"on":true}', { retain: true });
  await device.subscribeAsync('+');
  await send('room', '{"t":21.5,"air":{"co2":400}}');
  const { subscribers, series, changes } = await get('topic?topic=room');
  assert.deepEqual(
    subscribers.map(({ clientId, topic }) => [clientId, topic]),
    [['Lamp-1', '+']],
  );
  assert.deepEqual(
    series.map(({ field, points }) => [field, ...points.map(([, value]) => value)]),
    [
      ['t', 20, 21.5],
      ['air.co2', 400, 400],
    ],
  );
  assert.deepEqual(changes, [
    { field: 't', before: '20', after: '21.5' },
    { field: 'on', before: 'true' },
  ]);
  const flags = async () =>
    (await get('topics')).topics.map(({ retained, publisher }) => [retained, publisher]);
  assert.deepEqual(await flags(), [[true, 'Lamp-1']]);
  await send('room', '', { retain: true });
  assert.deepEqual(await flags(), [[undefined, 'Lamp-1']]);
});

const bdSeq = (value) => [
  [1, 'bdSeq'],
  [4, 4],
  [11, value],
];
const declared = (name) => [
  [1, name],
  [2, 1],
  [4, 3],
];
const reading = (alias) => [
  [2, alias],
  [10, 2 ** 32 - 12],
];
const SPARKPLUG_CASES = {
  'a healthy node': [
    [],
    ['NBIRTH', 254, bdSeq(3), declared('a')],
    ['DBIRTH/d', 255, declared('b')],
    ['NCMD', undefined],
    ['DDATA/d', 0, reading(1)],
    ['NBIRTH', 9, bdSeq(3), declared('a')],
    ['DBIRTH/d', 10, declared('b')],
    ['DDATA/d', 11, reading(1)],
    ['NDEATH', undefined, bdSeq(3)],
  ],
  'a gap': [['sparkplug-seq-gap'], ['NBIRTH', 0, bdSeq(3), declared('a')], ['NDATA', 2, reading(1)]],
  'data first': [['sparkplug-no-birth'], ['NDATA', 0, reading(1)]],
  "a device's data first": [['sparkplug-no-birth'], ['NBIRTH', 0, bdSeq(3)], ['DDATA/d', 1, reading(1)]],
  'an unknown alias': [
    ['sparkplug-unknown-alias'],
    ['NBIRTH', 0, bdSeq(3), declared('a')],
    ['NDATA', 1, reading(2)],
  ],
  'another bdSeq': [['sparkplug-bdseq'], ['NBIRTH', 0, bdSeq(4)]],
};

async function sparkplugNode(t, messages, willMetrics = [bdSeq(3)]) {
  const rig = await withDevice(t, {
    will: { topic: 'spBv1.0/g/NDEATH/n', payload: sparkplug(undefined, ...willMetrics) },
  });
  for (const [kind, seq, ...metrics] of messages)
    await rig.send(`spBv1.0/g/${kind.replace(/\/|$/, '/n$&')}`, sparkplug(seq, ...metrics));
  return rig;
}

test("Sparkplug: a will without the birth's bdSeq", async (t) => {
  const { get } = await sparkplugNode(t, [['NBIRTH', 0, bdSeq(3)]], [declared('a')]);
  assert.deepEqual(
    (await get('diagnoses')).diagnoses.map(({ code, message }) => `${code}: ${message}`),
    ['sparkplug-bdseq: Its will has no bdSeq, but its NBIRTH has 3.'],
  );
});

for (const [name, [codes, ...messages]] of Object.entries(SPARKPLUG_CASES)) {
  test(`Sparkplug: ${name}`, async (t) => {
    const { get } = await sparkplugNode(t, messages);
    assert.deepEqual(
      (await get('diagnoses')).diagnoses.map(({ code }) => code),
      codes,
    );
  });
}

test('Sparkplug data is decoded with the birth that was current when it was sent', async (t) => {
  const { get } = await sparkplugNode(
    t,
    ['first', 'second'].flatMap((name) => [
      ['NBIRTH', 0, declared(name)],
      ['NDATA', 1, reading(1)],
    ]),
  );
  const { packets } = await get('packets?type=publish');
  const metrics = packets.map(({ payload }) => JSON.parse(payload.decoded.preview).metrics[0]);
  assert.deepEqual(
    [metrics[1], metrics[3].name],
    [{ name: 'first', alias: 1, type: 'Int32', value: -12 }, 'second'],
  );
});

test(
  'a copied command publishes exactly the same message, and the shell executes none of its text',
  needs('mosquitto', 'mosquitto_pub'),
  async (t) => {
    const broker = await startMosquitto(t);
    const listener = await connectClient(t, broker.url, { protocolVersion: 5 });
    await listener.subscribeAsync('#');
    const cwd = tempFolder(t);
    const texts = ["'; touch ran; '", 'a$(touch ran) `touch ran` !! %s', "\\'; touch ran\n\x1b[201~é", '-h'];
    for (const [index, text] of texts.entries()) {
      const payload = index === 3 ? hex('2d 00 ff 0a') : Buffer.from(text);
      const properties = index < 2 ? { contentType: text, userProperties: { [text]: text } } : undefined;
      const topic = text.replace(/\p{Cc}/gu, '');
      const command = publishCommand({
        topic,
        payloadHex: payload.toString('hex'),
        qos: 1,
        retain: false,
        properties,
      });
      assert.doesNotMatch(command, /\p{Cc}/u);
      assert.equal(
        (await run('sh', ['-c', `${command} -h 127.0.0.1 -p ${broker.port}`], { cwd })).stderr,
        '',
      );
      const { packet } = (await listener.messages.atLeast(index + 1))[index];
      assert.deepEqual(
        [packet.topic, packet.payload, JSON.stringify(packet.properties)],
        [topic, payload, JSON.stringify(properties)],
      );
    }
    for (const [correlationData, expected] of [
      [texts[0], Buffer.from(texts[0])],
      ['0x2dff0a27', hex('2d ff 0a 27')],
      // A shell cannot pass these, so they are left out and never sent changed.
      ['0x610062', undefined],
      ['0x610a', undefined],
    ]) {
      const count = listener.messages.length;
      const command = publishCommand({ topic: 't', payloadHex: '', qos: 1, properties: { correlationData } });
      await run('sh', ['-c', `${command} -h 127.0.0.1 -p ${broker.port}`], { cwd });
      const { packet } = (await listener.messages.atLeast(count + 1))[count];
      assert.deepEqual(packet.properties?.correlationData, expected);
    }
    assert.ok(!existsSync(join(cwd, 'ran')));
  },
);

test('tail follows several proxies as one stream, with a search, and prints local time', async (t) => {
  const pods = [await withDevice(t), await withDevice(t)];
  const args = [
    COMMAND,
    'tail',
    '--search',
    'WATTS',
    ...pods.flatMap(({ port }) => ['--url', `http://127.0.0.1:${port}`]),
  ];
  const tail = start(t, process.execPath, args, { env: { ...environment({}), TZ: 'Etc/GMT-5' } });
  await tail.printed(/following/);
  for (const { send, port, get, server } of pods) {
    await send('other', 'x');
    await send('meter', CBOR);
    const [, clock] = await tail.printed(new RegExp(`:${port} (\\S+) .* meter .*cbor\\? {"watts":420}\n`));
    const [{ time }] = (await get('packets?topic=meter')).packets;
    assert.equal(clock, new Date(Date.parse(time) + 5 * 3_600_000).toISOString().slice(11, 23));
    server.closeAllConnections();
    await tail.printed(new RegExp(`lost the connection to .*:${port}`));
  }
  const { code, stdout } = await tail.ended();
  assert.deepEqual([code, stdout.split('\n').length], [1, 3]);
});

test('hiding acknowledgements keeps those that refuse, and a defect is found by outcome and by text', async (t) => {
  const handlers = [{ authSubscribe: (_client, { topic }) => topic !== 'secret' }];
  const { url, get, closes } = await startInspected(t, { handlers });
  const types = async (query) => (await get(`packets?${query}`)).packets.map(({ type }) => type);
  const lamp = await connectClient(t, url);
  await lamp.subscribeAsync('open');
  await lamp.subscribeAsync('secret').catch(() => {});
  await lamp.publishAsync('a', '', { qos: 2 });
  assert.deepEqual(await types('hide=acks&direction=downlink'), ['connack', 'suback']);
  lamp.stream.write('\x30\x09\0\x07a/day+1');
  await closes.first(() => true);
  for (const query of ['outcome=defect', 'q=MQTT-3.3.2']) assert.deepEqual(await types(query), ['publish']);
});
