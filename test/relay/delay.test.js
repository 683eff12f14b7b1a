// A delay fault acts like a network's latency: the delays of pipelined packets overlap.

import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import timers from 'node:timers/promises';
import { faults } from '../../dist/lib/index.js';
import { hex } from '../support/bytes.js';
import { Conversation, DENY_X, fakeClock } from './conversation.js';

const numbered = (number) => Buffer.concat([hex("30 04 00 01 'a'"), Buffer.of(number)]);
const TWENTY = Array.from({ length: 20 }, (_, number) => numbered(number));
const DELAY = { action: 'delay', type: 'publish', ms: 1000 };

async function setUp(t, handlers) {
  const pass = fakeClock(t);
  const sleep = t.mock.method(timers, 'setTimeout', (ms) => new Promise((wake) => setTimeout(wake, ms)));
  syncBuiltinESMExports();
  const talk = await new Conversation({ handlers }).connects();
  t.after(() => {
    talk.relay.destroy();
    sleep.mock.restore();
    syncBuiltinESMExports();
  });
  // Time passes in steps, so that a packet released by one timer can start the next timer.
  const wait = async (milliseconds) => {
    for (let left = milliseconds; left > 0; left -= 50) await pass(50);
  };
  return { talk, wait };
}

test('pipelined messages are delayed together, in order', async (t) => {
  const { talk, wait } = await setUp(t, [faults([DELAY])]);
  await talk.device.sends(Buffer.concat(TWENTY));
  await wait(950);
  talk.broker.getsNothing();
  await wait(100);
  talk.broker.gets(Buffer.concat(TWENTY));
});

test('each message of a steady flow is delayed from its own arrival', async (t) => {
  const { talk, wait } = await setUp(t, [faults([DELAY])]);
  for (let step = 0; step < 30; step++) {
    if (step < 20) await talk.broker.sends(TWENTY[step]);
    await wait(150);
    talk.device.getsNothing();
    await wait(50);
    if (step >= 4 && step < 24) talk.device.gets(TWENTY[step - 4]);
  }
});

test("the proxy's own packets are delayed together too", async (t) => {
  const { talk, wait } = await setUp(t, [DENY_X, faults([{ ...DELAY, type: 'puback' }])]);
  await talk.device.sends("32 05 00 01 'x' 00 01  32 05 00 01 'x' 00 02");
  await wait(950);
  talk.device.getsNothing();
  await wait(100);
  talk.device.gets('40 02 00 01  40 02 00 02');
});

test('time in a gate does not count towards the delay', async (t) => {
  const slowGate = { authPublish: () => new Promise((resolve) => setTimeout(resolve, 500)) };
  const { talk, wait } = await setUp(t, [slowGate, faults([DELAY])]);
  await talk.device.sends(numbered(1));
  await wait(1450);
  talk.broker.getsNothing();
  await wait(100);
  talk.broker.gets(numbered(1));
});

test('a flood behind a delay pauses its sender, and all of it arrives', async (t) => {
  const { talk, wait } = await setUp(t, [faults([DELAY])]);
  const read = Buffer.alloc(6000, numbered(1));
  for (let count = 0; count < 30; count++) await talk.device.sends(read);
  assert.ok(talk.device.stream.isPaused() && talk.relay.retainedBytes < 100_000);
  await wait(4000);
  talk.broker.gets(Buffer.alloc(30 * read.length, read));
});
