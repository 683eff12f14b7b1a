import assert from 'node:assert/strict';
import { CONNECT } from '../support/bytes.js';
import { conversation, DENY_X, fakeClock, settle } from './conversation.js';

conversation(
  'a message is injected in either direction, bypasses the gates, and is reported as generated',
  async (open) => {
    const events = [];
    const packet = (_client, { direction, outcome, topic }) =>
      topic && events.push([direction, outcome, topic]);
    const message = { topic: 'x', payload: 'p', retain: true, properties: { contentType: 'c' } };
    for (const [version, bytes] of [
      [4, "31 04 00 01 'x' 'p'"],
      [5, "31 09 00 01 'x' 04 03 00 01 'c' 'p'"],
    ]) {
      const { client, device, broker } = await open({ handlers: [DENY_X, { packet }] }).connects(version);
      assert.deepEqual([client.deliver(message), client.publish(message)], [true, true]);
      device.gets(bytes);
      broker.gets(bytes);
      assert.deepEqual(events.splice(0), [
        ['downlink', 'generated', 'x'],
        ['uplink', 'generated', 'x'],
      ]);
    }
  },
);

conversation(
  'an injected message is sent between whole packets, and never before the CONNACK',
  async (open) => {
    const talk = open({ handlers: [{ connect: (client) => client.deliver({ topic: 'a' }) }] });
    await talk.device.sends(CONNECT[4]);
    await talk.broker.sends("20 02 00 00  30 04 00 01 'b'");
    talk.client.deliver({ topic: 'c' });
    await talk.broker.sends("'p'");
    talk.device.gets("20 02 00 00  30 03 00 01 'a'  30 03 00 01 'c'  30 04 00 01 'b' 'p'");
  },
);

conversation(
  "nothing is sent before the CONNACK, above the receiver's limit, or after a DISCONNECT",
  async (open) => {
    const talk = open();
    const both = (payload) => [
      talk.client.deliver({ topic: 't', payload }),
      talk.client.publish({ topic: 't', payload }),
    ];
    await talk.device.sends("10 13 00 04 'MQTT' 05 02 00 3c 05 27 00 00 00 0a 00 01 'd'");
    assert.deepEqual(both(''), [false, false]);
    await talk.broker.sends('20 08 00 00 05 27 00 00 00 0b');
    assert.deepEqual(
      [both('1234'), both('12345'), both('123456')],
      [
        [true, true],
        [false, true],
        [false, false],
      ],
    );
    await talk.device.sends('e0 00');
    assert.deepEqual(both(''), [false, false]);
    await talk.broker.hangsUp();
    assert.deepEqual(both(''), [false, false]);
  },
);

conversation('an illegal message throws, and the connection goes on', async (open) => {
  const talk = await open().connects(4);
  for (const [message, cause] of [
    [{ topic: 'a/#' }, /wildcard/],
    [{ topic: '' }, /empty/],
    [{ topic: 't', payload: 7 }, /payload is not a Buffer/],
    [{ topic: 't', properties: { topicAlias: 1 } }, /cannot have the property topicAlias/],
    [{ topic: 't', properties: { subscriptionIdentifier: 1 } }, /a publish cannot have/],
  ])
    assert.throws(() => talk.client.publish(message), cause);
  talk.isOpen();
  talk.broker.getsNothing();
});

conversation(
  'a frozen receiver is sent a bounded amount, and gets every message that was accepted',
  async (open) => {
    const { client, device, broker } = await open().connects();
    device.isFrozen = true;
    let taken = 0;
    while (taken < 1e6 && client.deliver({ topic: 't' })) taken++;
    assert.ok(taken < 10_000, `${taken}`);
    await device.sends('c0 00');
    broker.gets('c0 00');
    await device.thaws();
    assert.equal(device.take().length, 5 * taken);
    assert.ok(client.deliver({ topic: 't' }));
  },
);

conversation("a handler's publishes do not keep a dead device alive", async (open, t) => {
  const wait = fakeClock(t);
  const talk = await open().connects();
  for (let seconds = 0; seconds < 140; seconds += 10) {
    talk.client.publish({ topic: 't' });
    await wait(10_000);
  }
  await settle();
  talk.closed('keepalive-timeout');
});
