import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { test } from 'node:test';
import { SHARED_READS } from '../../dist/lib/transport/socket-reads.js';
import { memoryInUse } from '../support/memory.js';
import { listen } from '../support/net.js';
import { poll } from '../support/polling.js';

const KiB = 1024;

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
