import assert from 'node:assert/strict';
import { once } from 'node:events';
import { PassThrough, Writable } from 'node:stream';
import { test } from 'node:test';
import { logTo } from '../../dist/lib/log/log.js';
import { LogSink } from '../../dist/lib/log/sink.js';
import { previewPayload } from '../../dist/lib/support/payload-preview.js';
import { CONNECT, hex, packet, string } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

const publish = (topic, payload = '') => packet(0x30, string(topic), Buffer.from(payload));
const connectAs = (id) => packet(0x10, "00 04 'MQTT' 04 02 00 3c", string(id));

async function setUp(t, settings) {
  const broker = await startSilentBroker(t);
  const proxy = await startProxy(t, { TARGET: broker.url, ...settings });
  const talk = async (...packets) => {
    await rawClient(t, proxy.port, Buffer.concat([...packets, hex('e0 00')])).end().ended;
    await proxy.logged({ msg: 'closed' }, broker.sockets.length);
  };
  return { broker, proxy, talk, packetLines: () => proxy.lines().filter(({ msg }) => msg === 'packet') };
}

test('a packet line has the fields that collectors rely on', async (t) => {
  const { talk, packetLines } = await setUp(t);
  await talk(hex(`${CONNECT[4]} 32 08 00 01 't' 00 07 'hi' 00`), publish('b', hex('ff 00')));
  const [, connack, { time, ...line }, binary] = packetLines();
  assert.ok(Date.parse(time));
  assert.deepEqual(line, {
    level: 'debug',
    msg: 'packet',
    connection: 1,
    clientId: 'd',
    direction: 'uplink',
    type: 'publish',
    topic: 't',
    qos: 1,
    packetId: 7,
    size: 10,
    outcome: 'forwarded',
    payloadSize: 3,
    payload: 'hi\0',
  });
  assert.deepEqual([connack.reasonCodes, binary.payloadHex], [['success'], 'ff00']);
});

test('a text payload is previewed as text, and is truncated between characters', () => {
  assert.deepEqual(previewPayload(Buffer.from('aé'), 2), { format: 'text', preview: 'a' });
  assert.deepEqual(previewPayload(hex('00 01 02 41'), 9), { format: 'hex', preview: '00010241' });
  assert.deepEqual(previewPayload(hex('00'), 9), { format: 'hex', preview: '00' });
});

test('topics and clients narrow the packet lines, and payloads can be hidden', async (t) => {
  const { talk, packetLines, proxy } = await setUp(t, {
    LOG_TOPICS: 'a/+',
    LOG_CLIENTS: 'one,pump-*',
    LOG_PAYLOAD_BYTES: 0,
  });
  for (const id of ['one', 'two', 'pump-7'])
    await talk(connectAs(id), publish('a/1', 'PRIVATE'), publish('b/1'));
  assert.deepEqual(
    packetLines().map(({ clientId, topic }) => [clientId, topic]),
    [
      ['one', 'a/1'],
      ['pump-7', 'a/1'],
    ],
  );
  assert.doesNotMatch(proxy.stdout, /PRIVATE/);
});

test('the info level logs connects, closes and a bounded number of denials, but no probes', async (t) => {
  const { talk, proxy } = await setUp(t, {
    LOG_LEVEL: 'info',
    HANDLERS: tempFile(t, 'no.mjs', 'export default { authPublish: () => false }'),
  });
  await rawClient(t, proxy.port).end().ended;
  await talk(connectAs('d'), ...Array(500).fill(publish('t')));
  assert.deepEqual(
    proxy.lines().map(({ msg }) => msg),
    ['listening', 'connected', ...Array(10).fill('denied'), 'closed'],
  );
  const [denied, closed] = proxy.lines().slice(-2);
  assert.deepEqual(
    [denied.handler, denied.topic, closed.by, closed.suppressed],
    ['no.mjs', 't', 'client', 490],
  );
});

