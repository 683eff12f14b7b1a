import { connectAsync, type MqttClient } from 'mqtt';

interface Device {
  readonly clientId: string;
  readonly topic: string;
  /** In milliseconds. */
  readonly interval: number;
  readonly payload: () => string;
}

function near(value: number): number {
  return Math.round((value + Math.random() * 2 - 1) * 10) / 10;
}

const DEVICES: Device[] = [
  {
    clientId: 'thermostat',
    topic: 'home/kitchen/temperature',
    interval: 6000,
    payload: () => JSON.stringify({ celsius: near(21) }),
  },
  { clientId: 'old-sensor', topic: 'legacy/garage', interval: 10_000, payload: () => String(near(55)) },
  { clientId: 'doorbell', topic: 'admin/unlock', interval: 15_000, payload: () => 'front door' },
];

/** Connects the devices to the first listener, and a dashboard that hears them to the last. */
export async function startDevices(urls: readonly string[]): Promise<{ stop(): Promise<unknown> }> {
  const clients: MqttClient[] = [];
  const timers: NodeJS.Timeout[] = [];
  const connect = async (url: string | undefined, clientId: string): Promise<MqttClient> => {
    const client = await connectAsync(url ?? '', { clientId }, false);
    clients.push(client);
    // They reconnect by themselves, and the proxy's log tells why they had to.
    return client.on('error', () => undefined);
  };

  await (await connect(urls.at(-1), 'dashboard')).subscribeAsync('home/#', { qos: 1 });
  for (const { clientId, topic, interval, payload } of DEVICES) {
    const client = await connect(urls[0], clientId);
    const publish = (): void => void client.publish(topic, payload(), { qos: 1 });
    publish();
    timers.push(setInterval(publish, interval));
  }
  return {
    stop(): Promise<unknown> {
      timers.forEach(clearInterval);
      return Promise.all(clients.map((client) => client.endAsync(true)));
    },
  };
}
