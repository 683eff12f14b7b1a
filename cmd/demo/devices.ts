import { encode } from 'cborg';
import { parseEndpoint } from '../../lib/transport/endpoint.js';
import { writeSparkplug } from '../../lib/payload/sparkplug-wire.js';
import { connectAsync, type IClientOptions, type MqttClient } from './libraries.js';

interface Device {
  readonly clientId: string;
  readonly topic: string;
  /** In milliseconds. */
  readonly interval: number;
  readonly payload: () => string | Buffer;
  /** A message that the device publishes each time it connects. */
  readonly birth?: () => [topic: string, payload: Buffer];
}

/** A random reading within 1 of `value`, with one decimal place. */
function near(value: number): number {
  return Math.round((value + Math.random() * 2 - 1) * 10) / 10;
}

const Datatype = { int16: 2, float: 9 };
const OUTSIDE_CELSIUS = -12;

/** A Sparkplug B node. Its data messages name metrics only by alias, so decoding them needs its birth message. */
class Boiler {
  private seq = 0;

  birth(): Buffer {
    this.seq = 0;
    return this.encodeMetrics([
      { name: 'Flow/Celsius', alias: 1, datatype: Datatype.float, float: 64 },
      { name: 'Outside/Celsius', alias: 2, datatype: Datatype.int16, int: OUTSIDE_CELSIUS >>> 0 },
    ]);
  }

  data(celsius: number): Buffer {
    return this.encodeMetrics([
      { alias: 1, float: celsius },
      { alias: 2, int: OUTSIDE_CELSIUS >>> 0 },
    ]);
  }

  private encodeMetrics(metrics: Parameters<typeof writeSparkplug>[0]['metrics']): Buffer {
    return writeSparkplug({ timestamp: Date.now(), seq: this.seq++ % 256, metrics });
  }
}

const boiler = new Boiler();

const DEVICES: Device[] = [
  {
    clientId: 'thermostat',
    topic: 'home/kitchen/temperature',
    interval: 6000,
    payload: () => JSON.stringify({ celsius: near(21) }),
  },
  { clientId: 'old-sensor', topic: 'legacy/garage', interval: 10_000, payload: () => String(near(55)) },
  { clientId: 'doorbell', topic: 'admin/unlock', interval: 15_000, payload: () => 'front door' },
  {
    clientId: 'door',
    topic: 'home/door',
    interval: 12_000,
    payload: () => (Math.random() < 0.5 ? 'open' : 'closed'),
  },
  {
    clientId: 'meter',
    topic: 'home/meter',
    interval: 5000,
    payload: () => Buffer.from(encode({ watts: near(420), volts: near(230) })),
  },
  {
    clientId: 'boiler',
    topic: 'spBv1.0/house/NDATA/boiler',
    interval: 8000,
    payload: () => boiler.data(near(64)),
    birth: () => ['spBv1.0/house/NBIRTH/boiler', boiler.birth()],
  },
];

/** MQTT.js gets options instead of a URL, because it would call `url.parse`, for which Node 24 prints a warning. */
function optionsFor(url: string): IClientOptions {
  const { scheme, host, port, path } = parseEndpoint(url);
  // MQTT.js builds a WebSocket URL of its own, with no brackets around an IPv6 address.
  const transformWsUrl = (): string => url;
  return { protocol: scheme as IClientOptions['protocol'], host, port, path, transformWsUrl };
}

/** Connects the devices to the first listener, and a dashboard that subscribes to their messages to the last. */
export async function startDevices(urls: readonly string[]): Promise<{ stop(): Promise<unknown> }> {
  const clients: MqttClient[] = [];
  const timers: NodeJS.Timeout[] = [];
  const connect = async (url: string | undefined, clientId: string): Promise<MqttClient> => {
    const client = await connectAsync('', { ...optionsFor(url ?? ''), clientId }, false);
    clients.push(client);
    // Errors are ignored: the clients reconnect by themselves, and the proxy's log shows why they had to.
    return client.on('error', () => undefined);
  };

  await (await connect(urls.at(-1), 'dashboard')).subscribeAsync('home/#', { qos: 1 });
  // The capital D is a deliberate typo, for `mproxy why` to find.
  await (await connect(urls[0], 'panel')).subscribeAsync('home/Door');
  for (const { clientId, topic, interval, payload, birth } of DEVICES) {
    const client = await connect(urls[0], clientId);
    const publish = (): void => void client.publish(topic, payload(), { qos: 1 });
    const publishBirth = (): void => {
      if (birth) client.publish(...birth());
    };
    client.on('connect', publishBirth);
    publishBirth();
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
