import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startAedes } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, startProxy } from '../support/command.js';

test('SIGUSR1 and SIGUSR2 neither end a command nor open the debugger', async (t) => {
  // If the debugger does open, it takes a free port.
  const node = { NODE_OPTIONS: '--inspect-port=127.0.0.1:0' };
  const settings = { TARGET: (await startAedes(t)).url, INSPECTOR_PORT: 0 };
  const proxy = await startProxy(t, settings, { env: { ...environment(settings), ...node } });
  const client = await connectClient(t, proxy.url);
  const tail = start(
    t,
    process.execPath,
    [COMMAND, 'tail', '--url', proxy.started.inspector, '--from', '1h'],
    {
      env: node,
    },
  );
  await client.publishAsync('before', '', { qos: 1 });
  await tail.printed(/before/);

  for (const child of [proxy, tail]) for (const signal of ['SIGUSR1', 'SIGUSR2']) child.process.kill(signal);
  client.publish('afterwards', '');
  await tail.printed(/afterwards/);
  for (const child of [tail, proxy]) assert.doesNotMatch((await child.stop('SIGTERM')).stderr, /Debugger/);
});
