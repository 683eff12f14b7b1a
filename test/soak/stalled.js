// What a connection retains while its receiver has stopped reading, by message size and transport. Loopback's buffers
// swallow megabytes, so this runs itself in a network namespace whose buffers are those of a slow link.

import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { createSecureContext } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { Sender } from 'ws';
import { createProxy } from '../../dist/lib/index.js';
import { connectDevices } from '../bench/peers.js';
import { CONNACK, hex, packet, string } from '../support/bytes.js';
import { selfSigned } from '../support/certificates.js';
import { run } from '../support/child.js';
import { memoryInUse } from '../support/memory.js';
import { listen } from '../support/net.js';
import { withScope } from '../support/scope.js';

const FILE = fileURLToPath(import.meta.url);
const SLOW_LINKS = `ip link set lo up && for side in r w; do echo 4096 65536 131072 >/proc/sys/net/ipv4/tcp_\${side}mem; done`;
const LISTENERS = {
  TCP: 'mqtt://127.0.0.1:0',
  TLS: 'mqtts://127.0.0.1:0',
  WebSocket: 'ws://127.0.0.1:0/mqtt',
};
/** More than fits in all the buffers between a sender and a stalled receiver. */
const FLOOD_BYTES = 1_000_000;
const TRICKLE_BYTES = 500_000;
/** These stall first and are not counted, since the first few connections also fill the proxy's shared read buffers. */
const UNCOUNTED = 40;
/** Each figure varies by some kilobytes, depending on where in a message the kernel's buffers fill. */
const TOLERANCE = 1.1;
/** With messages of this size, a connection may also hold almost a whole message from the read before. */
const WORST_CASE_SIZE = 33_000;

const STREAMED = '1.5 MB, streamed';

const messageOf = (size) => packet(0x30, string('t'), Buffer.alloc(size - 5));
const asFrame = (bytes) =>
  Buffer.concat(Sender.frame(bytes, { fin: true, opcode: 2, mask: true, readOnly: true }));

const flood = (size) => (senders, wrap) => {
  const message = wrap(messageOf(size));
  const bytes = Buffer.alloc(message.length * Math.ceil(FLOOD_BYTES / size), message);
  for (const sender of senders) sender.write(bytes);
};

/** Each message arrives in a separate read, interleaved with the reads of all other connections. */
const trickle = (size) => async (senders, wrap) => {
  const message = wrap(messageOf(size));
  for (let sent = 0; sent < TRICKLE_BYTES; sent += size) {
    for (const sender of senders) if (sender.writableLength === 0) sender.write(message);
    await (sent % (4 * size) === 0 ? sleep(1) : nextTurn());
  }
};

/** Runs the proxy in a child process, which answers each IPC message with its memory use. */
async function serve(url, target, certFile, keyFile) {
  const tls = url.startsWith('mqtts')
    ? { cert: readFileSync(certFile), key: readFileSync(keyFile) }
    : undefined;
  const [address] = await createProxy({ target, listeners: [{ url, tls }] }).listen();
  process.on('message', () => process.send(memoryInUse())).on('disconnect', () => process.exit());
  process.send(Number(new URL(address).port));
}

async function settledMemory(proxy) {
  for (let last = 0; ;) {
    await sleep(100);
    proxy.send('memory');
    const [memory] = await once(proxy, 'message');
    if (Math.abs(memory - last) < 50_000) return memory;
    last = memory;
  }
}

/** The bytes that each connection retains beyond an idle one. */
function measureOne({ transport, stalled, load, count, certificate }) {
  return withScope(async (scope) => {
    const sockets = [];
    const broker = createServer({ noDelay: true }, (socket) =>
      socket.on('error', () => {}).once('data', () => sockets.push(socket) && socket.write(hex(CONNACK[4]))),
    );
    const target = `mqtt://127.0.0.1:${await listen(scope, broker)}`;
    const proxy = fork(FILE, [
      'proxy',
      LISTENERS[transport],
      target,
      certificate.certFile,
      certificate.keyFile,
    ]);
    scope.after(() => proxy.kill());
    const [port] = await once(proxy, 'message');
    const devices = await connectDevices(port, UNCOUNTED + count, {
      webSocket: transport === 'WebSocket',
      secureContext: transport === 'TLS' && createSecureContext({ ca: readFileSync(certificate.certFile) }),
    });
    for (const device of devices) device.on('error', () => {});
    scope.after(() => [...devices, ...sockets].forEach((socket) => socket.destroy()));

    const isUplink = stalled === 'broker';
    const senders = isUplink ? devices : sockets;
    const wrap = isUplink && transport === 'WebSocket' ? asFrame : (bytes) => bytes;
    for (const receiver of isUplink ? sockets : devices) receiver.pause();
    flood(1_500_000)(senders.slice(0, UNCOUNTED), wrap);
    const idle = await settledMemory(proxy);
    await load(senders.slice(UNCOUNTED), wrap);
    const memory = await settledMemory(proxy);
    assert.ok(![...devices, ...sockets].some(({ destroyed }) => destroyed), 'a connection was closed');
    return (memory - idle) / count;
  });
}

async function measure(scope, isShort) {
  const certificate = selfSigned(scope, '/CN=localhost', 'rsa:2048', 'IP:127.0.0.1');
  const trickleSize = isShort ? 999 : 99;
  const loads = {
    [STREAMED]: flood(1_500_000),
    '60 kB': flood(60_000),
    ...(isShort ? {} : { '33 kB': flood(WORST_CASE_SIZE), '5 kB': flood(5000) }),
    '20 B': flood(20),
    [`${trickleSize} B, one at a time`]: trickle(trickleSize),
  };
  const transports = Object.keys(LISTENERS);
  const misses = [];
  console.log(`| Stalled | Messages | ${transports.join(' | ')} |\n| --- | --- | ---: | ---: | ---: |`);
  // A TLS client is read in 16 KiB records, so its streamed upload takes less than any 60 kB packet held whole.
  // The limit for a frozen broker is therefore the larger figure of the two directions.
  const streamed = {};
  for (const stalled of ['subscriber', 'broker']) {
    for (const [name, load] of Object.entries(loads)) {
      const count = name.endsWith('one at a time') ? 100 : 400;
      const cells = [];
      for (const transport of transports) {
        const bytes = await measureOne({ transport, stalled, load, count, certificate });
        if (name === STREAMED) streamed[transport] = Math.max(bytes, streamed[transport] ?? 0);
        const allowed =
          name === '33 kB' ? streamed[transport] + WORST_CASE_SIZE : streamed[transport] * TOLERANCE;
        if (bytes > allowed) misses.push(`${stalled}, ${name}, ${transport}`);
        cells.push(`${Math.round(bytes / 1000)} kB`);
      }
      console.log(`| ${stalled} | ${name} | ${cells.join(' | ')} |`);
    }
  }
  assert.deepEqual(misses, [], 'these took more than a connection in the middle of a streamed message');
}

export async function stallReceivers({ isShort }) {
  const own = [process.execPath, FILE, isShort ? 'short' : 'long'];
  const { code, stdout, stderr } = await run(
    'unshare',
    ['--map-root-user', '--net', 'sh', '-c', `${SLOW_LINKS} && exec "$@"`, 'sh', ...own],
    { timeout: 1_800_000 },
  );
  process.stdout.write(stdout);
  assert.equal(code, 0, stderr);
}

if (process.argv[1] === FILE) {
  const [mode, ...rest] = process.argv.slice(2);
  await (mode === 'proxy' ? serve(...rest) : withScope((scope) => measure(scope, mode === 'short')));
}
