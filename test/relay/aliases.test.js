import assert from 'node:assert/strict';
import { packet, string, uint16 } from '../support/bytes.js';
import { conversation, DENY_X } from './conversation.js';

const define = (topic, payload = '1') => `30 08 00 01 '${topic}' 03 23 00 01 '${payload}'`;
const use = (payload = '1') => `30 07 00 00 03 23 00 01 '${payload}'`;
const both = (gate) => [{ authPublish: gate, authDeliver: gate }];

for (const [from, to] of [
  ['device', 'broker'],
  ['broker', 'device'],
]) {
  const talkUnder = async (open, handlers) => {
    const talk = await open({ handlers }).connects(5);
    return { talk, sender: talk[from], receiver: talk[to] };
  };

  conversation(`the ${from}'s aliases are resolved for hooks, and pass unchanged`, async (open) => {
    const seen = [];
    const packetTopics = { packet: (_client, event) => event.topic && seen.push(event.packet.topic) };
    const { sender, receiver } = await talkUnder(open, [
      ...both((_client, { topic }) => void seen.push(topic)),
      packetTopics,
    ]);
    await sender.sends(`${define('a')} ${use()}`);
    receiver.gets(`${define('a')} ${use()}`);
    assert.deepEqual(seen, ['a', 'a', 'a', 'a']);
  });

  conversation(
    `the ${from}'s alias for a denied topic does not resolve to its previous topic`,
    async (open) => {
      const { sender, receiver } = await talkUnder(open, [DENY_X]);
      await sender.sends(`${define('a')} ${define('x')} ${use()}`);
      receiver.gets(define('a'));
    },
  );

  conversation(`the ${to} gets the full topic of an alias whose definition was denied`, async (open) => {
    const { sender, receiver } = await talkUnder(
      open,
      both((_client, { payload }) => payload.toString() !== 'n'),
    );
    await sender.sends(`${define('a')} ${define('b', 'n')} ${use()} ${use()}`);
    receiver.gets(`${define('a')} ${define('b')} ${use()}`);
  });

  conversation(`the ${from}'s alias follows each message's own rewrite`, async (open) => {
    const { sender, receiver } = await talkUnder(
      open,
      both((_client, message) => void (message.topic = message.payload.toString())),
    );
    await sender.sends(`${define('a', 'b')} ${use('c')} ${use('a')} ${use('a')}`);
    receiver.gets(`${define('b', 'b')} ${define('c', 'c')} ${define('a', 'a')} ${use('a')}`);
  });

  conversation(`an alias that the ${from} never defined ends the connection`, async (open) => {
    const { talk, sender, receiver } = await talkUnder(open, [DENY_X]);
    await sender.sends(use());
    assert.ok(!receiver.take().includes(0x30));
    talk.closed('protocol-error', /alias 1/);
  });
}

conversation('the topics behind aliases are bounded', async (open) => {
  const talk = await open({ handlers: [DENY_X] }).connects(5);
  const aliases = Array.from({ length: 80 }, (_, n) =>
    packet(0x30, string('x'.repeat(60_000)), '03 23', uint16(n + 1)),
  );
  await talk.device.sends(Buffer.concat(aliases));
  talk.device.gets('e0 02 97 00');
  talk.closed('limit-exceeded');
});

const grow = both((_client, message) => void (message.topic = 'a-much-longer-topic'));

conversation("a rewrite over the broker's maximum packet size is refused unacknowledged", async (open) => {
  const talk = await open({ handlers: grow }).connects(5, undefined, '20 08 00 00 05 27 00 00 00 14');
  await talk.device.sends("32 06 00 01 't' 00 01 00");
  talk.broker.getsNothing();
  talk.device.gets('e0 02 95 00');
  talk.closed('packet-too-large', /the broker accepts 20/);
});

conversation(
  "a rewrite over the device's maximum packet size is discarded, as a broker would",
  async (open) => {
    const talk = await open({ handlers: grow }).connects(
      5,
      "10 13 00 04 'MQTT' 05 02 00 3c 05 27 00 00 00 14 00 01 'd'",
    );
    await talk.broker.sends("32 06 00 01 't' 00 01 00");
    talk.device.getsNothing();
    talk.broker.gets('40 02 00 01');
    assert.equal(talk.denials[0].kind, 'too-large');
  },
);

conversation("a denied message may not define an alias above the broker's maximum", async (open) => {
  const defining = (alias) => packet(0x30, string('x'), '03 23', uint16(alias));
  const talk = await open({ handlers: [DENY_X] }).connects(5, undefined, '20 06 00 00 03 22 00 0a');
  await talk.device.sends(defining(10));
  talk.isOpen();
  await talk.device.sends(defining(11));
  talk.closed('protocol-error');
  talk.device.gets('e0 02 94 00');
});
