import assert from 'node:assert/strict';
import { packet } from '../support/bytes.js';
import { conversation, deferred, DENY_X, fakeClock } from './conversation.js';

const TEN_SECONDS = "10 0d 00 04 'MQTT' 04 02 00 0a 00 01 'd'";
const DENIED = "30 03 00 01 'x'";

async function answerPings(broker) {
  const pings = broker.take();
  assert.match(pings.toString('hex'), /^(c000){1,2}$/);
  await broker.sends('d0 00 '.repeat(pings.length / 2));
}

conversation(
  'the proxy pings for a device whose traffic is denied, and swallows the answer',
  async (open, t) => {
    const pass = fakeClock(t);
    const { device, broker } = await open({ handlers: [DENY_X] }).connects(4, TEN_SECONDS);
    for (let round = 0; round < 4; round++) {
      await pass(9000);
      await device.sends(DENIED);
      await answerPings(broker);
    }
    device.getsNothing();
    await device.sends('c0 00');
    await broker.sends('d0 00');
    device.gets('d0 00');
  },
);

conversation('a denied message soon after a ping causes one more ping, after a delay', async (open, t) => {
  const pass = fakeClock(t);
  const { device, broker } = await open({ handlers: [DENY_X] }).connects(4, TEN_SECONDS);
  await pass(1000);
  await device.sends(DENIED);
  broker.getsNothing();
  await pass(7000);
  broker.gets('c0 00');
  await broker.sends('d0 00');
  await pass(60_000);
  broker.getsNothing();
});

conversation("it pings through a slow upload, at the broker's own keep-alive", async (open, t) => {
  const pass = fakeClock(t);
  const { device, broker } = await open().connects(5, undefined, '20 06 00 00 03 13 00 0a');
  for (const part of ['30 05', '00 01', "'t' 00"]) {
    await pass(8000);
    await device.sends(part);
    await answerPings(broker);
  }
  await device.sends("'p'");
  broker.gets("30 05 00 01 't' 00 'p'");
});

conversation('the proxy pings while a gate delays the device', async (open, t) => {
  const pass = fakeClock(t);
  const talk = await open({ handlers: [{ authPublish: deferred }], hookTimeout: 60_000 }).connects(
    4,
    TEN_SECONDS,
  );
  await talk.device.sends(DENIED);
  await pass(31_000);
  assert.match(talk.broker.take().toString('hex'), /^(c000){4,6}$/);
  talk.isOpen();
});

conversation('a silent device is left to the broker', async (open, t) => {
  const pass = fakeClock(t);
  const talk = await open({ handlers: [DENY_X] }).connects(4, TEN_SECONDS);
  await pass(60_000);
  talk.broker.getsNothing();
  talk.isOpen();
});

conversation('acks that the proxy gives do not keep a dead device alive', async (open, t) => {
  const pass = fakeClock(t);
  const talk = await open({ handlers: [DENY_X] }).connects(4, TEN_SECONDS);
  for (let round = 0; round < 6; round++) {
    await pass(4000);
    await talk.broker.sends("32 05 00 01 'x' 00 01");
  }
  talk.closed('keepalive-timeout');
});

conversation('a blocked downlink does not keep a dead device alive', async (open, t) => {
  const pass = fakeClock(t);
  const talk = await open().connects(4, TEN_SECONDS);
  talk.device.isFrozen = true;
  await talk.broker.sends(packet(0x30, "00 01 't'", Buffer.alloc(100_000)));
  await pass(15_000);
  talk.isOpen();
  await pass(8000);
  talk.closed('keepalive-timeout');
});

conversation('a publish rate slows a device down and drops nothing', async (open, t) => {
  const pass = fakeClock(t);
  const { device, broker } = await open({ maxPublishRate: 10 }).connects();
  await device.sends("30 03 00 01 't' ".repeat(35));
  const counts = [];
  for (let second = 0; second < 5; second++) {
    counts.push(broker.take().length / 5);
    await pass(1010);
  }
  assert.deepEqual(counts, [10, 10, 10, 5, 0]);
});
