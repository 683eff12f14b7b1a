// By default, a device is sent the reason for a close only if a retry cannot help.

import assert from 'node:assert/strict';
import { brokerCredentials } from '../../dist/lib/index.js';
import { CONNACK, CONNECT } from '../support/bytes.js';
import { conversation, fakeClock, settle } from './conversation.js';

const outageReply = 'close';
const down = () => {
  throw new Error('down');
};

const BEFORE_CONNACK = {
  'an unreachable broker': ['broker-unavailable', ({ broker }) => broker.breaks('ECONNREFUSED')],
  'a broker that hangs up': ['broker-unavailable', ({ broker }) => broker.hangsUp()],
  'a silent broker': ['broker-unavailable', (_talk, wait) => wait(10_000)],
  "a load balancer's error page": ['not-mqtt', ({ broker }) => broker.sends("'HTTP/1.1 503 '")],
  'a failing gate': ['hook-failed', () => {}, [{ authConnect: down }]],
};

for (const [name, [code, happen, handlers]] of Object.entries(BEFORE_CONNACK)) {
  conversation(`${name} gets the device no CONNACK`, async (open, t) => {
    const wait = fakeClock(t);
    for (const version of [3, 4, 5]) {
      const talk = open({ outageReply, handlers });
      await talk.device.sends(CONNECT[version]);
      await happen(talk, wait);
      talk.closed(code);
      talk.device.getsNothing();
    }
  });
}

conversation('a failing gate and a shutdown flush pending packets, and add no DISCONNECT', async (open) => {
  const handlers = [{ authPublish: (_client, { topic }) => (topic === 'x' ? false : down()) }];
  const failing = await open({ outageReply, handlers }).connects(5);
  await failing.device.sends("32 06 00 01 'x' 00 01 00  32 06 00 01 'a' 00 02 00");
  failing.closed('hook-failed');
  failing.device.gets('40 04 00 01 87 00');

  const stopping = await open({ outageReply }).connects(5);
  stopping.broker.push("30 04 00 01 'a' 00");
  stopping.relay.shutDown();
  await settle();
  stopping.closed('shutdown');
  stopping.device.gets("30 04 00 01 'a' 00");
});

conversation('`later` on any gate closes the connection and acknowledges nothing', async (open) => {
  const later = (_client, { topic }) => (topic === 'x' ? { deny: 'busy', later: true } : topic !== 'd');
  const handlers = [{ authPublish: later, authDeliver: later, authSubscribe: later, authUnsubscribe: later }];
  for (const [sender, packet] of [
    ['device', "32 06 00 01 'x' 00 01 00"],
    ['broker', "34 06 00 01 'x' 00 01 00"],
    ['device', "82 0f 00 01 00 00 01 'd' 00 00 01 'a' 00 00 01 'x' 00"],
    ['device', "a2 06 00 01 00 00 01 'x'"],
  ]) {
    const talk = await open({ outageReply, handlers }).connects(5);
    await talk[sender].sends(packet);
    talk.closed('throttled');
    talk.device.getsNothing();
    talk.broker.getsNothing();
  }
  const withWill = open({ outageReply, handlers });
  await withWill.device.sends("10 13 00 04 'MQTT' 04 06 00 3c 00 01 'c' 00 01 'x' 00 01 'w'");
  withWill.closed('throttled');
  withWill.device.getsNothing();
});

conversation(
  "a refusal of the proxy's own credentials is an outage, and any other is passed on",
  async (open) => {
    const handlers = [brokerCredentials({ username: 'proxy', password: 'old' })];
    for (const [version, reply, connack, passedOn] of [
      [4, 'close', '20 02 00 04', ''],
      [4, 'close', '20 02 00 05', ''],
      [5, 'close', '20 03 00 87 00', ''],
      [5, 'code', '20 03 00 86 00', '20 03 00 88 00'],
      [4, 'close', '20 02 00 02', '20 02 00 02'],
    ]) {
      const talk = open({ outageReply: reply, handlers });
      await talk.device.sends(CONNECT[version]);
      await talk.broker.sends(connack);
      talk.closed('broker-refused');
      talk.device.gets(passedOn);
    }
  },
);

conversation('the reason is still sent if a retry cannot help', async (open) => {
  const denied = open({ outageReply, handlers: [{ authConnect: () => ({ deny: 'full', code: 0x89 }) }] });
  await denied.device.sends(CONNECT[5]);
  denied.device.gets('20 03 00 89 00');

  const refused = open({ outageReply });
  await refused.connects(5, CONNECT[5], '20 03 00 88 00');

  const garbled = await open({ outageReply }).connects(5);
  await garbled.device.sends(CONNECT[5]);
  garbled.device.gets('e0 02 82 00');

  const expired = await open({ outageReply }).connects(5);
  expired.client.close('expired', 0xa0);
  expired.device.gets('e0 02 a0 00');
});

conversation(
  'a withdrawn will is a DISCONNECT to the broker, and a lost connection to the device',
  async (open) => {
    for (const version of [4, 5]) {
      const talk = await open().connects(version);
      talk.client.withdrawWill('no longer allowed');
      await settle();
      talk.closed('closed-by-handler', /no longer allowed/);
      talk.broker.gets('e0 00');
      talk.device.getsNothing();
    }
  },
);

conversation(
  'the client object exposes the assigned id and Session Present from the CONNACK',
  async (open) => {
    const noId = "10 0d 00 04 'MQTT' 05 00 00 3c 00 00 00";
    const { client } = await open().connects(5, noId, "20 08 01 00 05 12 00 02 'id'");
    assert.deepEqual([client.id, client.assignedId, client.sessionPresent], ['', 'id', true]);
    const { client: other } = await open().connects(5, CONNECT[5], CONNACK[5]);
    assert.deepEqual([other.assignedId, other.sessionPresent], [undefined, false]);
  },
);
