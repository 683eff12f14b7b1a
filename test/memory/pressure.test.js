import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CONNECT, hex, packet, string } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';

/** Keeps 64 kB of heap for each message, for as long as its client is connected. */
const HOARDER = `export default {
  authPublish(client) {
    (client.state.kept ??= []).push(new Array(8192).fill(0.5));
  },
};`;

test('a client that fills the heap is closed, a neighbour stays, and the proxy accepts again', async (t) => {
  const broker = await startSilentBroker(t);
  const env = environment({
    TARGET: broker.url,
    LOG_LEVEL: 'info',
    METRICS_PORT: 0,
    HANDLERS: tempFile(t, 'hoarder.mjs', HOARDER),
  });
  const flags = ['--max-old-space-size=128', '--max-semi-space-size=2'];
  const proxy = await serving(start(t, process.execPath, [...flags, COMMAND], { env }));
  const scrape = async () => (await fetch(proxy.started.metrics)).text();
  const before = await scrape();
  assert.match(before, /^mproxy_memory_pressure 0$/m);
  for (const name of ['closed', 'rejected'])
    assert.ok(before.includes(`mproxy_connections_${name}_total{reason="memory-pressure",by="proxy"} 0\n`));

  const neighbour = rawClient(t, proxy.port, CONNECT[4]);
  await neighbour.packets.first();
  const greedy = rawClient(t, proxy.port, CONNECT[4]);
  await greedy.packets.first();
  greedy.write(Buffer.concat(Array(4000).fill(packet(0x30, string('t'), Buffer.alloc(8000)))));
  const closed = await proxy.logged({ msg: 'closed', code: 'memory-pressure', level: 'warn' });
  assert.equal(closed.connection, 2);
  assert.match(closed.reason, /of the heap's 128 MiB/);

  const isAccepted = () =>
    new Promise((resolve) => {
      const client = rawClient(t, proxy.port, CONNECT[4]);
      client.once('data', () => resolve(true)).once('close', () => resolve(false));
    });
  await poll(isAccepted);
  assert.match(await scrape(), /closed_total\{reason="memory-pressure",by="proxy"\} 1$/m);
  neighbour.write(hex('e0 00'));
  neighbour.end();
  await proxy.logged({ msg: 'closed', connection: 1, code: 'client-disconnected' });
});
