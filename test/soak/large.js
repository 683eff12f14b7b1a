// A large message to, and from, each of many slow devices. Loopback's buffers swallow megabytes, so this runs itself
// in a network namespace whose buffers are those of a slow link.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { haproxy, mproxy } from '../bench/contenders.js';
import { connectDevices } from '../bench/peers.js';
import { CONNACK, hex, packet, string } from '../support/bytes.js';
import { tempFile, tempFolder } from '../support/files.js';
import { listen } from '../support/net.js';
import { withScope } from '../support/scope.js';
import { runOnSlowLinks } from './slow-links.js';

const MB = 1e6;
const BUDGET = 256 * 1024 * 1024;
/** From version 24, Node lets the young generation grow to 192 MB instead of 48, so more garbage waits. */
const MORE_GARBAGE = Number.parseInt(process.versions.node) >= 24 ? 150 * MB : 0;
/** Each slow peer transfers `bytes`, and then pauses for `pause` milliseconds. */
const PACE = { bytes: 64 * 1024, pause: 50 };

const guarded = (scope) => ({ ACL_FILE: tempFile(scope, 'acl', 'pattern firmware/#\n'), LOG_LEVEL: 'debug' });
const READER =
  'const read = (client, { payload }) => payload.length > 0; export default { authPublish: read, authDeliver: read };';
const CONTENDERS = {
  HAProxy: { start: haproxy(), allowed: Infinity },
  'An ACL and the log': { start: mproxy(guarded), allowed: 300 * MB + MORE_GARBAGE },
  'And a handler that reads payloads': {
    start: mproxy((scope) => ({ ...guarded(scope), HANDLERS: tempFile(scope, 'reader.mjs', READER) })),
    allowed: BUDGET + 350 * MB + MORE_GARBAGE,
    isHeld: true,
  },
};

const peakOf = ({ pid }) =>
  Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1'))[1]) * 1024;
const messageOf = (size) => packet(0x30, string('firmware/image'), randomBytes(size));

async function startFleet(scope, start, count) {
  const sockets = [];
  const server = createServer((socket) =>
    socket.on('error', () => {}).once('data', () => sockets.push(socket) && socket.write(hex(CONNACK[4]))),
  );
  const proxy = await start(scope, await listen(scope, server));
  const devices = await connectDevices(proxy.port, count);
  scope.after(() => devices.forEach((device) => device.destroy()));
  for (const device of devices) device.on('error', () => {});
  return { proxy, devices, sockets };
}

/** Resolves once the socket has got the message, byte for byte. */
function arrival(socket, message, isSlow) {
  return new Promise((resolve, reject) => {
    let at = 0;
    socket.on('close', () => reject(new Error(`closed after ${at} bytes`)));
    socket.on('data', (chunk) => {
      if (!chunk.equals(message.subarray(at, (at += chunk.length))))
        reject(new Error(`damaged before byte ${at}`));
      if (at === message.length) resolve();
      else if (isSlow)
        setTimeout(() => socket.resume(), (socket.pause(), (PACE.pause * chunk.length) / PACE.bytes));
    });
  });
}

async function sendSlowly(socket, message) {
  for (let at = 0; at < message.length; at += PACE.bytes) {
    await new Promise((resolve) => socket.write(message.subarray(at, at + PACE.bytes), resolve));
    await sleep(PACE.pause);
  }
}

function transfer(start, count, message, isDownlink) {
  return withScope(async (scope) => {
    const { proxy, devices, sockets } = await startFleet(scope, start, count);
    const startedAt = performance.now();
    if (isDownlink) {
      // Nothing is read at first, so that every buffer on the way is full at once.
      for (const device of devices) device.pause();
      for (const socket of sockets) socket.write(message);
      await sleep(3000);
      await Promise.all(devices.map((device) => arrival(device.resume(), message, true)));
    } else {
      for (const device of devices) void sendSlowly(device, message);
      await Promise.all(sockets.map((socket) => arrival(socket, message, false)));
    }
    return { peak: peakOf(proxy), seconds: (performance.now() - startedAt) / 1000 };
  });
}

/**
 * With the inspector and a capture on, clients send all but the last byte of a large message. Resolves once another
 * client's large message has passed.
 */
function fillBudget() {
  return withScope(async (scope) => {
    const start = mproxy((own) => ({ INSPECTOR_PORT: 0, CAPTURE_DIR: tempFolder(own) }));
    const { proxy, devices, sockets } = await startFleet(scope, start, 46);
    const [unfinished, complete] = [messageOf(30 * MB).subarray(0, -1), messageOf(1.5 * MB)];
    for (const device of devices.slice(1)) device.write(unfinished);
    await sleep(3000);
    const startedAt = performance.now();
    devices[0].write(complete);
    await Promise.any(sockets.map((socket) => arrival(socket, complete, false)));
    return { peak: peakOf(proxy), seconds: (performance.now() - startedAt) / 1000 };
  });
}

async function measure(isShort) {
  const show = ({ peak, seconds }) => `${Math.round(peak / MB)} MB, ${seconds.toFixed(1)} s`;
  console.log('| Load | Through | To devices | From devices |\n| --- | --- | ---: | ---: |');
  for (const size of isShort ? [1.5] : [1.5, 15]) {
    const message = messageOf(size * MB);
    for (const [name, { start, allowed, isHeld }] of Object.entries(CONTENDERS).slice(isShort ? 1 : 0)) {
      // Buffered messages queue for the memory budget, so a thousand of the larger size would take 25 minutes.
      const count = isHeld ? 1500 / size : 1000;
      const results = [
        await transfer(start, count, message, true),
        await transfer(start, count, message, false),
      ];
      console.log(`| ${count} × ${size} MB | ${name} | ${results.map(show).join(' | ')} |`);
      for (const { peak } of results) assert.ok(peak <= allowed, `${name} took ${peak} bytes`);
    }
  }
  const filled = await fillBudget();
  console.log(`\n45 clients stop one byte short of 30 MB, and a neighbour sends 1.5 MB: ${show(filled)}`);
  assert.ok(filled.peak <= BUDGET + 350 * MB + MORE_GARBAGE);
}

export function rollOut({ isShort }) {
  return runOnSlowLinks(import.meta.url, [isShort ? 'short' : 'long'], '4096 65536 131072');
}

if (process.argv[1] === fileURLToPath(import.meta.url)) await measure(process.argv[2] === 'short');