for (const format of ['json', 'pretty']) {
  test(`${format} lines hold no secrets and no control characters`, async (t) => {
    const env = environment({
      TARGET: (await startSilentBroker(t)).url,
      LOG_FORMAT: format,
      TARGET_USERNAME: 'u',
      TARGET_PASSWORD: 'SECRET',
    });
    const proxy = start(t, process.execPath, [COMMAND], { env });
    const [, port] = await proxy.printed(/mqtt:\/\/127\.0\.0\.1:(\d+)/);
    const evil = 'EVIL\x1b[2J\n\u009b\u202e\x7f';
    const connect = packet(
      0x10,
      "00 04 'MQTT' 05 c2 00 3c 09 16 00 06 'SECRET'",
      string(evil),
      string(evil),
      string('SECRET'),
    );
    rawClient(
      t,
      Number(port),
      Buffer.concat([
        connect,
        hex("f0 0b 18 09 16 00 06 'SECRET'"),
        packet(0x30, string(evil), '00', Buffer.from(evil)),
      ]),
    ).end();
    await proxy.printed(/closed/);
    assert.match(proxy.stdout, /EVIL\\u001b/);
    assert.doesNotMatch(proxy.stdout, /SECRET|534543524554|U0VDUkVU|83,69,67/);
    assert.doesNotMatch(proxy.stdout.replace(/\n(?=\{"level"|\d\d:|$)/g, ''), /[\p{Cc}\u202e]/u);
  });
}

test('the line of an ordinary message escapes control characters in every field, but not emoji', async (t) => {
  const { talk, proxy, packetLines } = await setUp(t);
  const name = 'é😀\u202e\u2028';
  const text = `${name}\u009b\x7f and more text`;
  const connect = packet(0x10, "00 04 'MQTT' 04 82 00 3c", string(name), string(name));
  await talk(connect, publish(name, text));
  const { clientId, username, topic, payload } = packetLines().find(({ type }) => type === 'publish');
  assert.deepEqual([clientId, username, topic, payload], [name, name, name, text]);
  assert.match(proxy.stdout, /"topic":"é😀\\u202e\\u2028"/);
  assert.doesNotMatch(proxy.stdout, /[\x7f-\x9f\u202e\u2028]/);
});

test('a blocked output stalls no traffic, and the dropped lines are counted', async (t) => {
  const { broker, proxy } = await setUp(t);
  proxy.process.stdout.pause();
  rawClient(
    t,
    proxy.port,
    Buffer.concat([connectAs('d'), ...Array(40_000).fill(publish('t', 'x'.repeat(50)))]),
  );
  await (await broker.sockets.first()).packets.atLeast(40_001);
  proxy.process.stdout.resume();
  await proxy.printed(/lines were dropped.*\n/);
  const { dropped } = await proxy.logged({ msg: /dropped/ });
  assert.equal(dropped + proxy.lines().filter(({ msg }) => msg === 'packet').length, 40_002);
});

test('the backlog of other lines is bounded too', () => {
  const sink = new LogSink(new Writable({ write() {} }), (line) => line);
  for (let count = 0; count < 10; count++) sink.write('x'.repeat(1024 * 1024));
  assert.equal(sink.dropped, 6);
});

test("limiting a line's size leaves errors and objects with toJSON to their own serializers", async () => {
  const long = 'x'.repeat(2000);
  const output = new PassThrough();
  const err = Object.assign(new Error('the query failed'), { body: long });
  const database = { password: 's3cret', ca: long, toJSON: () => ({ host: 'db' }) };
  const { logger, sink } = logTo(output, 'info');
  logger.info({ err, database, nested: { long } }, 'failed');
  sink.open(() => {});
  const line = JSON.parse((await once(output, 'data'))[0]);
  assert.deepEqual(
    [line.err.message, line.database, line.truncated],
    ['the query failed', { host: 'db' }, true],
  );
  assert.ok(line.nested.long.length < 1100);
});
