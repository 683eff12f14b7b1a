import { createServer } from 'node:net';
import { userInfo } from 'node:os';
import { Aedes } from 'aedes';
import { start } from './child.js';
import { tempFile } from './files.js';
import { freePort, listen } from './net.js';

/** MQTT 3.1 and 3.1.1, in this process. */
export async function startAedes(t, options) {
  const aedes = await Aedes.createBroker(options);
  t.after(() => new Promise((resolve) => aedes.close(resolve)));
  const port = await listen(
    t,
    createServer((socket) => aedes.handle(socket)),
  );
  return { aedes, port, url: `mqtt://127.0.0.1:${port}` };
}

/** Mosquitto, open to anonymous clients, with `config` added to its own. Its log is on `stderr`. */
export async function startMosquitto(t, config = '', port = undefined) {
  port ??= await freePort();
  const own = `user ${userInfo().username}\nallow_anonymous true\nset_tcp_nodelay true\nlistener ${port} 127.0.0.1\n`;
  const child = start(t, 'mosquitto', ['-c', tempFile(t, 'mosquitto.conf', `${own}${config}\n`)]);
  await child.printed(/mosquitto version \S+ running/);
  return Object.assign(child, { port, url: `mqtt://127.0.0.1:${port}` });
}
