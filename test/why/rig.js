// An inspected proxy in front of Mosquitto, with scripted clients and ways to check what `why` answers.

import assert from 'node:assert/strict';
import { generate } from 'mqtt-packet';
import { startInspected } from '../inspector/support.js';
import { Actor } from '../support/actor.js';
import { startMosquitto } from '../support/brokers.js';
import { hex } from '../support/bytes.js';

export const V5 = { protocolVersion: 5 };
export const PERSISTENT = { ...V5, clean: false, properties: { sessionExpiryInterval: 600 } };

export function format({ code, message, certainty, assumes = [] }) {
  return `${code}: ${message} [${[certainty, ...assumes].join('; ')}]`;
}

export async function setUp(t, options = {}) {
  const proxy = await startInspected(t, {
    target: options.target ?? (await startMosquitto(t, options.config)).url,
    ...options,
  });
  const open = (protocolVersion = 4, url = proxy.url) => {
    const actor = new Actor(new URL(url).port, protocolVersion);
    t.after(() => actor.socket.destroy());
    return actor;
  };
  /** Runs an action that closes a connection, and waits until the inspector has seen the close. */
  const untilClosed = async (act) => {
    const count = proxy.closes.length;
    await act();
    await proxy.closes.atLeast(count + 1);
  };
  async function join(clientId, filter, fields = {}) {
    const actor = open(fields.protocolVersion, fields.url);
    await actor.ask({ cmd: 'connect', clientId, keepalive: 0, ...fields }, 'connack');
    actor.subscribe = (topic, extra) =>
      actor.ask({ cmd: 'subscribe', subscriptions: [{ topic, qos: 1, ...extra }] }, 'suback');
    actor.publish = (topic, payload = 'x', extra = {}) =>
      actor.ask({ cmd: 'publish', topic, payload, qos: 1, ...extra }, 'puback');
    actor.sync = () => actor.ask({ cmd: 'pingreq' }, 'pingresp');
    actor.drop = () => untilClosed(() => actor.socket.end());
    actor.leave = () => untilClosed(() => actor.socket.end(generate({ cmd: 'disconnect' })));
    actor.sendInvalid = (bytes) => untilClosed(() => actor.socket.write(hex(bytes)));
    if (filter) await actor.subscribe(filter);
    if (filter) await actor.sync();
    return actor;
  }
  const ask = async (topic = '', client = '') =>
    (await proxy.get(`why?${new URLSearchParams({ topic, client })}`)).findings;
  /** Each pattern is for one finding, as `mproxy why` prints it. */
  async function expect(topic, client, ...patterns) {
    const lines = (await ask(topic, client)).map(format);
    patterns.forEach((pattern, index) =>
      assert.match(lines[index] ?? `nothing after ${lines.join('\n')}`, pattern),
    );
  }
  const diagnoses = async () =>
    (await proxy.get('diagnoses')).diagnoses.map(({ code, message }) => `${code}: ${message}`);
  const topic = async (name) => (await proxy.get(`topics?topic=${name}`)).topics[0];
  return { ...proxy, open, untilClosed, join, ask, expect, diagnoses, topic };
}
