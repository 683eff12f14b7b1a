// Cases from public bug reports, run against Mosquitto. The random histories check only codes; these also
// check messages.

import assert from 'node:assert/strict';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { topicPrefix } from '../../dist/lib/index.js';
import { hex } from '../support/bytes.js';
import { listen } from '../support/net.js';
import { needs } from '../support/programs.js';
import { PERSISTENT, setUp, V5 } from './rig.js';

const MOSQUITTO = needs('mosquitto');

const CASES = {
  async 'MQTT 5 with no Session Expiry'({ join, expect }) {
    await (await join('panel', 't', { ...V5, clean: false })).drop();
    await (await join('door')).publish('t');
    await expect('t', 'panel', /^client-left: .*session ended when it left.*Clean Start off is not enough/);
    await join('panel', 't', { ...V5, clean: false });
    await expect('t', 'panel', /^session-ended: .*session ended when it left/);
  },
  async 'a persistent session keeps its filters, and queues QoS 1 but not QoS 0'({ join, expect, get }) {
    await (await join('panel', 't', PERSISTENT)).drop();
    const door = await join('door');
    await door.publish('t');
    await expect('t', 'panel', /^client-left: .*should hold the message/);
    door.send({ cmd: 'publish', topic: 't', payload: 'weak' });
    await door.sync();
    await (await join('panel', '', PERSISTENT)).sync();
    await expect('t', 'panel', /^not-queued: .*published at QoS 0, and brokers need not queue that/);
    assert.deepEqual((await get('clients?client=panel')).clients[0].subscriptions, [{ topic: 't', qos: 1 }]);
  },
  async 'a message that expires in the queue'({ join, expect }, t) {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    await (await join('panel', 't', PERSISTENT)).drop();
    await (await join('door', '', V5)).publish('t', 'x', { properties: { messageExpiryInterval: 30 } });
    t.mock.timers.tick(45_000);
    await expect('t', 'panel', /^expired: .*Interval is 30 s, and it waited for 45 s/);
  },
  async 'a clean reconnect with no new subscription'({ join, expect }) {
    await (await join('panel', 't')).drop();
    await join('panel');
    const door = await join('door');
    await door.publish('t');
    await expect('t', '', /^not-subscribed: "panel" .*has not subscribed again to "t"/);
    await join('hub', '#');
    await door.publish('t');
    await expect('t', '', /has not subscribed again/, /^delivered: .*"hub"/);
  },
  async 'a retained message that was cleared'({ join, expect, topic }) {
    await (await join('door')).publish('t', 'open', { retain: true });
    await (await join('janitor')).publish('t', '', { retain: true });
    await join('panel', 't');
    await expect('t', 'panel', /^retained-cleared: .*cleared by "janitor"/);
    assert.equal((await topic('t')).retained, undefined);
  },
  async 'an old retained value, and a newer message that is not retained'({ join, expect, topic, get }) {
    await (await join('A')).publish('t', 'old', { retain: true });
    await (await join('B')).publish('t', 'new');
    await join('C', 't');
    await expect('t', 'C', /^subscribed-late: .*message of "B"/, /^delivered: .*retained message of "A"/);
    const { last, publisher, retainedValue, retainedBy, bytes } = await topic('t');
    assert.deepEqual(
      [last.payload.preview, publisher, retainedValue.payload.preview, retainedBy, bytes],
      ['new', 'B', 'old', 'A', 30],
    );
    const { journey } = await get(`packets/${(await get('packets?type=publish')).packets.at(-1).id}`);
    assert.deepEqual([journey.publish.clientId, journey.deliveries[0].retained], ['A', true]);
  },
  async 'a will that fires, and one that is discarded'({ join, expect, topic }) {
    const will = { will: { topic: 'status', payload: 'offline' } };
    const panel = await join('panel', 'status');
    const door = await join('door', '', will);
    await expect('status', 'panel', /^not-published: .*will of "door", which the broker sends/);
    await (await join('other')).publish('status', 'offline');
    await door.drop();
    await panel.sync();
    await expect('status', 'panel', /^delivered: .*It was the will of "door"/);
    assert.deepEqual([(await topic('status')).publisher, (await topic('status')).will], ['door', true]);
    const again = await join('door', '', will);
    await again.publish('status', 'online');
    await again.leave();
    await expect(
      'status',
      'panel',
      /^will-not-sent: The will of "door".*discarded.*DISCONNECT/,
      /^delivered/,
    );
  },
  async 'a typo in a filter, while another client subscribes to everything'({ join, expect }) {
    await join('panel', 'home/temprature');
    const hub = await join('hub', '#');
    await (await join('sensor')).publish('home/temperature');
    await hub.sync();
    await expect('home/temperature', '', /^filter-near-miss: "panel".*"temprature" is not/, /^delivered/);
  },
  async 'a publisher that has changed to a similar topic'({ join, expect }) {
    const panel = await join('panel', 'st/dev1');
    const sensor = await join('sensor');
    for (const name of ['st/dev1', 'st/dev2', 'st/Dev1']) await sensor.publish(name);
    await panel.sync();
    await expect(
      'st/dev1',
      'panel',
      /^filter-near-miss: .*"sensor" has begun to publish "st\/Dev1"/,
      /^delivered/,
    );
  },
  async 'a device that hangs up on one delivery'({ join, expect, diagnoses }) {
    await (await join('hub')).publish('config', 'x'.repeat(5000), { retain: true });
    for (let count = 0; count < 2; count++) {
      const device = await join('tiny');
      await device.subscribe('config', { qos: 0 });
      await device.sync();
      await device.drop();
    }
    const pattern = /^hung-up-on-delivery: .*"config", a packet of 5011 bytes/;
    await Promise.all([
      expect('config', 'tiny', pattern),
      expect('config', '', pattern),
      expect('', 'tiny', pattern),
    ]);
    assert.match((await diagnoses())[0], /^reconnect-loop: .*"config", a packet of 5011 bytes/);
  },
  async 'a client that acknowledges nothing'({ join, expect }) {
    const panel = await join('panel', 't', { ...V5, properties: { receiveMaximum: 2 } });
    panel.send = () => {};
    const door = await join('door');
    for (const payload of ['1', '2', '3']) await door.publish('t', payload);
    await expect('t', 'panel', /^window-full: .*2 earlier ones.*Receive Maximum is 2/);
  },
  async 'a CONNECT that the broker hangs up on is not an outage'({
    join,
    untilClosed,
    open,
    expect,
    get,
    diagnoses,
  }) {
    await (await join('door')).publish('t');
    await untilClosed(() =>
      open().socket.write(hex('10 13 00 04 4d 51 54 54 04 42 00 00 00 03 62 61 64 00 02 70 77')),
    );
    await expect('', 'bad', /^invalid-packet: "bad" tried to connect.*password.*MQTT-3\.1\.2-22/);
    await expect('t', '', /^not-subscribed/);
    assert.deepEqual((await get('overview')).unreachable, []);
    assert.deepEqual(
      (await diagnoses()).map((line) => line.split(':')[0]),
      ['invalid-packet'],
    );
  },
  async 'the protocol name MQTT with protocol level 3'({ untilClosed, open, expect }) {
    await untilClosed(() => open().socket.write(hex('10 0f 00 04 4d 51 54 54 03 02 00 00 00 03 6f 6c 64')));
    await expect('', 'old', /^invalid-packet: .*MQIsdp/);
  },
  async 'a bad filter, and a bad topic'({ join, expect }) {
    await (await join('panel')).sendInvalid('82 0a 00 01 00 05 61 2f 23 2f 23 00');
    await (await join('door')).publish('a/b');
    for (const client of ['panel', '']) await expect('a/b', client, /^invalid-packet: "panel".*"a\/#\/#"/);
    await (await join('tab')).sendInvalid('30 05 00 03 61 09 62');
    await expect('a\tb', '', /^invalid-packet: "tab" published/);
    await (await join('plus')).sendInvalid('30 09 00 07 61 2f 64 61 79 2b 31');
    await expect('', 'plus', /^invalid-packet: "plus" was disconnected.*"a\/day\+1"/);
    await expect('a/day', '', /^not-published/, /^invalid-packet: "plus"/);
  },
  async 'a takeover, and a healthy client'({ join, untilClosed, expect, ask }) {
    await join('twin');
    assert.deepEqual(
      (await ask('', 'twin')).map(({ code }) => code),
      ['connected'],
    );
    await untilClosed(() => join('twin'));
    await expect('', 'twin', /^taken-over: .*lost its client id/, /^connected/);
    await expect('', 'twim', /^client-unknown: .*Similar ids: "twin"/);
  },
  async 'a steady publisher that stops and then resumes'({ join, expect, diagnoses, recorder }, t) {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    const [sensor, button] = [await join('sensor'), await join('button')];
    for (const [index] of Array(8).entries()) {
      await sensor.publish('t');
      if (index % 3 === 0) await button.publish('b');
      t.mock.timers.tick(10_000);
    }
    const after = (milliseconds) => (
      t.mock.timers.tick(milliseconds),
      recorder.checkForAbsences(),
      diagnoses()
    );
    assert.deepEqual(await after(15_000), []);
    assert.deepEqual(await after(75_000), [
      'gone-silent: It is still connected. It published at least every 10 s, and now nothing for 100 s.',
    ]);
    await expect('', 'sensor', /^gone-silent/);
    await sensor.publish('t');
    assert.deepEqual(await after(0), []);
  },
};

