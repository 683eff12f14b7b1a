// Checks defect detection against Mosquitto. Whenever Mosquitto disconnects a client for a damaged packet, the proxy
// must report a defect.

import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { createProxy } from '../../dist/lib/api.js';
import { startMosquitto } from '../support/brokers.js';
import { hex, packet, splitPackets } from '../support/bytes.js';
import { Random } from '../support/random.js';
import { damaged, goodCase, PASSWORD } from './damage.js';

const AT_ONCE = 16;
const MAX_PADDING = 20_000;
/** Only an MQTT 5 CONNACK announces these limits, so older clients use only the broker that has none. */
const LIMITS = 'max_qos 1\nretain_available false\nmax_packet_size 200\nmax_topic_alias 1';
const LAST_ID = 'be ef';
/** Mosquitto supports no extended authentication method, so this refusal does not mean that the packet has a defect. */
const BAD_METHOD = 0x8c;

/** Pads the bytes to whole packets, and appends an UNSUBSCRIBE. Its UNSUBACK shows that the broker kept reading. */
function withLastRequest(bytes, version) {
  let whole = bytes;
  while (splitPackets(whole).rest.length > 0 && whole.length < MAX_PADDING) {
    const { rest } = splitPackets(whole);
    const missing = rest.length > 1 && rest[1] < 0x80 ? rest[1] + 2 - rest.length : 1;
    whole = Buffer.concat([whole, Buffer.alloc(missing, 'x')]);
  }
  if (whole.length >= MAX_PADDING) return undefined;
  return Buffer.concat([whole, packet(0xa2, LAST_ID, version === 5 ? '00' : '', "00 01 'z'")]);
}

/**
 * Resolves to `{ hasHungUp, code }`: whether the peer closed the connection before the last answer, and its CONNACK
 * code.
 */
function play(port, steps, last) {
  return new Promise((resolve) => {
    const socket = connect({ port, host: '127.0.0.1', noDelay: true });
    const result = { hasHungUp: true };
    const script = [...steps, [last]];
    let unread = Buffer.alloc(0);
    socket.on('error', () => {}).on('close', () => resolve(result));
    socket.on('connect', () => socket.write(script[0][0]));
    socket.on('data', (chunk) => {
      const { packets, rest } = splitPackets(Buffer.concat([unread, chunk]));
      unread = rest;
      for (const { type, body } of packets) {
        if (type === 2) result.code = body[1];
        if (type === 11 && body.subarray(0, 2).equals(hex(LAST_ID))) {
          result.hasHungUp = false;
          socket.resetAndDestroy();
        } else if (type === script[0][1]) {
          script.shift();
          socket.write(script[0][0]);
        }
      }
    });
  });
}

/** Starts a proxy. The returned function plays event case at a time through it, and resolves to what the observer saw. */
async function startObservedProxy(t, targets) {
  let observed;
  const closed = (_client, reason) => observed.resolve({ ...observed, reason });
  const observer = {
    needsDefects: true,
    packet: (_client, { direction, defect, bytes }) => observed.packets.push({ direction, defect, bytes }),
    disconnect: closed,
    rejection: closed,
    hookFailure: (_client, failure) => observed.reject(new Error(failure.stack)),
  };
  const proxy = createProxy({
    listeners: targets.map((target) => ({ url: 'mqtt://127.0.0.1:0', target })),
    handlers: [observer],
  });
  const urls = await proxy.listen();
  t.after(() => proxy.close(0));
  return async (index, steps, last) => {
    const finished = new Promise((resolve, reject) => (observed = { packets: [], resolve, reject }));
    await play(new URL(urls[index]).port, steps, last);
    return finished;
  };
}

function checkShown({ packets, reason }, label) {
  for (const { defect, bytes } of packets.filter((event) => event.defect)) {
    assert.ok(
      defect.start >= 0 && defect.start < defect.end && defect.end <= bytes.length,
      `${label}: marks ${JSON.stringify(defect)}`,
    );
    assert.doesNotMatch(defect.message, /\p{Cc}|undefined|NaN/u, label);
  }
  const shown = [
    reason.message,
    ...packets.flatMap(({ defect, bytes }) => [defect?.message, bytes.toString('latin1')]),
  ].join();
  for (let at = 0; at + 4 <= PASSWORD.length; at++)
    assert.ok(!shown.includes(PASSWORD.slice(at, at + 4)), `${label} shows the password`);
}

/**
 * Throws if Mosquitto disconnects for a packet with no reported defect, or if a valid packet has event. Returns the
 * counts.
 */
export async function judgeByMosquitto(t, { seed, cases }) {
  const brokers = await Promise.all([startMosquitto(t), startMosquitto(t, LIMITS)]);
  const counts = { good: 0, damaged: 0, hangUps: 0, named: 0, namedByClose: 0, tolerated: 0 };
  const hangUps = [];

  async function tryCase(playThroughProxy, number) {
    const random = new Random(seed * 1_000_003 + number);
    const version = random.pick([3, 4, 5, 5]);
    const name = `c${number}-${random.below(1e9).toString(36)}`;
    const { kind, steps, subject, good } = goodCase(random, version, name);
    const isGood = random.below(10) === 0;
    const index = Number(
      version === 5 && !isGood && steps.length < 2 && kind !== 'connect' && random.below(4) === 0,
    );
    const bytes = isGood ? good : damaged(random, subject);
    const last = withLastRequest(bytes, version);
    if (!last) return;
    const label = `case ${number}, a ${kind} of level ${version}: ${bytes.toString('hex')}`;
    const { hasHungUp, code } = await play(brokers[index].port, steps, last);
    const observed = await playThroughProxy(index, steps, last);
    const defect = observed.packets.find((event) => event.defect && event.direction === 'uplink')?.defect;
    checkShown(observed, label);
    counts[isGood ? 'good' : 'damaged']++;
    if (isGood)
      assert.deepEqual(
        observed.packets.filter((event) => event.defect),
        [],
        label,
      );
    else if (hasHungUp && code !== BAD_METHOD)
      hangUps.push({ label, name, index, defect, reason: observed.reason });
    else if (defect) counts.tolerated++;
  }

  let next = 0;
  await Promise.all(
    Array.from({ length: AT_ONCE }, async () => {
      const playThroughProxy = await startObservedProxy(
        t,
        brokers.map(({ url }) => url),
      );
      while (next < cases) await tryCase(playThroughProxy, next++);
    }),
  );

  // A valid DISCONNECT also ends the connection. Only the broker's log distinguishes that from a forced close.
  await Promise.all(brokers.map((broker) => broker.stop('SIGTERM')));
  const left = new Set(
    brokers.flatMap(({ stderr }) => stderr.match(/(?<=Client )\S+(?= disconnected\.)/g) ?? []),
  );
  const unnamed = [];
  for (const { label, name, defect, reason } of hangUps) {
    if (left.has(name)) continue;
    counts.hangUps++;
    // Bytes that do not start like a CONNECT are not a packet, so the close code reports them instead of a defect.
    if (defect || reason.code === 'not-mqtt') counts.named++;
    else unnamed.push(`${label} (${reason.message})`);
    if (reason.defect || reason.code === 'not-mqtt') counts.namedByClose++;
  }
  assert.deepEqual(unnamed, []);
  return counts;
}
