// Loads that could exhaust a pod's memory, run against the built command in a 1 GiB cgroup while a neighbour publishes.
// To run only some rows: node test/soak/memory.js long 'aliases|oversized'

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { wholeSize } from '../../dist/lib/packets/framing.js';
import { clientDescriptors } from '../../dist/lib/support/descriptor-limit.js';
import { startMosquitto } from '../support/brokers.js';
import { hex, packet, splitPackets, string, uint16 } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { listen } from '../support/net.js';
import { withScope } from '../support/scope.js';
import { startWebhook } from '../support/webhook.js';
import { underMemoryLimit } from './cgroup.js';
import { runOnSlowLinks } from './slow-links.js';

const GiB = 2 ** 30;
const BUFFERS = '4096 16384 32768';
/** In milliseconds. */
const MAX_NEIGHBOUR_WAIT = 10_000;
const MAX_REFUSAL_TIME = 100;
const WAVE = 500;
const MAX_CLIENTS = Math.floor(clientDescriptors() / 2.1) - 10;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const repeated = (text, count) => Buffer.alloc(hex(text).length * count, hex(text));
const withLength = (bytes) => packet(0, bytes).subarray(1);
const connectAs = (id) => packet(0x10, "00 04 'MQTT' 05 02 00 00 00", string(id));
const subscribe = (...filters) => packet(0x82, '00 01 00', ...filters.flatMap((one) => [string(one), '00']));
const publish = (topic, payload, flags = 0) => packet(0x30 | flags, string(topic), '00', payload);
const PROBE = packet(0x32, string('neighbour'), '00 01 00');

const UPGRADE =
  'GET /mqtt HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n' +
  'Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: mqtt\r\n\r\n';
/** A binary message of under 126 bytes, with a mask of zeros. */
const wsMessage = (bytes) => Buffer.concat([Buffer.of(0x82, 0x80 | bytes.length, 0, 0, 0, 0), bytes]);

const allObservers = (scope) => ({ LOG_LEVEL: 'debug', CAPTURE_DIR: tempFolder(scope), INSPECTOR_PORT: 0 });
const smallValues = (flags) =>
  Buffer.concat(times(10_000, (n) => publish(`v/${n}`, Buffer.from('1'), flags)));
const manyFilters = () => packet(0x82, '00 01 00', repeated("00 01 't' 00", 7_500_000));

/**
 * All clients connect, and then `send` in waves. A row with `deliveries` runs against a stand-in broker that answers
 * each SUBSCRIBE with them, since Mosquitto would need gigabytes for its queues or refuses the filters.
 */
const ROWS = {
  'WebSocket subscribers stall on 10,000 retained values, through Mosquitto': {
    clients: { long: 500 },
    // Mosquitto serves nobody else while it queues a subscriber's retained values.
    wave: 10,
    isWebSocket: true,
    stalls: true,
    retained: () => smallValues(1),
    send: () => subscribe('v/#'),
  },
  'WebSocket subscribers stall on 10,000 small values': {
    clients: { long: 5000, short: 300 },
    isWebSocket: true,
    stalls: true,
    deliveries: () => smallValues(0),
    send: () => subscribe('#'),
  },
  'a SUBSCRIBE of 7.5 million filters, with the log, a capture and the inspector': {
    clients: { long: 10, short: 3 },
    settings: allObservers,
    send: manyFilters,
  },
  'a legal SUBSCRIBE of 10,000 filters of 3 kB, with the same observers': {
    clients: { long: 10 },
    settings: allObservers,
    deliveries: () => Buffer.alloc(0),
    send: () => subscribe(...times(10_000, (n) => String(n).padEnd(3000, 't'))),
  },
  'a PUBACK of 6 million properties and an AUTH of 30 MB, forwarded unread, with the same observers': {
    clients: { long: 10 },
    settings: allObservers,
    deliveries: () => Buffer.alloc(0),
    send() {
      const large = withLength(repeated(`26 00 00 0b b8 '${'v'.repeat(3000)}'`, 9999));
      return Buffer.concat([packet(0x40, '00 01 00', manyProperties()), packet(0xf0, '19', large)]);
    },
  },
  '255 filters of 1,000 levels that the ACL webhook allows': {
    clients: { long: 120, short: 20 },
    settings: async (scope) => ({ ACL_URL: (await startWebhook(scope, () => ({ result: 'allow' }))).url }),
    deliveries: () => publish(`0${'/a'.repeat(999)}`, Buffer.from('1')),
    send: () => subscribe(...times(255, (n) => `${n}${'/+'.repeat(999)}`)),
  },
  '65,535 topic aliases on denied topics': {
    clients: { long: 700, short: 100 },
    settings: (scope) => ({ ACL_FILE: tempFile(scope, 'acl', 'topic neighbour\n') }),
    send: () =>
      Buffer.concat(times(65_535, (n) => packet(0x30, string(`denied/${n}`), '03 23', uint16(n + 1)))),
  },
  'TCP subscribers stall on eight messages of 60 kB': {
    clients: { long: 30_000, short: 8000 },
    stalls: true,
    deliveries: () => Buffer.concat(times(8, () => publish('v', Buffer.alloc(60_000)))),
    send: () => subscribe('#'),
  },
};

