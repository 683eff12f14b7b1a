// `mproxy demo`: runs an embedded broker, the proxy and a few simulated devices in one process.

import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { createServer } from 'node:net';
import { type Service, startService } from '../lib/service/service.js';
import { describeError } from '../lib/support/errors.js';
import { bind } from '../lib/transport/bind.js';
import { startDevices } from './demo/devices.js';
import { guide } from './demo/guide.js';
import { readSelectedSettings } from './selected-settings.js';
import { handleSignals } from './signals.js';
import { Aedes } from './demo/libraries.js';

/** The demo uses free loopback ports, so that it conflicts with nothing. The user's variables override these. */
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
};

/** Starts an Aedes broker on a free loopback port. It runs until the process exits. */
async function startBroker(): Promise<{ url: string }> {
  const broker = await Aedes.createBroker();
  const server = createServer((socket) => broker.handle(socket));
  return { url: await bind(server, { scheme: 'mqtt', host: '127.0.0.1', port: 0, path: '' }) };
}

async function startDemo(): Promise<Service> {
  const broker = await startBroker();
  const targetVariables = /^MPROXY_(?:MQTT_|WS_)?TARGET/;
  const inherited = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !targetVariables.test(name)),
  );
  // Log only the messages. A topic filter would turn packet lines on at any level, so it is set only for `debug`.
  const logFilter =
    readSelectedSettings(/^LOG_LEVEL$/).LOG_LEVEL === 'debug' ? { MPROXY_LOG_TOPICS: '#' } : {};
  const service = await startService({
    ...DEMO_SETTINGS,
    ...logFilter,
    ...inherited,
    MPROXY_TARGET: broker.url,
  });
  await new Promise(setImmediate);
  process.stdout.write(guide(service));
  const devices = await startDevices(service.urls).catch((error: unknown) => {
    throw new Error(
      `the demo's devices were refused: ${describeError(error)}\nthey have no password and speak no TLS, so run it without the flags and MPROXY_ variables for logins, ACLs and TLS`,
      { cause: error },
    );
  });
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
  handleSignals(starting);
  await starting;
}
