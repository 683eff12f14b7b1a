// The traffic that capture-9447c51.pcapng holds, which triggers each rule of rules-9447c51.yaml.

import { connectClient } from '../support/clients.js';

const MESSAGES = [
  ['legacy/hall/state', '{"celsius": 21.50, "at": "2024-05-01T10:00:00Z"}'],
  ['home/attic/state', '{"celsius": 101}', { retain: true }],
  ['home/attic/state', 'no JSON'],
  ['strict', '["fine"]', { qos: 2 }],
  ['strict', '["Not fine"]'],
  ['switch/hall/state', 'ON'],
  ['switch/hall/state', 'on'],
  ['meter', '{"id": "m1", "wh": [1249, 1250.5], "serial": 9007199254740993}'],
  ['meter', '{"wh": [1]}'],
  ['cmd/reset', 'now', { retain: true }],
  [
    'secret/key',
    Buffer.of(0, 255),
    { properties: { userProperties: { sender: 'bob', forged: '1', kept: '2' } } },
  ],
  ['end', ''],
];

/** Resolves to what the broker and the device got. */
export async function playDay(t, broker, proxy) {
  const heard = (client) => {
    const lines = [];
    client.on('message', (topic, payload, { retain, properties }) =>
      lines.push([topic, payload.toString('latin1'), retain, { ...properties?.userProperties }]),
    );
    return lines;
  };
  const watcher = await connectClient(t, broker.url, { protocolVersion: 5 });
  const device = await connectClient(t, proxy.url, {
    protocolVersion: 5,
    clientId: 'old-1',
    username: 'ann',
  });
  const day = { broker: heard(watcher), device: heard(device), refused: [] };
  await watcher.subscribeAsync('#', { qos: 0, rap: true });
  const granted = await device.subscribeAsync(['legacy/+/state', 'secret/#', 'end'], { qos: 2 });
  for (const [topic, payload, options] of MESSAGES)
    await device
      .publishAsync(topic, payload, { qos: 1, ...options })
      .catch(({ code }) => day.refused.push([topic, code]));
  for (const client of [watcher, device]) await client.messages.first(({ topic }) => topic === 'end');
  await device.endAsync();
  const stranger = await connectClient(t, proxy.urls.ws, { clientId: 'eve' }).catch(({ code }) => code);
  return { ...day, granted: granted.map(({ qos }) => qos), stranger };
}