for (const [name, play] of Object.entries(CASES))
  test(`why: ${name}`, MOSQUITTO, async (t) => play(await setUp(t), t));

test('why keeps tenants apart, and uses their own topic names', MOSQUITTO, async (t) => {
  const guard = {
    name: 'guard',
    authPublish: (_, { payload }) => `${payload}` !== 'no' || { deny: 'not that' },
  };
  const { join, expect } = await setUp(t, { handlers: [guard, topicPrefix({ template: 'tenants/%u/' })] });
  const [ann, bob] = [
    await join('door-a', '', { username: 'ann' }),
    await join('door-b', '', { username: 'bob' }),
  ];
  const panel = await join('panel', 'door', { username: 'ann' });
  await join('idle', '', { username: 'ann' });
  await ann.publish('door', 'no');
  await expect('door', 'panel', /^publish-denied: "door-a"/);
  await ann.publish('door', 'yes');
  await bob.publish('door', 'no');
  await panel.sync();
  for (const name of ['door', 'tenants/ann/door'])
    await expect(name, 'panel', /^delivered: .*"door" to "panel"/);
  await expect('door', 'idle', /^not-subscribed: .*Subscribe it to "door"\. \[observed]$/);
  await expect('door', 'door-b', /^publish-denied: "door-b"/);
});

test('a broker that hangs up on MQTT 5 may not support it, and one that hangs up on every client is down', async (t) => {
  let isUp = true;
  const server = createServer((socket) =>
    socket
      .on('error', () => {})
      .once('data', (connect) =>
        isUp && connect[8] === 4 ? socket.write(hex('20 02 00 00')) : socket.end(),
      ),
  );
  const { join, untilClosed, expect, get, diagnoses } = await setUp(t, {
    target: `mqtt://127.0.0.1:${await listen(t, server)}`,
  });
  const old = await join('old');
  await untilClosed(() => join('new', '', V5));
  await expect('', 'new', /^client-refused: .*no client in MQTT 5\. It may lack that version/);
  assert.match((await diagnoses()).join(), /^version-refused/);
  isUp = false;
  await untilClosed(() => join('surplus'));
  await expect('', 'surplus', /^client-refused: .*though it serves others/);
  assert.deepEqual((await get('overview')).unreachable, []);

  await old.drop();
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 60_000 });
  await untilClosed(() => join('old'));
  await expect('', 'old', /^broker-unreachable: .*does not answer in MQTT/);
});
