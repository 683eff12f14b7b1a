// Exceeds each limit of the built command under a memory cap, while a well-behaved client stays active.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { hex, packet, string, uint16 } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { listen } from '../support/net.js';
import { passwordLine } from '../support/passwords.js';
import { withScope } from '../support/scope.js';

/**
 * `ulimit -d` caps all writable memory, Buffers and thread stacks included. The cap is on top of what an empty Node
 * process maps, because Node 24 reserves 512 MiB for code at its start, and never uses most of it.
 */
const CAPS = { dataKiB: 336 * 1024, heapMiB: 96 };
const MiB = 1024 * 1024;

/** In KiB. */
function dataOfEmptyNode() {
  const status = execFileSync(process.execPath, ['-p', "fs.readFileSync('/proc/self/status', 'latin1')"]);
  return Number(/VmData:\s+(\d+)/.exec(status)[1]);
}

const connectAs = (id, password = 'right') =>
  packet(0x10, "00 04 'MQTT' 05 c2 00 00 00", string(id), string('user'), string(password));
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const repeated = (bytes, size) => Buffer.concat(Array(Math.ceil(size / bytes.length)).fill(bytes));

/** Accepts anyone. It answers only the client `neighbour`'s pings, and never reads from the client `frozen`. */
function startBroker(scope) {
  const serve = (socket, connectPacket) => {
    socket.write(hex('20 03 00 00 00'));
    if (connectPacket.includes('frozen')) socket.pause();
    if (connectPacket.includes('neighbour')) socket.on('data', () => socket.write(hex('d0 00')));
  };
  return listen(
    scope,
    createServer({ noDelay: true }, (socket) =>
      socket.on('error', () => {}).once('data', (first) => serve(socket, first)),
    ),
  );
}

/** Writes a block repeatedly for two seconds, as fast as the peer reads. Resolves to the number of bytes written. */
async function flood(socket, block) {
  const over = sleep(2000, 'over');
  for (const deadline = Date.now() + 2000; Date.now() < deadline && socket.writable;) {
    await Promise.race([new Promise((resolve) => socket.write(block, () => setImmediate(resolve))), over]);
  }
  return socket.bytesWritten;
}

const SMALL = repeated(packet(0x30, string('t'), '00', Buffer.alloc(64)), 65_536);

