import assert from 'node:assert/strict';
import { hex } from '../support/bytes.js';
import { conversation, DENY_X } from './conversation.js';

const handlers = [DENY_X];

for (const [from, to] of [
  ['device', 'broker'],
  ['broker', 'device'],
]) {
  conversation(`a denied message from the ${from} is dropped, and its handshake finished`, async (open) => {
    const { [from]: sender, [to]: receiver } = await open({ handlers }).connects();
    await sender.sends(
      "30 03 00 01 'x'  32 05 00 01 'x' 00 01  34 05 00 01 'x' 00 02  3c 05 00 01 'x' 00 02",
    );
    sender.gets('40 02 00 01  50 02 00 02  50 02 00 02');
    await sender.sends('62 02 00 02');
    sender.gets('70 02 00 02');
    receiver.getsNothing();

    await sender.sends("34 05 00 01 't' 00 02  62 02 00 02");
    receiver.gets("34 05 00 01 't' 00 02  62 02 00 02");
  });

  conversation(`local acks to the ${from} stay in order with the relayed ones`, async (open) => {
    const { [from]: sender, [to]: receiver } = await open({ handlers }).connects();
    await sender.sends(
      "32 05 00 01 't' 00 01  32 05 00 01 'x' 00 02  34 05 00 01 't' 00 03  34 05 00 01 'x' 00 04",
    );
    sender.getsNothing();
    await receiver.sends('40 02 00 01');
    sender.gets('40 02 00 01  40 02 00 02');
    await receiver.sends('50 02 00 03');
    sender.gets('50 02 00 03  50 02 00 04');
    await sender.sends('62 02 00 03  62 02 00 04');
    sender.getsNothing();
    await receiver.sends('70 02 00 03');
    sender.gets('70 02 00 03  70 02 00 04');
  });
}

conversation('a broker that answers QoS 1 ahead of QoS 2 does not get PUBACKs out of order', async (open) => {
  const { device, broker } = await open({ handlers }).connects();
  await device.sends("34 05 00 01 't' 00 01  32 05 00 01 'x' 00 02  32 05 00 01 't' 00 03");
  await broker.sends('40 02 00 03  50 02 00 01');
  device.gets('40 02 00 02  40 02 00 03  50 02 00 01');
});

conversation('an MQTT 5 publisher is told 0x87, and the broker gets plain acks', async (open) => {
  const { device, broker } = await open({ handlers }).connects(5);
  const denied = "32 06 00 01 'x' 00 01 00  34 06 00 01 'x' 00 02 00";
  await device.sends(denied);
  device.gets('40 04 00 01 87 00  50 04 00 02 87 00');
  await broker.sends(`${denied} 62 02 00 02`);
  broker.gets('40 02 00 01  50 02 00 02  70 02 00 02');
  device.getsNothing();
});

conversation("a gate's code is used where the ack can carry it", async (open) => {
  const authPublish = (_client, { payload }) => ({ deny: 'no', code: payload[0] });
  const { device } = await open({ handlers: [{ authPublish }] }).connects(5);
  await device.sends("32 07 00 01 'x' 00 01 00 97  32 07 00 01 'x' 00 02 00 86");
  device.gets('40 04 00 01 97 00  40 04 00 02 87 00');
});

conversation('a retry that is denied does not leave its id in use at the broker', async (open) => {
  const { device, broker } = await open({ handlers }).connects(4, undefined, '20 02 01 00');
  await device.sends("3c 05 00 01 'x' 00 07  62 02 00 07");
  broker.gets('62 02 00 07');
  await broker.sends('70 02 00 07');
  device.gets('50 02 00 07  70 02 00 07');
});

conversation('a denied retry of a message in flight is not acknowledged twice', async (open) => {
  const { device, broker } = await open({ handlers: [{ authPublish: (_client, { dup }) => !dup }] }).connects(
    3,
  );
  await device.sends("32 05 00 01 't' 00 07  3a 05 00 01 't' 00 07");
  await broker.sends('40 02 00 07');
  device.gets('40 02 00 07');
});

for (const [name, options] of [
  ['the deny action', { handlers, denyAction: 'disconnect' }],
  [
    'a verdict',
    {
      handlers: [{ authPublish: (_client, { topic }) => topic !== 'x' || { deny: 'no', disconnect: true } }],
    },
  ],
]) {
  conversation(`${name} can make a denied publish close the connection`, async (open) => {
    const talk = await open(options).connects(5);
    await talk.device.sends("30 04 00 01 't' 00  32 06 00 01 'x' 00 01 00  30 04 00 01 't' 00");
    talk.broker.gets("30 04 00 01 't' 00");
    talk.device.gets('e0 02 87 00');
    talk.closed('denied');
  });
}

conversation("the deny action does not punish a client for the broker's messages", async (open) => {
  const talk = await open({ handlers, denyAction: 'disconnect' }).connects();
  await talk.broker.sends("30 03 00 01 'x'");
  talk.isOpen();
});

conversation('a device that never reads its local acks is paused', async (open) => {
  const { device } = await open({ handlers }).connects();
  device.isFrozen = true;
  const flood = hex("32 05 00 01 'x' 00 01 ".repeat(5000));
  for (let count = 0; count < 8; count++) await device.sends(flood);
  assert.ok(device.stream.isPaused());
  assert.ok(device.stream.writableLength < 100_000);
  await device.thaws();
  assert.equal(device.take().length, 8 * 5000 * 4);
});

conversation('local acks that wait behind an unanswered message are bounded', async (open) => {
  const talk = await open({ handlers }).connects();
  await talk.device.sends(`32 05 00 01 't' 00 01 ${"32 05 00 01 'x' 00 02 ".repeat(65_536)}`);
  talk.closed('limit-exceeded');
});
