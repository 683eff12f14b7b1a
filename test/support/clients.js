import { connectAsync } from 'mqtt';
import { Recording } from './waiting.js';

/** An MQTT.js client that ends with the test `t`. `messages` records `{ topic, payload, packet }`. */
export async function connectClient(t, url, options = {}) {
  const client = await connectAsync(url, { reconnectPeriod: 0, ...options }, false);
  t.after(() => client.end(true));
  client.messages = new Recording();
  client.on('message', (topic, payload, packet) =>
    client.messages.add({ topic, payload: payload.toString(), packet }),
  );
  client.on('error', () => {});
  client.closed = new Promise((resolve) => client.once('close', resolve));
  return client;
}
