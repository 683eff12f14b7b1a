// Normal traffic that looks like a fault, and faults that look like other faults.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { nearMiss } from '../../dist/lib/inspector/analysis/diagnose/near-miss.js';
import { PrefixLearner } from '../../dist/lib/capture/guesses.js';
import { frameOf } from '../../dist/lib/wire/frame.js';
import { ShownConnect } from '../../dist/lib/wire/mask.js';
import { startInspected } from '../inspector/support.js';
import { Actor } from '../support/actor.js';
import { startMosquitto } from '../support/brokers.js';
import { packet, string } from '../support/bytes.js';
import { needs } from '../support/programs.js';

test('a tenant prefix is learned wherever the user name or client id appears in a level', () => {
  for (const template of ['t-%u/', '%c/', 'site/%u/dev%c/', 'annex/']) {
    const prefix = ({ username, clientId }) => template.replace('%u', username).replace('%c', clientId);
    const prefixLearner = new PrefixLearner();
    const tenants = [
      ['ann', 'ann'],
      ['bob', 'panel'],
      ['eve', 'lamp'],
    ].map(([username, clientId]) => ({ username, clientId }));
    for (const tenant of tenants.slice(0, 2)) prefixLearner.learn(tenant, 'door', `${prefix(tenant)}door`);
    for (const tenant of tenants) assert.equal(prefixLearner.prefixOf(tenant), prefix(tenant));
  }
});

test('well-known pairs of names are not taken for typos', () => {
  for (const pair of ['a/set a/get', 'rx_bytes tx_bytes', 'tempC tempF', 'energy_import energy_export'])
    assert.equal(nearMiss(...pair.split(' ')), undefined, pair);
});

test("a wrong length of a CONNECT's protocol name never reveals the password", () => {
  for (const head of ['04 c2 00 00', '05 c2 00 00 00'])
    for (let length = 0; length < 32; length++) {
      const bytes = packet(0x10, string('MQTT'), head, string('sec'), string('ann'), string('SECRETPW'));
      bytes[3] = length;
      const shown = new ShownConnect(frameOf(bytes));
      assert.doesNotMatch(`${shown.clientId} ${shown.username} ${shown.bytes}`, /CRET/, `${length}`);
    }
});

test('a single wrong byte in an MQTT 3.1 CONNECT never reveals the password as another field', () => {
  for (const [flags, ...will] of [['c2'], ['c6', string('lwt'), string('off')]]) {
    const login = [string('ann'), string('SECRETPW')];
    const good = packet(0x10, string('MQIsdp'), `03 ${flags} 00 00`, string('dev'), ...will, ...login);
    for (let at = 2; at < good.length - 8; at++)
      for (let byte = 0; byte < 256; byte++) {
        const bytes = Buffer.from(good).fill(byte, at, at + 1);
        // Without the password flag, there is no way to know that the packet has a password.
        if (!(bytes[11] & 0x40)) continue;
        const shown = new ShownConnect(frameOf(bytes));
        assert.doesNotMatch(`${shown.clientId} ${shown.username} ${shown.bytes}`, /CRET/, `${at}: ${byte}`);
      }
  }
});

test('why gives the right cause in everyday traffic', needs('mosquitto'), async (t) => {
  const broker = await startMosquitto(t, 'max_qos 1');
  const { url, get, closes } = await startInspected(t, { target: broker.url });
  async function join(clientId, filters = [], fields = {}) {
    const actor = new Actor(new URL(url).port, 4);
    t.after(() => actor.socket.destroy());
    await actor.ask({ cmd: 'connect', clientId, keepalive: 0, ...fields }, 'connack');
    const subscriptions = filters.map((topic) => ({ topic, qos: 0 }));
    if (filters.length > 0) await actor.ask({ cmd: 'subscribe', subscriptions }, 'suback');
    await actor.ask({ cmd: 'pingreq' }, 'pingresp');
    actor.publish = (topic, extra) =>
      actor.ask({ cmd: 'publish', topic, payload: 'x', qos: 1, ...extra }, 'puback');
    return actor;
  }
  async function expect(topic, client, pattern) {
    const { findings } = await get(`why?${new URLSearchParams({ topic, client })}`);
    assert.match(findings.map(({ code, message }) => `${code}: ${message}`).join('\n'), pattern);
  }

  const many = Array.from({ length: 600 }, (_, index) => `zigbee/${index}/availability`);
  await join('hub', [...many, 'home/temprature', 'dev/state', 'old']);
  const sensor = await join('sensor');
  for (const topic of ['home/temperature', 'dev/state', 'dev/stats']) await sensor.publish(topic);
  await expect('home/temperature', 'hub', /^filter-near-miss/);
  await expect('dev/state', 'hub', /^delivered.*$/);

  await sensor.publish('settings', { payload: 'x'.repeat(200), retain: true });
  for (let count = 1; count <= 2; count++) {
    const sleeper = await join('sleeper', ['settings']);
    sleeper.send({ cmd: 'publish', topic: 'reading', payload: '1' });
    sleeper.socket.end();
    await closes.atLeast(count);
  }
  await expect('', 'sleeper', /^client-left/);

  await (await join('bridge', ['far'], { bridgeMode: true })).publish('far');
  await expect('far', 'bridge', /^no-local: .*as a bridge/);

  await (await join('eager')).publish('exact', { qos: 2 });
  await closes.atLeast(3);
  await expect('exact', '', /^publish-dropped: .*limit on QoS/);

  await broker.stop();
  await closes.atLeast(6);
  await join('retrying');
  await closes.atLeast(7);
  await expect('', 'hub', /^broker-unreachable.*\nthrown-out: .*when the broker went down/);
});