const manyProperties = () => withLength(repeated('26 00 00 00 00', 6_000_000));
const OVERSIZED = {
  'a SUBSCRIBE of 7.5 million filters': manyFilters,
  'an UNSUBSCRIBE of 10 million filters': () => packet(0xa2, '00 01 00', repeated("00 01 't'", 10_000_000)),
  'a SUBSCRIBE of 10,001 filters of 3 kB': () =>
    packet(0x82, '00 01 00', repeated(`0b b8 '${'t'.repeat(3000)}' 00`, 10_001)),
  'a SUBSCRIBE of 6 million properties': () => packet(0x82, '00 01', manyProperties(), string('t'), '00'),
  'a PUBLISH of 6 million properties': () => packet(0x30, string('t'), manyProperties()),
  'a second CONNECT of 6 million properties': () =>
    packet(0x10, "00 04 'MQTT' 05 02 00 00", manyProperties(), string('d')),
};

async function startStandInBroker(scope, deliveries) {
  const answer = (socket, { type, body }) => {
    if (type === 1) socket.write(hex('20 03 00 00 00'));
    if (type === 3) socket.write(hex('40 02 00 01'));
    if (type !== 8) return;
    let filters = 0;
    for (let at = 3; at < body.length; at += body.readUInt16BE(at) + 3) filters++;
    socket.write(packet(0x90, '00 01 00', Buffer.alloc(filters)));
    socket.write(deliveries);
  };
  const server = createServer({ noDelay: true }, (socket) => {
    let unread = [];
    let lacking = 0;
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      unread.push(chunk);
      lacking -= chunk.length;
      if (lacking > 0) return;
      const { packets, rest } = splitPackets(Buffer.concat(unread));
      unread = [rest];
      lacking = rest.length < 5 ? 0 : wholeSize(rest) - rest.length;
      for (const one of packets) answer(socket, one);
    });
  });
  return { port: await listen(scope, server) };
}

async function startLimitedProxy(scope, broker, settings) {
  const env = environment({
    LOG_LEVEL: 'info',
    METRICS_PORT: 0,
    TARGET: `mqtt://127.0.0.1:${broker.port}`,
    ...(await settings?.(scope)),
  });
  return serving(start(scope, ...underMemoryLimit(scope, GiB, [process.execPath, COMMAND]), { env }));
}

/** Resolves to whether an answer came before the connection closed. */
function ask(socket, bytes) {
  return new Promise((resolve) => {
    const settle = () => {
      socket.off('data', settle).off('close', settle);
      resolve(!socket.destroyed);
    };
    if (socket.destroyed) return resolve(false);
    socket.on('data', settle).on('close', settle).write(bytes);
  });
}

async function openClient(scope, port, id, isWebSocket) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  scope.after(() => socket.destroy());
  if (isWebSocket) await ask(socket, UPGRADE);
  await ask(socket, isWebSocket ? wsMessage(connectAs(id)) : connectAs(id));
  return socket;
}

function readProcess({ process: { pid } }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'latin1').split(') ')[1].split(' ');
  const peak = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))?.[1];
  return { ticks: Number(fields[11]) + Number(fields[12]), peak: Number(peak) * 1024 };
}

/** Resolves once the proxy has used under a tenth of a core for a second, which means that it has stopped reading. */
async function untilQuiet(proxy) {
  for (let before = -Infinity; !proxy.status; await sleep(1000)) {
    const { ticks } = readProcess(proxy);
    if (ticks - before < 10) return;
    before = ticks;
  }
}

/** Publishes at QoS 1 until `load` is done. Resolves to the longest wait for a PUBACK. */
async function keepPublishing(neighbour, load) {
  let isOver = false;
  let slowest = 0;
  const publishing = async () => {
    do {
      const sentAt = performance.now();
      const isServed = await Promise.race([
        ask(neighbour, PROBE),
        sleep(MAX_NEIGHBOUR_WAIT, false, { ref: false }),
      ]);
      assert.ok(isServed, `the neighbour ${neighbour.destroyed ? 'was disconnected' : 'got no answer'}`);
      slowest = Math.max(slowest, performance.now() - sentAt);
      await sleep(20);
    } while (!isOver);
  };
  await Promise.all([publishing(), load.finally(() => (isOver = true))]);
  return slowest;
}

