// Situations in which the obvious cause is wrong, or depends on something that the proxy cannot see.

import assert from 'node:assert/strict';
import { createServer } from 'node:http';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { rules } from '../../dist/lib/index.js';
import { missByPart } from '../../dist/lib/inspector/analysis/diagnose/near-miss.js';
import { Cadence } from '../../dist/lib/inspector/store/cadence.js';
import { until } from '../access/asking.js';
import { startPuppetBroker } from '../inspector/support.js';
import { startMosquitto } from '../support/brokers.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { format, PERSISTENT, setUp, V5 } from './rig.js';

const MOSQUITTO = needs('mosquitto');
const rulesOf = (t, list) =>
  rules({ path: tempFile(t, 'rules.json', JSON.stringify({ rules: list })), ...until(t) });

test('a broker that drops one client twice while another stays did not restart', MOSQUITTO, async (t) => {
  const { join, untilClosed, ask } = await setUp(t, { config: 'retain_available false' });
  await join('other');
  for (let count = 0; count < 2; count++)
    await untilClosed(async () => (await join('lamp')).publish('state', 'on', { retain: true }));
  const answer = format((await ask('', 'lamp'))[0]);
  assert.match(
    answer,
    /^unknown: .*Each time, this was unanswered: retained PUBLISH to "state".*Other clients .*stayed connected/,
  );
  assert.doesNotMatch(answer, /may have restarted/);
});

test(
  'a broker that hangs up on the retained will of its only client is not unreachable',
  MOSQUITTO,
  async (t) => {
    const { join, untilClosed, expect, get } = await setUp(t, { config: 'retain_available false' });
    for (let count = 0; count < 2; count++)
      await untilClosed(() => join('lamp', '', { will: { topic: 'state', payload: 'off', retain: true } }));
    await expect('', 'lamp', /^client-refused: .*this CONNECT had: a retained will/);
    assert.deepEqual((await get('overview')).unreachable, []);
  },
);

test('a WebSocket broker that answers 403 is not unreachable', async (t) => {
  const server = createServer().on('upgrade', (_, socket) => socket.end('HTTP/1.1 403 Forbidden\r\n\r\n'));
  const { join, untilClosed, ask } = await setUp(t, {
    target: `ws://127.0.0.1:${await listen(t, server)}/mqtt`,
  });
  await untilClosed(() => join('lamp'));
  const answer = (await ask('', 'lamp')).map(format).join('\n');
  assert.match(answer, /^client-refused: .*403.*did not accept the WebSocket upgrade.*\[observed]$/);
  assert.doesNotMatch(answer, /cannot be reached|Start it/);
});

test('every unanswered packet is listed, not only the last', MOSQUITTO, async (t) => {
  const { join, untilClosed, expect } = await setUp(t, { config: 'max_packet_size 2048' });
  const camera = await join('camera');
  await camera.publish('earlier');
  const publish = (topic, size, messageId) =>
    generate({ cmd: 'publish', topic, payload: Buffer.alloc(size), qos: 1, messageId });
  const small = Array.from({ length: 20 }, (_, index) => publish('small', 1, 2 + index));
  await untilClosed(() => camera.socket.write(Buffer.concat([publish('large', 9000, 1), ...small])));
  const both = /since: PUBLISH to "large" at QoS 1 \(9012 bytes\); PUBLISH to "small".*Any of those/;
  await expect('', 'camera', both);
  await expect('small', '', RegExp(`^publish-dropped: .*${both.source}.*\\[likely`));
});

test('a refusal in MQTT 3 names what the broker has not been seen to accept', async (t) => {
  // Mosquitto 2.0.20 answers like this under `max_keepalive 60`.
  const broker = await startPuppetBroker(t, { returnCode: 2 });
  const { join, untilClosed, expect } = await setUp(t, { target: broker.url });
  await untilClosed(async () => (await join('lamp', '', { keepalive: 120 })).socket.end());
  await expect('', 'lamp', /^client-refused: .*a keep-alive of 120 s.*max_keepalive/);
});