/** Each attack gets `open(bytes)`. `code` is the close code that it must cause, if any. */
const TRIALS = {
  'a packet over the size limit': {
    code: 'packet-too-large',
    attack: (open) => open(connectAs('a'), '30 ff ff ff 7f'),
  },
  '500 packets of 32 MiB, declared and never sent': {
    attack: (open) => (times(500, (index) => open(connectAs(`a${index}`), '30 f0 ff ff 0f 00')), sleep(2000)),
  },
  'the largest packet, again and again': {
    attack: (open) =>
      flood(open(connectAs('a')), packet(0x30, string('t'), '00', Buffer.alloc(32 * MiB - 16))),
  },
  '2,000 connections where 100 may be': {
    settings: { MAX_CONNECTIONS: 100 },
    code: 'too-many-connections',
    attack: (open) => times(2000, (index) => open(connectAs(`a${index}`))),
  },
  '1,000 handshakes that never end': {
    settings: { CONNECT_TIMEOUT: '1s' },
    code: 'connect-timeout',
    attack: (open) => times(1000, () => open('10 ff 7f 00')),
  },
  'a flood at a publish rate of 100': {
    settings: { MAX_PUBLISH_RATE: 100 },
    attack: async (open) => assert.ok((await flood(open(connectAs('a')), SMALL)) < 64 * MiB),
  },
  'a flood at a frozen broker': {
    attack: async (open) => assert.ok((await flood(open(connectAs('frozen')), SMALL)) < 64 * MiB),
  },
  'a flood of messages': { attack: (open) => flood(open(connectAs('a')), SMALL) },
  'a flood of pings, each of them logged': {
    settings: { LOG_LEVEL: 'debug' },
    attack: (open) => flood(open(connectAs('a')), repeated(hex('c0 00'), 65_536)),
  },
  'a million properties in one packet': {
    code: 'malformed-packet',
    attack: (open) =>
      open(
        connectAs('a'),
        packet(0x30, string('t'), packet(0, repeated(hex('26 00 00 00 00'), 5 * MiB)).subarray(1)),
      ),
  },
  'a flood of denied messages, their acks unread': {
    attack: (open) =>
      flood(open(connectAs('a')).pause(), repeated(packet(0x32, string('no'), '00 01 00'), 65_536)),
  },
  'acks that wait for ever': {
    code: 'limit-exceeded',
    attack: (open) =>
      open(
        connectAs('a'),
        packet(0x32, string('t'), '00 01 00'),
        repeated(packet(0x32, string('no'), '00 02 00'), MiB),
      ),
  },
  'subscriptions that are never answered': {
    attack: (open) =>
      flood(open(connectAs('a')), repeated(packet(0x82, '00 01 00', string('t'), '00'), 65_536)),
  },
  'a million filters in one packet': {
    code: 'malformed-packet',
    attack: (open) => open(connectAs('a'), packet(0x82, '00 01 00', repeated(hex("00 01 't' 00"), 4 * MiB))),
  },
  'aliases for 60 MB of topics': {
    code: 'limit-exceeded',
    attack: (open) =>
      open(
        connectAs('a'),
        ...times(1000, (index) => packet(0x30, string('t'.repeat(60_000)), '03 23', uint16(index + 1))),
      ),
  },
  'a storm of bad logins': {
    code: 'denied',
    async attack(open) {
      const deadline = Date.now() + 2000;
      const knock = async () => {
        while (Date.now() < deadline)
          await new Promise((resolve) => open(connectAs('a', 'wrong')).on('close', resolve));
      };
      await Promise.all(times(200, knock));
    },
  },
};

async function trial(scope, { settings, code, attack }) {
  const env = environment({
    LOG_LEVEL: 'info',
    TARGET: `mqtt://127.0.0.1:${await startBroker(scope)}`,
    PASSWORD_FILE: tempFile(scope, 'passwords', passwordLine('user', 'right')),
    ACL_FILE: tempFile(scope, 'acl', 'user user\ntopic deny no\ntopic #'),
    ...settings,
  });
  const script = `ulimit -d ${dataOfEmptyNode() + CAPS.dataKiB} && exec "$0" --max-old-space-size=${CAPS.heapMiB} "$1"`;
  const proxy = await serving(start(scope, 'sh', ['-c', script, process.execPath, COMMAND], { env }));
  const open = (...parts) => {
    const socket = connect({ port: proxy.port, host: '127.0.0.1', noDelay: true })
      .on('error', () => {})
      .resume();
    scope.after(() => socket.destroy());
    for (const part of parts) socket.write(typeof part === 'string' ? hex(part) : part);
    return socket;
  };

  const neighbour = open(connectAs('neighbour'));
  await once(neighbour, 'data');
  let [isOver, slowest] = [false, 0];
  const pinging = async () => {
    do {
      const sentAt = performance.now();
      neighbour.write(hex('c0 00'));
      await once(neighbour, 'data', { signal: AbortSignal.timeout(20_000) });
      slowest = Math.max(slowest, performance.now() - sentAt);
      await sleep(10);
    } while (!isOver);
  };
  const attacking = async () => {
    await attack(open);
    if (code) await proxy.logged({ code });
    isOver = true;
  };
  await Promise.all([pinging(), attacking()]);
  assert.equal(proxy.status, undefined, proxy.stderr);
  const peak = Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${proxy.process.pid}/status`, 'latin1'))[1]);
  return {
    'closed with': code ?? '',
    'peak MB': Math.round(peak * 1.024e-3),
    "neighbour's slowest ping, ms": Math.round(slowest),
  };
}

export async function tryLimits() {
  const results = {};
  for (const [name, one] of Object.entries(TRIALS)) {
    results[name] = await withScope((scope) => trial(scope, one)).catch((cause) => {
      throw new Error(`${name} failed`, { cause });
    });
  }
  console.table(results);
}
