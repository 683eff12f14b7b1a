import assert from 'node:assert/strict';
import { CONNACK, CONNECT, packet } from '../support/bytes.js';
import { conversation, deferred, fakeClock, settle } from './conversation.js';

const [ONE, TWO] = ["30 04 00 01 't' '1'", "30 04 00 01 't' '2'"];
const LARGE = packet(0x30, "00 01 't'", Buffer.alloc(100_000));

conversation(
  'the packets of a device that hangs up without reading are delivered, including its DISCONNECT',
  async (open) => {
    for (const leave of ['hangsUp', 'breaks']) {
      const talk = open({ handlers: [{ authConnect: () => true, authPublish: () => true }] });
      await talk.device.sends(`${CONNECT[4]} ${ONE} e0 00`);
      await talk.device[leave]();
      await talk.broker.sends(CONNACK[4]);
      talk.broker.gets(`${CONNECT[4]} ${ONE} e0 00`);
      await talk.broker.hangsUp();
      talk.closed('client-disconnected');
      assert.equal(talk.isReleased, true);
    }
  },
);

conversation('order holds behind a slow gate, and a reset loses nothing that was read', async (open) => {
  const verdict = deferred();
  const authPublish = (_client, { payload }) => (payload.toString() === '1' ? verdict : true);
  const talk = await open({ handlers: [{ authPublish }] }).connects();
  await talk.device.sends(`${TWO} ${ONE} c0 00`);
  talk.broker.gets(TWO);
  for (let count = 0; count < 100; count++) await talk.device.sends(TWO);
  assert.ok(talk.device.stream.isPaused());
  await talk.device.breaks();
  assert.equal(talk.broker.isClosed, false);
  verdict.resolve();
  await settle();
  talk.broker.gets(`${ONE} c0 00 ${`${TWO} `.repeat(100)}`);
  talk.closed('client-closed', /ECONNRESET/);
});

conversation('a lost device is not followed by a DISCONNECT, so its will fires', async (open) => {
  const talk = await open().connects(5);
  await talk.device.sends('30 09 00');
  await talk.device.breaks();
  talk.broker.getsNothing();
  talk.closed('client-closed', /in the middle of a packet/);
});

conversation('a device that closes only its sending half still gets its answers', async (open) => {
  const talk = await open().connects();
  await talk.device.sends("32 05 00 01 't' 00 01");
  await talk.device.hangsUp();
  assert.ok(talk.broker.isClosed);
  await talk.broker.sends('40 02 00 01');
  await talk.broker.hangsUp();
  talk.device.gets('40 02 00 01');
  talk.closed('client-closed');
});

conversation('what the broker sent before it hung up is delivered', async (open) => {
  const verdict = deferred();
  const talk = await open({ handlers: [{ authDeliver: () => verdict }] }).connects(5);
  await talk.broker.sends("30 04 00 01 't' 00  e0 01 8e");
  await talk.broker.hangsUp();
  assert.equal(talk.device.isClosed, false);
  verdict.resolve();
  await settle();
  talk.device.gets("30 04 00 01 't' 00  e0 01 8e");
  talk.closed('broker-disconnected', /session taken over/);
});

conversation('client.close() tells an MQTT 5 client why, and the broker nothing', async (open) => {
  const talk = await open().connects(5);
  talk.client.close('your token expired', 0xa0);
  talk.client.close('again');
  await settle();
  talk.device.gets('e0 02 a0 00');
  talk.broker.getsNothing();
  talk.closed('closed-by-handler', /your token expired/);
});

conversation('a gate that closes its client forwards nothing more', async (open) => {
  const talk = await open({ handlers: [{ authPublish: (client) => client.close() }] }).connects();
  await talk.device.sends(`${ONE} ${TWO}`);
  talk.broker.getsNothing();
  talk.closed('closed-by-handler');
});

conversation('a shutdown delivers what was read, then sends the reason', async (open) => {
  const verdict = deferred();
  const talk = await open({ handlers: [{ authPublish: () => verdict }] }).connects(5);
  await talk.device.sends("30 04 00 01 'a' 00  30 04 00 01 'b' 00");
  talk.relay.shutDown();
  await talk.device.sends("30 04 00 01 'c' 00");
  verdict.resolve();
  await settle();
  talk.broker.gets("30 04 00 01 'a' 00  30 04 00 01 'b' 00");
  talk.device.gets('e0 02 8b 00');
  talk.closed('shutdown');
});

conversation(
  'a shutdown lets a handshake finish, so that the packets after the CONNECT are delivered',
  async (open) => {
    const talk = open();
    await talk.device.sends(`${CONNECT[4]} ${ONE}`);
    talk.relay.shutDown();
    await talk.broker.sends(CONNACK[4]);
    talk.broker.gets(`${CONNECT[4]} ${ONE}`);
    talk.closed('shutdown');
  },
);

for (const [from, to] of [
  ['device', 'broker'],
  ['broker', 'device'],
]) {
  conversation(`a slow ${to} pauses the ${from}`, async (open) => {
    const talk = await open().connects();
    talk[to].isFrozen = true;
    for (let count = 0; count < 5; count++) await talk[from].sends(LARGE);
    assert.ok(talk[from].stream.isPaused());
    assert.equal(talk[to].stream.writableLength, LARGE.length);
    await talk[to].thaws();
    talk[to].gets(Buffer.concat(Array(5).fill(LARGE)));
  });

  conversation(`a dead ${from} does not wait for ever on a frozen ${to}`, async (open, t) => {
    const pass = fakeClock(t);
    const talk = await open().connects(4, "10 0d 00 04 'MQTT' 04 02 00 00 00 01 'd'");
    talk[to].isFrozen = true;
    for (let count = 0; count < 3; count++) await talk[from].sends(LARGE);
    await talk[from].breaks();
    await pass(29_000);
    assert.equal(talk.isReleased, false);
    await pass(31_000);
    assert.equal(talk.isReleased, true);
    talk.closed(`${from === 'device' ? 'client' : 'broker'}-closed`, /did not take all that it was sent/);
  });

  conversation(`a paused ${from} is released when the ${to} dies`, async (open) => {
    const talk = await open().connects();
    talk[to].isFrozen = true;
    for (let count = 0; count < 3; count++) await talk[from].sends(LARGE);
    await talk[to].breaks();
    await talk[from].hangsUp();
    assert.equal(talk.isReleased, true);
  });
}
