// Third-party clients talk to Mosquitto through the proxy. No packet from either side may be reported as having a
// defect.

import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { connectAsync } from 'mqtt';
import { createProxy } from '../../dist/lib/api.js';
import { PYTHON } from '../e2e/real-clients.js';
import { startMosquitto } from '../support/brokers.js';
import { run, start } from '../support/child.js';
import { Recording } from '../support/waiting.js';

const PAHO_SCRIPT = fileURLToPath(new URL('paho-talker.py', import.meta.url));
const VERSION_NAMES = { 3: 'mqttv31', 4: 'mqttv311', 5: 'mqttv5' };
const PATIENCE = 60_000;

async function succeeds(running) {
  const { code, stderr } = await running;
  assert.equal(code, 0, stderr);
}

async function mqttJs(port, version, count) {
  const options = {
    protocolVersion: version,
    protocolId: version === 3 ? 'MQIsdp' : 'MQTT',
    clientId: `js${version}`,
    clean: false,
    will: { topic: 'js/gone', payload: 'é', qos: 2, properties: { willDelayInterval: 1 } },
    properties: { sessionExpiryInterval: 60, topicAliasMaximum: 5, requestProblemInformation: false },
    autoAssignTopicAlias: version === 5,
  };
  const properties = {
    payloadFormatIndicator: true,
    contentType: 'text/plain',
    userProperties: { a: ['1', '2'] },
  };
  // The second connection resumes the session.
  for (let round = 0; round < 2; round++) {
    const client = await connectAsync(`mqtt://127.0.0.1:${port}`, options);
    const filters = [`js/${version}/+/温度`, `$share/group/js/${version}/#`];
    await client.subscribeAsync(filters, { qos: 2, properties: { subscriptionIdentifier: 300 } });
    const publish = (number) =>
      client.publishAsync(`js/${version}/${number % 20}/温度`, 'x'.repeat(number === 1 ? 100_000 : 5), {
        qos: number % 3,
        retain: number === 2,
        properties,
      });
    for (let from = 0; from < count / 2; from += 15)
      await Promise.all(Array.from({ length: 15 }, (_, number) => publish(from + number)));
    await client.unsubscribeAsync(filters);
    await client.endAsync();
  }
}

async function mosquittoTools(t, port, version, count, granted) {
  const topic = `tools/${version}/a b`;
  const common = ['-h', '127.0.0.1', '-p', port, '-V', VERSION_NAMES[version], '-t', topic, '-q', '2'];
  // With its default of 20, a subscriber that lags has been seen to leave with a protocol error.
  const room = version === 5 ? '-D connect receive-maximum 1000'.split(' ') : [];
  const subscriber = start(t, 'mosquitto_sub', [
    ...common,
    ...room,
    '-U',
    'old/#',
    '-C',
    count,
    '-c',
    '-i',
    `sub${version}`,
  ]);
  await granted.first((one) => one === topic);
  const properties =
    version === 5 ? '-D publish correlation-data 7 -D connect receive-maximum 3'.split(' ') : [];
  const args = [
    ...common,
    '-m',
    'hi',
    '--repeat',
    count,
    '-u',
    'ann',
    '-P',
    'x',
    '--will-topic',
    'tools/gone',
    ...properties,
  ];
  await succeeds(run('mosquitto_pub', args, { timeout: PATIENCE }));
  await succeeds(subscriber.ended(PATIENCE));
}

/** Each client sends `count` messages on each version. Resolves to the number of packets that were checked. */
export async function judgeRealClients(t, count) {
  const [defects, granted] = [[], new Recording()];
  let packets = 0;
  const observer = {
    needsDefects: true,
    needsPayload: false,
    packet({ id }, { defect, direction }) {
      packets++;
      if (defect) defects.push(`${id}, ${direction}: ${defect.message}`);
    },
    subscribe: (_client, [{ topic }]) => granted.add(topic),
  };
  const { url: target } = await startMosquitto(t, 'max_queued_messages 0');
  const proxy = createProxy({ listeners: [{ url: 'mqtt://127.0.0.1:0', target }], handlers: [observer] });
  const { port } = new URL((await proxy.listen())[0]);
  t.after(() => proxy.close(0));
  await Promise.all(
    [3, 4, 5].flatMap((version) => [
      mqttJs(port, version, count),
      mosquittoTools(t, port, version, count, granted),
      succeeds(run(PYTHON, [PAHO_SCRIPT, port, version, count], { timeout: PATIENCE })),
    ]),
  );
  assert.deepEqual(defects, []);
  return packets;
}
