// Mosquitto as the judge of defects: whenever it hangs up on a damaged packet, the proxy must name one.

import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { createProxy } from '../../dist/lib/api.js';
import { startMosquitto } from '../support/brokers.js';
import { hex, packet, splitPackets } from '../support/bytes.js';
import { Random } from '../support/random.js';
import { damaged, goodCase, PASSWORD } from './damage.js';

const AT_ONCE = 16;
const MAX_PADDING = 20_000;
/** An MQTT 5 CONNACK tells of these. Older clients cannot know of them, so they meet only the broker without. */
const LIMITS = 'max_qos 1\nretain_available false\nmax_packet_size 200\nmax_topic_alias 1';
const LAST_ID = 'be ef';
/** Mosquitto has no method of extended authentication, which is no fault of a packet. */
const BAD_METHOD = 0x8c;

/** The bytes, made up to whole packets, and then a request whose answer shows that the broker has read on. */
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

/** Resolves to whether the other side hung up before the last answer, and to the port that the client had. */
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

/** One case at a time, through a proxy of its own. `judge` resolves to all that its observer heard. */
async function startJudge(t, targets) {
  let heard;
  const closed = (_client, reason) => heard.resolve({ ...heard, reason });
  const observer = {
    needsDefects: true,
    packet: (_client, { direction, defect, bytes }) => heard.packets.push({ direction, defect, bytes }),
    disconnect: closed,
    rejection: closed,
    hookFailure: (_client, failure) => heard.reject(new Error(failure.stack)),
  };
  const proxy = createProxy({
    listeners: targets.map((target) => ({ url: 'mqtt://127.0.0.1:0', target })),
    handlers: [observer],
  });
  const urls = await proxy.listen();
  t.after(() => proxy.close(0));
  return async (index, steps, last) => {
    const told = new Promise((resolve, reject) => (heard = { packets: [], resolve, reject }));
    await play(new URL(urls[index]).port, steps, last);
    return told;
  };
}

function checkShown({ packets, reason }, label) {
  for (const { defect, bytes } of packets.filter((one) => one.defect)) {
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

/** Throws at the first hang-up that has no defect, and at any defect of a good packet. Returns the counts. */
export async function judgeByMosquitto(t, { seed, cases }) {
  const brokers = await Promise.all([startMosquitto(t), startMosquitto(t, LIMITS)]);
  const counts = { good: 0, damaged: 0, hangUps: 0, named: 0, namedByClose: 0, tolerated: 0 };
  const hangUps = [];

  async function tryCase(judge, number) {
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
    const heard = await judge(index, steps, last);
    const defect = heard.packets.find((one) => one.defect && one.direction === 'uplink')?.defect;
    checkShown(heard, label);
    counts[isGood ? 'good' : 'damaged']++;
    if (isGood)
      assert.deepEqual(
        heard.packets.filter((one) => one.defect),
        [],
        label,
      );
    else if (hasHungUp && code !== BAD_METHOD)
      hangUps.push({ label, name, index, defect, reason: heard.reason });
    else if (defect) counts.tolerated++;
  }

  let next = 0;
  await Promise.all(
    Array.from({ length: AT_ONCE }, async () => {
      const judge = await startJudge(
        t,
        brokers.map(({ url }) => url),
      );
      while (next < cases) await tryCase(judge, next++);
    }),
  );

  // A DISCONNECT that is taken as one ends the connection too. Only the broker's log tells that from a hang-up.
  await Promise.all(brokers.map((broker) => broker.stop('SIGTERM')));
  const left = new Set(
    brokers.flatMap(({ stderr }) => stderr.match(/(?<=Client )\S+(?= disconnected\.)/g) ?? []),
  );
  const unnamed = [];
  for (const { label, name, defect, reason } of hangUps) {
    if (left.has(name)) continue;
    counts.hangUps++;
    // What does not begin as a CONNECT is no packet, and the close says what it is.
    if (defect || reason.code === 'not-mqtt') counts.named++;
    else unnamed.push(`${label} (${reason.message})`);
    if (reason.defect || reason.code === 'not-mqtt') counts.namedByClose++;
  }
  assert.deepEqual(unnamed, []);
  return counts;
}