for (const filter of ['t', '$share/g/t']) {
  test(`${filter}: a delivery that has left the history is unknown`, MOSQUITTO, async (t) => {
    const { join, expect } = await setUp(t, { bufferSize: 16 << 10 });
    const [worker, door] = [await join('worker', filter), await join('door')];
    await door.publish('t');
    await worker.sync();
    for (let count = 0; count < 40; count++) await door.publish('flood');
    await expect('t', 'worker', /^unknown: .*has left the history/);
  });

  test(`${filter}: a client that is away has the message queued`, MOSQUITTO, async (t) => {
    const { join, expect } = await setUp(t);
    await (await join('worker', filter, PERSISTENT)).drop();
    await (await join('door')).publish('t');
    await expect(
      't',
      'worker',
      /^client-left: .*should hold the message.*\[likely; .*only through this process/,
    );
  });

  test(`${filter}: a client of another broker, connected or away`, MOSQUITTO, async (t) => {
    const second = await startMosquitto(t);
    const router = {
      authConnect: ({ id }, request) => void (id === 'worker' && (request.target = second.url)),
    };
    const { join, expect } = await setUp(t, { handlers: [router] });
    const [worker, door] = [await join('worker', filter, PERSISTENT), await join('door')];
    await door.publish('t');
    await expect('t', 'worker', /^other-broker: .*\[likely; .*no bridge/);
    await worker.drop();
    await door.publish('t');
    await expect('t', 'worker', /^other-broker/);
  });

  test(`${filter}: a message that the broker's ACL dropped is unknown`, MOSQUITTO, async (t) => {
    const { join, expect } = await setUp(t, { config: `acl_file ${tempFile(t, 'acl', 'topic read #')}` });
    await join('worker', filter);
    await (await join('door')).publish('t');
    await expect('t', 'worker', /^unknown: .*look at the broker's ACL/);
  });

  test(`${filter}: a rule renamed the subscription`, MOSQUITTO, async (t) => {
    const handlers = [rulesOf(t, [{ on: 'subscribe', topic: 't', rename: 'moved/t' }])];
    const { join, expect } = await setUp(t, { handlers });
    const worker = await join('worker', filter, PERSISTENT);
    await (await join('door')).publish('t');
    const pattern = /^renamed: .*renamed that subscription to "moved\/t"/;
    await expect('t', 'worker', pattern);
    await expect('t', '', pattern);
    await worker.drop();
    await expect('t', 'worker', pattern, /^client-left/);
  });
}

test('a message that a schema sent elsewhere names the schema', MOSQUITTO, async (t) => {
  const rule = {
    topic: 't',
    schema: { type: 'object', required: ['celsius'] },
    otherwise: 'invalid/${topic}',
  };
  const { join, ask } = await setUp(t, { handlers: [rulesOf(t, [rule])] });
  await join('panel', 't');
  await (await join('door')).publish('t', '{}');
  for (const client of ['panel', '']) {
    const answer = (await ask('t', client)).map(format).join('\n');
    assert.match(answer, /^renamed: .*failed a schema \(.*celsius.*\), so it was sent to "invalid\/t"/);
    assert.doesNotMatch(answer, /Subscribe/);
  }
});

test('a client that may be on another replica is not said to have lost its session', MOSQUITTO, async (t) => {
  const broker = await startMosquitto(t);
  const { join, untilClosed, expect } = await setUp(t, { target: broker.url });
  const door = await join('door');
  await (await join('panel', 't')).drop();
  const elsewhere = await join('panel', 't', { ...PERSISTENT, url: broker.url });
  await door.publish('t');
  await expect('t', 'panel', /^client-left: .*\[likely; the client connects only through this process/);
  await elsewhere.sync();
  await join('panel', '', PERSISTENT);
  await expect('t', 'panel', /^unknown: .*a session that this process did not see begin/);
  await untilClosed(() => join('panel', 't', { url: broker.url }));
  await door.publish('t', 'second');
  await expect('t', 'panel', /^unknown: .*another replica/);
});

test('QoS 0 is only likely not to be queued, and is followed if it was', MOSQUITTO, async (t) => {
  const { join, expect } = await setUp(t, { config: 'queue_qos0_messages true' });
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  await (await join('panel', 't', PERSISTENT)).drop();
  const door = await join('door');
  door.send({ cmd: 'publish', topic: 't', payload: 'weak' });
  await door.sync();
  await expect('t', 'panel', /^not-queued: .*\[likely; .*queue_qos0_messages/);
  t.mock.timers.tick(60_000);
  await (await join('panel', '', PERSISTENT)).sync();
  await expect('t', 'panel', /^delivered: .*60 s after it was published.*\[observed]/);
});

test('connections that end after the same silence suggest a timeout on the way', MOSQUITTO, async (t) => {
  const { join, expect } = await setUp(t);
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const play = async (id, silences, pause) => {
    for (const silence of silences) {
      const client = await join(id, '', { keepalive: 60 });
      t.mock.timers.tick(silence);
      await client.drop();
      t.mock.timers.tick(pause);
    }
  };
  await play('behind', [2000, 2010, 2000, 2020], 1000);
  await expect('', 'behind', /^idle-timeout: .*4 connections in a row ended after the same 2 s.*\[likely/);
  await play('flaky', [2000, 9000, 4000, 2000], 1000);
  await expect('', 'flaky', /^client-left: (?!.*same)/);
  await play('sleeper', [2000, 2000, 2000, 2000], 60_000);
  await expect('', 'sleeper', /^client-left: .*the same 2 s of silence/);
});

test('overlapping filters that bring two copies are named', MOSQUITTO, async (t) => {
  const { join, expect } = await setUp(t);
  const panel = await join('panel', '#', V5);
  await panel.subscribe('a');
  await (await join('door')).publish('a');
  await panel.sync();
  for (const client of ['panel', ''])
    await expect('a', client, /^duplicated: .*2 times. Its filters "#", "a" overlap/, /^delivered/);
});

test('a client that republishes what it gets is a loop, and a steady one is not', MOSQUITTO, async (t) => {
  const { join, expect } = await setUp(t);
  const echo = await join('echo', 'a');
  for (let count = 0; count < 20; count++) await echo.publish('a', `${count}`).then(echo.sync);
  await expect('a', 'echo', /^delivered/);
  let rounds = 0;
  echo.hear = ({ topic, payload }) => ++rounds <= 200 && echo.send({ cmd: 'publish', topic, payload });
  await (await join('door')).publish('a');
  await echo.untilOrClosed(() => rounds > 200);
  for (const client of ['echo', ''])
    await expect('a', client, /^message-loop: .* 200 times.*"echo" had just received it/, /^delivered/);
});

test(
  'a filter that differs by a level is a near miss, unless its client is the sender',
  MOSQUITTO,
  async (t) => {
    const { join, expect } = await setUp(t);
    const lamp = await join('lamp', 'lamp/on/set');
    await (await join('hub')).publish('lamp/on');
    for (const client of ['lamp', ''])
      await expect('lamp/on', client, /^filter-near-miss: .*only the filter has the level "set"/);
    await lamp.publish('lamp/on');
    await expect('lamp/on', '', /^not-subscribed/);
  },
);

test('names that differ by a level or a suffix', () => {
  for (const pair of ['a/b home/a/b', 'a/+/x/c a/b/c', 'room/temp room/temperature', 'lamp_state lamp'])
    assert.ok(missByPart(...pair.split(' ')), pair);
  for (const pair of ['dev1/t dev12/t', 'a/b c/d', '+/x a', 'a/b/c/d a/b', 'lamp/on lamp/off'])
    assert.equal(missByPart(...pair.split(' ')), undefined, pair);
});

test('a late report or uneven gaps do not hide that reports have stopped', () => {
  const after = (gaps, silence) => {
    const cadence = new Cadence(0);
    let time = 0;
    for (const gap of [0, ...gaps]) cadence.add((time += 1000 * gap));
    return cadence.hasStopped(time + 1000 * silence, 0);
  };
  for (const gaps of [
    [10, 10, 10, 10, 10, 45],
    [10, 10, 10, 10, 45, 10],
    [2, 10, 3, 9, 2, 10, 4],
  ]) {
    assert.equal(after(gaps, 25), false, `${gaps}`);
    assert.equal(after(gaps, 40), true, `${gaps}`);
  }
  assert.equal(after([3600, 1, 1, 1, 1, 1, 1], 60), false, 'a dimmer that was turned');
});

test('gone-silent follows a device across its connections', MOSQUITTO, async (t) => {
  const { join, expect, diagnoses, recorder } = await setUp(t);
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const steady = await join('steady');
  const oneOff = await join('one-off');
  for (let count = 0; count < 6; count++) {
    const sleeper = await join('sleeper');
    for (const client of [sleeper, steady, oneOff]) await client.publish('t');
    await sleeper.leave();
    t.mock.timers.tick(10_000);
  }
  await oneOff.leave();
  await steady.drop();
  await join('steady');
  const after = (milliseconds) => (
    t.mock.timers.tick(milliseconds),
    recorder.checkForAbsences(),
    diagnoses()
  );
  assert.deepEqual(await after(5000), []);
  assert.deepEqual((await after(30_000)).sort(), [
    'gone-silent: It connects for each report, and has not come back. It published at least every 10 s, and now nothing for 45 s.',
    'gone-silent: It is still connected. It published at least every 10 s, and now nothing for 45 s.',
  ]);
  for (const client of ['steady', 'sleeper']) await expect('', client, /^gone-silent: .*\[likely/);
  await (await join('sleeper')).publish('t');
  assert.equal((await after(0)).length, 1);
});

test('a delivery that matches only in the bytes that were kept is not a fact', MOSQUITTO, async (t) => {
  const acl = tempFile(t, 'acl', 'pattern read #\npattern write %c/#\n');
  const { url } = await startMosquitto(t, `acl_file ${acl}`);
  const { join, expect } = await setUp(t, { target: url });
  const viewer = await join('viewer', '#');
  const camera = await join('camera');
  const outsider = await join('yard', '', { url });
  async function publishBoth(size) {
    // The broker's ACL drops the camera's message.
    await camera.publish('yard/image', '1'.padStart(size));
    await outsider.publish('yard/image', '2'.padStart(size));
    await viewer.sync();
  }
  await publishBoth(1000);
  await expect('yard/image', 'viewer', /^delivered: (?!.*after it was published).*\[observed]$/);
  await publishBoth(100_000);
  await expect('yard/image', 'viewer', /^delivered: .*\[likely; no other message .* same first bytes]$/);
});

test('a full window may not be why a message is missing', MOSQUITTO, async (t) => {
  const config = `acl_file ${tempFile(t, 'acl', 'pattern write #\npattern read open\n')}`;
  const { join, expect } = await setUp(t, { config });
  const panel = await join('panel', '#', { ...V5, properties: { receiveMaximum: 1 } });
  panel.send = () => {};
  const door = await join('door');
  await door.publish('closed');
  await door.publish('open');
  await expect('closed', 'panel', /^window-full: .*\[likely; the broker's ACL/);
});

for (const [direction, missing, delivered] of [
  ['uplink', "client's PUBACK", /the proxy dropped that acknowledgement/],
  ['downlink', "broker's PUBACK", /It was acknowledged/],
])
  test(`the ${missing} does not count if the proxy dropped it`, MOSQUITTO, async (t) => {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    const intercept = (_, packet) =>
      packet.type === 'puback' && packet.direction === direction ? { drop: 'lost' } : undefined;
    const { join, expect, diagnoses, recorder, packets } = await setUp(t, { handlers: [{ intercept }] });
    await join('panel', 'door');
    (await join('door')).send({ cmd: 'publish', topic: 'door', payload: 'x', qos: 1, messageId: 9 });
    for (const client of ['panel', 'door'])
      await packets.first(({ id, type }) => id === client && type === 'puback');
    await expect('door', 'panel', delivered);
    t.mock.timers.tick(31_000);
    recorder.checkForAbsences();
    assert.match(
      (await diagnoses()).join('\n'),
      RegExp(`^unacknowledged: .*${missing}, which the proxy dropped.$`),
    );
  });

test('queued messages with their retain flag do not replace the retained message', MOSQUITTO, async (t) => {
  const { join, topic } = await setUp(t);
  const panel = await join('panel', '', PERSISTENT);
  await panel.subscribe('door', { rap: true });
  await panel.leave();
  const door = await join('door');
  for (const payload of ['1', '2', '3']) await door.publish('door', payload, { retain: true });
  const back = await join('panel', '', PERSISTENT);
  await back.untilOrClosed(() => back.inbox.length === 3);
  assert.equal((await topic('door')).retainedBy, 'door');
});

test('a message that came just before a will, with its payload, is not that will', MOSQUITTO, async (t) => {
  const { url } = await startMosquitto(t);
  const { join, expect } = await setUp(t, { target: url });
  const lamp = await join('lamp', 'state', { will: { topic: 'state', payload: 'off' } });
  const panel = await join('panel', 'state');
  await (await join('outsider', '', { url })).publish('state', 'off');
  await Promise.all([lamp.sync(), panel.sync()]);
  await panel.leave();
  await lamp.drop();
  await expect('state', 'lamp', /^(?!delivered: .*will of)/);
  await expect('state', 'panel', /^(?!delivered: .*will of.*\[observed])/);
});
