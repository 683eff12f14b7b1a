// Sockets share their read buffers. No client's bytes may ever turn up in another's packets.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { CONNECT, packet } from '../support/bytes.js';
import { startLibrary } from '../support/library.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

const message = (sender, number) =>
  packet(0x30, "00 01 't'", Buffer.alloc(5000 + number * 7, sender * 64 + (number % 64)));

async function relayFloods(t, handlers, count) {
  const broker = await startSilentBroker(t);
  const proxy = await startLibrary(t, broker.url, { handlers });
  const devices = [];
  for (let sender = 0; sender < 3; sender++)
    await (devices[sender] = rawClient(t, proxy.port, CONNECT[4])).packets.first();

  // The first broker socket reads nothing until the others are done, so writes to it stay queued meanwhile.
  const [slow, ...quick] = broker.sockets;
  slow.pause();
  const sent = devices.map((_, sender) =>
    Array.from({ length: count }, (_, number) => message(sender, number)),
  );
  devices[0].write(Buffer.concat(sent[0]));
  for (let number = 0; number < count; number++) {
    for (const sender of [1, 2])
      if (!devices[sender].write(sent[sender][number])) await once(devices[sender], 'drain');
  }
  await Promise.all(quick.map(({ packets }) => packets.atLeast(count + 1)));
  await slow.resume().packets.atLeast(count + 1);
  for (const [sender, { packets }] of broker.sockets.entries()) {
    assert.ok(packets.slice(1).every(({ bytes }, number) => bytes.equals(sent[sender][number])));
  }
}

test('a write that is still queued keeps its bytes', (t) => relayFloods(t, [], 1200));

test('a message that a hook keeps can be read at any later time', async (t) => {
  const kept = [];
  await relayFloods(
    t,
    [
      {
        publish: (client, message) => client.connection === kept.of && kept.push(message),
        connect: (client) => (kept.of = client.connection),
      },
    ],
    200,
  );
  assert.equal(kept.length, 200);
  assert.ok(kept.every(({ payload }, number) => payload.equals(message(2, number).subarray(6))));
});
