import assert from 'node:assert/strict';
import { hex, packet, string, uint16 } from '../support/bytes.js';
import { conversation, DENY_X, fakeClock } from './conversation.js';

const handlers = [DENY_X];

for (const [version, denied] of [
  [3, '02'],
  [4, '80'],
]) {
  conversation(
    `level ${version}: only allowed filters are forwarded, and one SUBACK answers all`,
    async (open) => {
      const { device, broker } = await open({ handlers }).connects(version);
      await device.sends("82 0e 00 09 00 01 'a' 01 00 01 'x' 02 00 01 'b' 02");
      broker.gets("82 0a 00 09 00 01 'a' 01 00 01 'b' 02");
      await broker.sends('90 04 00 09 00 01');
      device.gets(`90 05 00 09 00 ${denied} 01`);

      await device.sends("82 06 00 0a 00 01 'x' 02");
      device.gets(`90 03 00 0a ${denied}`);
      broker.getsNothing();
    },
  );

  conversation(`level ${version}: UNSUBSCRIBE is filtered likewise`, async (open) => {
    const { device, broker } = await open({ handlers }).connects(version);
    await device.sends("a2 08 00 09 00 01 'x' 00 01 'a'  a2 05 00 0a 00 01 'x'");
    broker.gets("a2 05 00 09 00 01 'a'");
    await broker.sends('b0 02 00 09');
    device.gets('b0 02 00 0a  b0 02 00 09');
  });
}

conversation('MQTT 5 keeps its options and properties, and is told 0x87', async (open) => {
  const { device, broker } = await open({ handlers }).connects(5);
  await device.sends("82 0d 00 09 02 0b 07 00 01 'x' 00 00 01 'a' 2d");
  broker.gets("82 09 00 09 02 0b 07 00 01 'a' 2d");
  await broker.sends("90 08 00 09 04 1f 00 01 'r' 01");
  device.gets("90 09 00 09 04 1f 00 01 'r' 87 01");

  await device.sends("a2 09 00 0a 00 00 01 'a' 00 01 'x'  a2 06 00 0b 00 00 01 'x'");
  broker.gets("a2 06 00 0a 00 00 01 'a'");
  await broker.sends('b0 04 00 0a 00 11');
  device.gets('b0 04 00 0b 00 87  b0 05 00 0a 00 11 87');
});

for (const [prefix, share] of [
  ['$share/g/', 'g'],
  ['$queue/', '$queue'],
  ['$local/', '$local'],
  ['$local/$share/g/', 'g'],
  ['', undefined],
]) {
  conversation(`the prefix "${prefix}" is split off for gates, and put back`, async (open) => {
    let seen;
    const authSubscribe = (_client, subscription) => {
      seen = { ...subscription };
      Object.assign(subscription, { topic: 'b/+', qos: 0 });
    };
    const { device, broker } = await open({ handlers: [{ authSubscribe }] }).connects(5);
    const subscribe = (filter, options) =>
      packet(0x82, '00 01 00', uint16(filter.length), `'${filter}' ${options}`);
    await device.sends(subscribe(`${prefix}a/+`, '22'));
    assert.deepEqual(seen, { topic: 'a/+', qos: 2, share });
    broker.gets(subscribe(`${prefix}b/+`, '20'));
  });
}

conversation('observers are notified of what the broker granted, once it has answered', async (open) => {
  const heard = [];
  const hear = (_client, what) => heard.push(what);
  const { device, broker } = await open({
    handlers: [DENY_X, { subscribe: hear, unsubscribe: hear }],
  }).connects();
  await device.sends("82 0e 00 09 00 01 'x' 01 00 01 'a' 02 00 01 'b' 02  a2 05 00 0a 00 01 'a'");
  assert.deepEqual(heard, []);
  await broker.sends('90 04 00 09 01 80  b0 02 00 0a');
  assert.deepEqual(heard, [[{ topic: 'a', qos: 1, share: undefined }], ['a']]);
});

conversation('a SUBACK that does not fit its SUBSCRIBE ends the connection', async (open) => {
  const talk = await open({ handlers }).connects();
  await talk.device.sends("82 0a 00 09 00 01 'a' 01 00 01 'x' 02");
  await talk.broker.sends('90 04 00 09 00 01');
  talk.closed('malformed-packet', /2 codes for 1 filters/);
});

const IDS = Array.from({ length: 1000 }, (_, index) => uint16(index + 1));
const HALF_DENIED = Buffer.concat(IDS.map((id) => packet(0x82, id, "00 01 'a' 00 00 01 'x' 00")));

for (const [name, stack] of Object.entries({
  'no handler': [],
  gates: handlers,
  observers: [{ subscribe() {} }],
})) {
  conversation(`with ${name}, a broker that never sends SUBACK holds nothing up`, async (open) => {
    const { device, broker } = await open({ handlers: stack }).connects();
    const sent = Buffer.concat([...IDS.map((id) => packet(0x82, id, "00 01 'a' 00")), hex('c0 00')]);
    await device.sends(sent);
    broker.gets(sent);
  });
}

conversation('observers miss only the oldest of too many unanswered subscriptions', async (open) => {
  const heard = [];
  const { device, broker } = await open({
    handlers: [{ subscribe: (_, [{ topic }]) => heard.push(topic[0]) }],
  }).connects();
  const long = (id, letter) => packet(0x82, uint16(id), string(letter.repeat(60_000)), '00');
  await device.sends(
    Buffer.concat(Array.from({ length: 100 }, (_, index) => long(index + 1, index ? 'b' : 'a'))),
  );
  await broker.sends('90 03 00 01 00  90 03 00 64 00');
  device.gets('90 03 00 01 00  90 03 00 64 00');
  assert.deepEqual(heard, ['b']);
});

conversation('answers that must be merged pause the device, and all get through in the end', async (open) => {
  const { device, broker } = await open({ handlers }).connects();
  await device.sends(HALF_DENIED);
  let passed = broker.take().length / 8;
  assert.ok(passed < 1000);
  for (let answered = 0; answered < passed; passed += broker.take().length / 8)
    await broker.sends(
      Buffer.concat(IDS.slice(answered, (answered = passed)).map((id) => packet(0x90, id, '00'))),
    );
  device.gets(Buffer.concat(IDS.map((id) => packet(0x90, id, '00 80'))));
});

conversation('a device paused for a SUBACK is closed if the broker never answers', async (open, t) => {
  const wait = fakeClock(t);
  const talk = await open({ handlers }).connects();
  await talk.device.sends(HALF_DENIED);
  await wait(10_000);
  talk.closed('broker-unavailable', 'no-answer');
});

conversation('the filters of one packet are bounded', async (open) => {
  const talk = await open().connects();
  await talk.device.sends(packet(0x82, '00 01', "00 01 'a' 00 ".repeat(10_001)));
  talk.closed('malformed-packet', /more than 10000 filters/);
});
