import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startAedes } from '../support/brokers.js';
import { Child } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment } from '../support/command.js';
import { freePort } from '../support/net.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';

const SCRIPT = fileURLToPath(new URL('on-terminal.py', import.meta.url));

test("traffic does not wait for another user's paused terminal", needs('python3', 'setpriv'), async (t) => {
  const port = await freePort();
  const env = { ...process.env, ...environment({ TARGET: (await startAedes(t)).url, MQTT_PORT: port }) };
  const terminal = new Child('python3', [SCRIPT, process.execPath, COMMAND], { env });
  t.after(() => (terminal.process.stdin.end(), terminal.ended()));

  const client = await poll(() => connectClient(t, `mqtt://127.0.0.1:${port}`).catch(() => undefined));
  for (let number = 0; number < 200; number++)
    await client.publishAsync(`t/${number}`, 'x'.repeat(200), { qos: 1 });
  terminal.process.stdin.write('\n');
  await terminal.printed(/t\/199/);
});
