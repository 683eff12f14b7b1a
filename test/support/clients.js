import { connect } from 'mqtt';
import { Recording } from './waiting.js';

/** An MQTT.js client that ends with the test `t`. `messages` records `{ topic, payload, packet }`. */
export function connectClient(t, url, options = {}) {
  const client = connect(url, { reconnectPeriod: 0, ...options });
  t.after(() => client.end(true));
  client.messages = new Recording();
  client.on('message', (topic, payload, packet) =>
    client.messages.add({ topic, payload: payload.toString(), packet }),
  );
  client.closed = new Promise((resolve) => client.once('close', resolve));
  return new Promise((resolve, reject) => {
    client.on('connect', () => resolve(client)).on('error', reject);
    client.closed.then(() => reject(new Error('the connection closed before a CONNACK')));
  });
}
