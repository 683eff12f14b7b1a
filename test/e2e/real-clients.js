// Third-party clients that subscribe to `news`, each with its default settings for reconnecting.

import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { connect } from 'mqtt';
import { startMosquitto } from '../support/brokers.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { needs } from '../support/programs.js';

const PAHO_SCRIPT = fileURLToPath(new URL('paho-subscriber.py', import.meta.url));
// Debian's package is for Debian's Python, which need not be first on the PATH.
export const PYTHON = ['/usr/bin/python3', 'python3'].find(
  (path) => spawnSync(path, ['-c', 'import paho.mqtt']).status === 0,
);

export const NEEDS_CLIENTS = needs('mosquitto', 'mosquitto_sub', ...(PYTHON ? [] : ['python3-paho-mqtt']));

function mqttJs(t, url, clientId, protocolVersion) {
  const heard = [];
  const client = connect(url, { clientId, protocolVersion, username: 'device', password: 'secret' });
  t.after(() => client.end(true));
  client.on('error', () => {}).on('message', (_topic, payload) => heard.push(String(payload)));
  client.on('connect', () => client.subscribe('news', { qos: 1 }, () => {}));
  return () => heard;
}

function program(t, name, args) {
  const child = start(t, name, args.map(String));
  return () => {
    if (child.status) throw new Error(`${name} gave up: ${child.stderr}`);
    return child.stdout.split('\n');
  };
}

const VERSION_NAMES = { 4: 'mqttv311', 5: 'mqttv5' };

const KINDS = {
  mqttjs: (t, { tcp }, ...rest) => mqttJs(t, `mqtt://127.0.0.1:${tcp}`, ...rest),
  'mqttjs-ws': (t, { ws }, ...rest) => mqttJs(t, `ws://127.0.0.1:${ws}/mqtt`, ...rest),
  mosquitto_sub: (t, { tcp }, id, version) =>
    program(
      t,
      'mosquitto_sub',
      `-h 127.0.0.1 -p ${tcp} -V ${VERSION_NAMES[version]} -i ${id} -u device -P secret -q 1 -t news`.split(
        ' ',
      ),
    ),
  paho: (t, { tcp }, id, version) => program(t, PYTHON, [PAHO_SCRIPT, tcp, version, id]),
  async bridge(t, { tcp }, id, version) {
    const { url } = await startMosquitto(
      t,
      `connection ${id}\naddress 127.0.0.1:${tcp}\ntopic news in 1\nremote_clientid ${id}\nremote_username device
remote_password secret\nbridge_protocol_version ${version === 5 ? 'mqttv50' : 'mqttv311'}`,
    );
    const listener = await connectClient(t, url);
    await listener.subscribeAsync('news');
    return () => listener.messages.map(({ payload }) => payload);
  },
};

export const CLIENT_IDS = Object.keys(KINDS).flatMap((kind) => [`${kind}.4`, `${kind}.5`]);

/** Resolves to a function that lists the clients that have not yet received a payload. */
export async function startRealClients(t, ports) {
  const heardBy = new Map();
  for (const id of CLIENT_IDS) {
    const [kind, version] = id.split('.');
    heardBy.set(id, await KINDS[kind](t, ports, id, Number(version)));
  }
  return (payload) => CLIENT_IDS.filter((id) => !heardBy.get(id)().includes(payload));
}