async function tryRow(scope, row, count) {
  const { isWebSocket, stalls, deliveries, retained, wave = WAVE } = row;
  const bytes = isWebSocket ? wsMessage(row.send()) : row.send();
  const broker = await (deliveries ? startStandInBroker(scope, deliveries()) : startMosquitto(scope));
  if (retained) await ask(await openClient(scope, broker.port, 'seed'), Buffer.concat([retained(), PROBE]));
  const proxy = await startLimitedProxy(scope, broker, row.settings);
  const port = isWebSocket ? Number(new URL(proxy.urls.ws).port) : proxy.port;

  const load = async () => {
    const pacer = await openClient(scope, proxy.port, 'pacer');
    const clients = [];
    while (clients.length < count) {
      const open = (n) => openClient(scope, port, `c${clients.length + n}`, isWebSocket);
      clients.push(...(await Promise.all(times(Math.min(100, count - clients.length), open))));
    }
    assert.ok(!clients.some((client) => client.destroyed), 'an idle client was turned away');
    for (let sent = 0; sent < count; sent += wave) {
      for (const client of clients.slice(sent, sent + wave))
        (stalls ? client.pause() : client.resume()).write(bytes);
      // Two round trips through the proxy and the broker, so that both have begun on this wave.
      for (let trip = 0; trip < 2; trip++) await ask(pacer, PROBE);
    }
    await untilQuiet(proxy);
    for (const client of clients) client.destroy();
    const deadline = Date.now() + 60_000;
    while ((await openClient(scope, proxy.port, 'newcomer')).destroyed) {
      assert.ok(Date.now() < deadline && !proxy.status, 'the proxy did not accept clients again');
      await sleep(200);
    }
  };
  const slowest = await keepPublishing(await openClient(scope, proxy.port, 'neighbour'), load()).catch(
    async (cause) => {
      await Promise.race([once(proxy.process, 'close'), sleep(1000)]);
      throw new Error(`the proxy's status is ${JSON.stringify(proxy.status)}\n${proxy.stderr}`, { cause });
    },
  );
  const metrics = await (await fetch(proxy.started.metrics)).text();
  return {
    clients: count,
    'closed for memory': Number(/closed_total\{reason="memory-pressure".* (\d+)/.exec(metrics)?.[1]),
    'peak MB': Math.round(readProcess(proxy).peak / 1e6),
    "neighbour's longest wait, ms": Math.round(slowest),
  };
}

async function timeRefusals(scope, rounds) {
  const proxy = await startLimitedProxy(scope, await startMosquitto(scope), allObservers);
  const results = {};
  for (const [name, make] of Object.entries(OVERSIZED)) {
    const bytes = make();
    const waits = [];
    while (waits.length < rounds) {
      const client = await openClient(scope, proxy.port, 'oversized');
      await new Promise((resolve) => client.write(bytes.subarray(0, -1), resolve));
      await sleep(50);
      const sentAt = performance.now();
      assert.ok(await ask(client, bytes.subarray(-1)), `${name} got no DISCONNECT`);
      waits.push(Math.round(performance.now() - sentAt));
      client.destroy();
    }
    waits.sort((one, other) => one - other);
    results[name] = { 'median, ms': waits[rounds >> 1], 'worst, ms': waits.at(-1) };
  }
  console.table(results);
  for (const [name, result] of Object.entries(results))
    assert.ok(result['median, ms'] <= MAX_REFUSAL_TIME, `${name} was refused too slowly`);
  const longest = proxy.stdout.split('\n').reduce((most, line) => Math.max(most, line.length), 0);
  assert.ok(longest < 16_384, `a log line has ${longest} characters`);
}

async function measure(length, only = '') {
  console.log(`Node ${process.version}, in a cgroup of 1 GiB`);
  const isChosen = (name) => new RegExp(only).test(name);
  for (const [name, row] of Object.entries(ROWS)) {
    if (!row.clients[length] || !isChosen(name)) continue;
    const count = Math.min(row.clients[length], MAX_CLIENTS);
    console.log(`${name}:`);
    console.log(`  ${JSON.stringify(await withScope((scope) => tryRow(scope, row, count)))}`);
  }
  if (isChosen('oversized')) await withScope((scope) => timeRefusals(scope, length === 'short' ? 3 : 9));
}

export function exhaustMemory({ isShort }) {
  return runOnSlowLinks(import.meta.url, ['inside', isShort ? 'short' : 'long'], BUFFERS);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const args = process.argv.slice(2);
  if (args[0] === 'inside') await measure(...args.slice(1));
  else await runOnSlowLinks(import.meta.url, ['inside', ...args], BUFFERS);
}
