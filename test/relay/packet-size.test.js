// MQTT-3.1.2-24: nothing above the device's Maximum Packet Size may be sent to it.

import { conversation, DENY_X } from './conversation.js';

const limitedTo = (size, aliases = '') =>
  `10 ${aliases ? 16 : 13} 00 04 'MQTT' 05 02 00 3c 0${aliases ? 8 : 5} 27 00 00 00 ${size} ${aliases} 00 01 'd'`;
const RAISE_LIMIT = { authConnect: (_client, { properties }) => void (properties.maximumPacketSize += 10) };

conversation(
  'a merged SUBACK that is too large drops its reason string, and then its user properties',
  async (open) => {
    for (const [size, expected] of [
      ['11', "90 0c 00 09 07 26 00 01 'k' 00 01 'v' 87 01"],
      ['0d', '90 05 00 09 00 87 01'],
    ]) {
      const { device, broker } = await open({ handlers: [DENY_X] }).connects(5, limitedTo(size));
      await device.sends("82 0b 00 09 00 00 01 'x' 00 00 01 'a' 01");
      await broker.sends("90 0f 00 09 0b 1f 00 01 'r' 26 00 01 'k' 00 01 'v' 01");
      device.gets(expected);
    }
  },
);

conversation("the proxy's own packets take their shortest form, or end the connection", async (open) => {
  const talk = await open({ handlers: [DENY_X] }).connects(5, limitedTo('05'));
  await talk.device.sends("32 06 00 01 'x' 00 01 00");
  talk.device.gets('40 03 00 01 87');
  await talk.device.sends("82 07 00 09 00 00 01 'x' 00");
  talk.closed('packet-too-large', /a SUBACK has 6 bytes, and the client accepts 5/);
  talk.device.gets('e0 02 95 00');
});

conversation(
  'if a gate raises the limit that the broker is told, the proxy enforces the original limit',
  async (open) => {
    const { device, broker } = await open({ handlers: [RAISE_LIMIT] }).connects(5, limitedTo('09'));
    await broker.sends(
      "32 07 00 01 'a' 00 01 00 'p'  32 08 00 01 'a' 00 02 00 'pq'  40 08 00 07 10 04 1f 00 01 'r'",
    );
    device.gets("32 07 00 01 'a' 00 01 00 'p'  40 03 00 07 10");
    await device.sends('40 02 00 01');
    broker.gets('40 02 00 01  40 02 00 02');
  },
);

conversation('a renamed delivery keeps its alias in place of a topic that would not fit', async (open) => {
  const handlers = [{ authDeliver: (_client, message) => void (message.topic = 'long') }];
  const { device, broker } = await open({ handlers }).connects(5, limitedTo('0c', '22 00 01'));
  await broker.sends("30 07 00 01 'a' 03 23 00 01  30 0a 00 00 03 23 00 01 'data'");
  device.gets("30 0a 00 04 'long' 03 23 00 01  30 0a 00 00 03 23 00 01 'data'");
});
