// Starts a broker and a proxy for one test, on free ports. The tests in this folder use it.

import { once } from 'node:events';
import { createServer } from 'node:net';
import { Aedes } from 'aedes';
import { createProxy } from 'mproxy';
import { connectAsync } from 'mqtt';

/** Resolves to a function that connects an MQTT.js client through the proxy. Everything stops when the test `t` ends. */
export async function startTestProxy(t, handlers) {
  const broker = await Aedes.createBroker();
  const server = createServer(broker.handle).listen(0, '127.0.0.1');
  await once(server, 'listening');

  const proxy = createProxy({
    listeners: [{ url: 'mqtt://127.0.0.1:0' }],
    target: `mqtt://127.0.0.1:${server.address().port}`,
    handlers,
  });
  const [url] = await proxy.listen();

  const clients = [];
  t.after(async () => {
    for (const client of clients) client.end(true);
    await proxy.close(0);
    broker.close();
    server.close();
  });

  return async function connect(options) {
    const client = await connectAsync(url, options, false);
    clients.push(client);
    return client;
  };
}
