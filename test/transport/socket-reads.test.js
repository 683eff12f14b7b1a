// Sockets share their read buffers. No client's bytes may ever turn up in another's packets.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { SHARED_READS } from '../../dist/lib/transport/socket-reads.js';
import { CONNECT, packet } from '../support/bytes.js';
import { startLibrary } from '../support/library.js';
import { memoryInUse } from '../support/memory.js';
import { listen } from '../support/net.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

const KiB = 1024;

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

/** Reads until a read fills its buffer, pauses there, and closes. Resolves to a weak reference to the socket. */
async function closeWhilePaused(port) {
  const socket = connect({ port, host: '127.0.0.1', onread: SHARED_READS });
  await new Promise((resolve) => {
    socket.on('data', (chunk) => {
      if (chunk.length >= 64 * KiB) resolve(socket.pause());
    });
  });
  await once(socket.destroy(), 'close');
  return new WeakRef(socket);
}

test('a socket that is closed while paused after a long read is freed', async (t) => {
  const flood = (socket) => socket.on('error', () => {}).end(Buffer.alloc(8192 * KiB));
  const closed = await closeWhilePaused(await listen(t, createServer(flood)));
  await poll(() => {
    memoryInUse();
    return closed.deref() === undefined;
  });
});
