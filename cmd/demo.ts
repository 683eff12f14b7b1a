import { relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { startBroker } from './demo/broker.js';
import { startDevices } from './demo/devices.js';
import { type Service, startService } from '../lib/service/service.js';
import { obeySignals } from './signals.js';

/** All on loopback and on free ports, so that the demo starts beside anything. The user's own variables win. */
const DEMO_SETTINGS = {
  MPROXY_MQTT_HOST: '127.0.0.1',
  MPROXY_MQTT_PORT: '0',
  MPROXY_WS_HOST: '127.0.0.1',
  MPROXY_WS_PORT: '0',
  MPROXY_METRICS_HOST: '127.0.0.1',
  MPROXY_METRICS_PORT: '0',
  MPROXY_INSPECTOR_PORT: '0',
  MPROXY_INSPECTOR_CONTROLS: 'true',
  MPROXY_RULES_FILE: fileURLToPath(new URL('demo/rules.yaml', import.meta.url)),
  MPROXY_LOG_FORMAT: 'pretty',
  MPROXY_LOG_TOPICS: '#',
};

function guide({ urls, featureUrls }: Service): string {
  const { port } = new URL(urls[0] ?? '');
  const command = `node ${relative('.', process.argv[1] ?? '')}`;
  const inspector = `--url ${featureUrls.inspector ?? 'INSPECTOR'}`;
  return `
mproxy demo: a few devices and a dashboard talk to an embedded broker, through the proxy.

  thermostat     publishes to home/kitchen/temperature    allowed
  old-sensor     publishes °F to legacy/garage            rewritten to °C on home/garage/temperature
  doorbell       publishes to admin/unlock                denied
  meter          publishes CBOR to home/meter             decoded in the inspector
  boiler         publishes Sparkplug B                    decoded by its birth
  door           publishes to home/door                   but panel never gets it

Inspector   ${featureUrls.inspector ?? 'off'}
Listeners   ${urls.join('  ')}

Connect your own client. The embedded broker, Aedes, speaks MQTT 3.1.1 only, not MQTT 5.

  mosquitto_sub -h 127.0.0.1 -p ${port} -t 'home/#' -v
  mosquitto_pub -h 127.0.0.1 -p ${port} -t home/hall/light -m on

From another terminal, follow one device, or ask why the panel gets nothing:

  ${command} tail ${inspector} --client old-sensor
  ${command} why home/door ${inspector} --client panel

Ctrl-C stops it.

`;
}

async function startDemo(): Promise<Service> {
  const broker = await startBroker();
  const ownTargets = /^MPROXY_(?:MQTT_|WS_)?TARGET/;
  const inherited = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !ownTargets.test(name)),
  );
  const service = await startService({ ...DEMO_SETTINGS, ...inherited, MPROXY_TARGET: broker.url });
  await new Promise(setImmediate);
  process.stdout.write(guide(service));
  const devices = await startDevices(service.urls);
  return {
    ...service,
    async stop(cause): Promise<void> {
      await devices.stop();
      await service.stop(cause);
    },
  };
}

export async function run(args: string[]): Promise<void> {
  parseArgs({ args });
  const starting = startDemo();
  obeySignals(starting);
  await starting;
}
