// Checks each costly payload's verdict. Then sends it through the built command, while timing the pings of another
// client (the neighbour).

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { generate } from 'mqtt-packet';
import { startMosquitto } from '../support/brokers.js';
import { run } from '../support/child.js';
import { startProxy } from '../support/command.js';
import {
  BIRTH,
  COSTLY_FOR_DECODERS,
  COSTLY_FOR_RULES,
  FORMATS,
  LINEAR_FOR_RULES,
  PROTO,
  realBirth,
} from '../support/costly.js';
import { tempFile } from '../support/files.js';
import { rawClient } from '../support/raw.js';
import { withScope } from '../support/scope.js';

const PIPELINED = 5;
const SUBSCRIBERS = 20;
const PING = generate({ cmd: 'pingreq' });

async function connected(scope, port, clientId) {
  const socket = rawClient(scope, port, generate({ cmd: 'connect', clientId, protocolVersion: 5 }));
  await socket.packets.atLeast(1);
  return socket;
}

/** The neighbour's slowest ping while `work` runs, in milliseconds. */
async function slowestPing(neighbour, work) {
  let [isDone, slowest] = [false, 0];
  const pinging = async () => {
    while (!isDone) {
      const start = performance.now();
      neighbour.write(PING);
      await once(neighbour, 'data');
      slowest = Math.max(slowest, performance.now() - start);
      await sleep(2);
    }
  };
  await Promise.all([pinging(), work().finally(() => (isDone = true))]);
  return Math.round(slowest);
}

/**
 * Each case is `[name, topic, payload]`. `afterSend` runs after each has been sent, to act as a user of the inspector.
 */
async function measure(scope, proxy, cases, afterSend = async () => {}) {
  const [neighbour, sender] = [
    await connected(scope, proxy.port, 'neighbour'),
    await connected(scope, proxy.port, 'sender'),
  ];
  const send = async (topic, payload, count) => {
    const answered = sender.packets.length + count;
    // Each message has its own topic, so that the proxy cannot answer from a cache.
    for (let number = 1; number <= count; number++) {
      const fields = {
        cmd: 'publish',
        topic: `${topic}${answered}-${number}`,
        payload,
        qos: 1,
        messageId: number,
      };
      sender.write(generate(fields, { protocolVersion: 5 }));
    }
    await sender.packets.atLeast(answered);
    await afterSend(count);
  };
  const rows = { 'quiet, for a second': { 'one, ms': await slowestPing(neighbour, () => sleep(1000)) } };
  for (const [name, topic, make] of cases) {
    const payload = Buffer.from(make());
    rows[name] = {
      bytes: payload.length,
      'one, ms': await slowestPing(neighbour, () => send(topic, payload, 1)),
      [`${PIPELINED} at once, ms`]: await slowestPing(neighbour, () => send(topic, payload, PIPELINED)),
    };
  }
  return rows;
}

async function underRules(scope, TARGET) {
  const cases = Object.entries({ ...COSTLY_FOR_RULES, ...LINEAR_FOR_RULES });
  const rules = cases.flatMap(([, [list]], index) => list.map((rule) => ({ ...rule, topic: `${index}/#` })));
  const RULES_FILE = tempFile(scope, 'rules.yaml', JSON.stringify({ rules }));
  const proxy = await startProxy(scope, { TARGET, RULES_FILE });
  const rows = await measure(
    scope,
    proxy,
    cases.map(([name, [, make]], index) => [name, `${index}/`, make]),
  );
  await proxy.logged({ msg: 'denied', reason: /too costly/ });
  return rows;
}

async function whileWatched(scope, TARGET) {
  const proxy = await startProxy(scope, {
    TARGET,
    INSPECTOR_PORT: 0,
    PROTO_FILES: tempFile(scope, 'many.proto', PROTO),
    DECODE: Object.entries(FORMATS)
      .map(([topic, format]) => `${topic}/#=${format}`)
      .join(),
  });
  const api = new URL('/api/', proxy.started.inspector);
  const get = async (path) => (await fetch(new URL(path, api))).json();
  const stop = new AbortController();
  scope.after(() => stop.abort());
  for (const path of ['stream', 'stream?q=needle']) {
    const { body } = await fetch(new URL(path, api), { signal: stop.signal });
    body.pipeTo(new WritableStream()).catch(() => {});
  }
  for (let number = 0; number < SUBSCRIBERS; number++) {
    const subscriber = await connected(scope, proxy.port, `subscriber-${number}`);
    const subscriptions = [{ topic: 'spBv1.0/#', qos: 0 }];
    subscriber.write(generate({ cmd: 'subscribe', messageId: 1, subscriptions }, { protocolVersion: 5 }));
    await subscriber.packets.atLeast(2);
    subscriber.removeAllListeners('data').resume();
  }
  const cases = Object.entries({
    ...COSTLY_FOR_DECODERS,
    'a birth of 5,000 metrics': [BIRTH, realBirth],
  }).map(([name, [topic, make]]) => [name, topic.includes('/') ? topic : `${topic}/`, make]);
  return measure(scope, proxy, cases, async (count) => {
    const { packets } = await get(`packets?client=sender&type=publish&limit=${count}`);
    assert.equal(packets.length, count);
    await Promise.all([get('topics'), ...packets.map(({ id }) => get(`packets/${id}`))]);
  });
}

/** Runs the tests of the work limit with every case, including those that `npm test` skips for time. */
async function checkVerdicts() {
  const files = ['rules', 'payload'].map((folder) =>
    fileURLToPath(new URL(`../${folder}/work.test.js`, import.meta.url)),
  );
  const { code, stdout } = await run(process.execPath, ['--test', '--test-reporter=tap', ...files], {
    env: { ...process.env, EVERY_COSTLY_CASE: '1' },
    timeout: 300_000,
  });
  assert.equal(code, 0, stdout);
  console.log(`${/^# pass (\d+)/m.exec(stdout)[1]} tests of the limit passed`);
}

export async function tryCostly() {
  await checkVerdicts();
  for (const [title, part] of [
    ['with rules', underRules],
    [`with the inspector watched, and ${SUBSCRIBERS} subscribers to Sparkplug`, whileWatched],
  ]) {
    console.log(`A neighbour's slowest ping, ${title}`);
    console.table(await withScope(async (scope) => part(scope, (await startMosquitto(scope)).url)));
  }
}
