// What a connection keeps alive while a receiver is frozen, and whether its own estimate of that is true.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { hex, packet, string } from '../support/bytes.js';
import { memoryInUse } from '../support/memory.js';
import { poll } from '../support/polling.js';
import { Conversation, deferred, DENY_X, settle } from './conversation.js';

const KiB = 1024;
const COUNT = 40;
const DENIED = hex("32 05 00 01 'x' 00 01");
const messageOf = (size) => packet(0x30, string('a'), Buffer.alloc(size, size));

/** Sends each read as a slice of a pool slab that others have filled, until the proxy stops reading. */
function sendInSlabs({ stream }, bytes, most) {
  let count = 0;
  for (; count < most && !stream.isPaused(); count++) {
    const slab = Buffer.allocUnsafeSlow(8 * KiB);
    stream.push(slab.subarray(0, bytes.copy(slab)));
  }
  return count;
}

/** The relays of earlier tests. If one were freed during a measurement, that would come out too low. */
const earlierRelays = [];

/** Resolves to the conversations, once each is known to retain less than `limit` and about what it estimates. */
async function checkRetained(t, options, limit, stall) {
  await poll(() => {
    memoryInUse();
    return earlierRelays.every((relay) => relay.deref() === undefined);
  });
  const talks = [];
  while (talks.length < COUNT) talks.push(await new Conversation(options).connects());
  earlierRelays.push(...talks.map(({ relay }) => new WeakRef(relay)));
  t.after(() => talks.splice(0).forEach(({ relay }) => relay.destroy()));
  const before = memoryInUse();
  for (const talk of talks) talk.sent = await stall(talk);
  await settle();
  for (const talk of talks) talk.denials = [];
  const actual = (memoryInUse() - before) / COUNT;
  const estimate = talks[0].relay.retainedBytes;
  assert.ok(actual < limit, `it retains ${actual} bytes`);
  assert.ok(
    Math.abs(estimate - actual) < 16 * KiB + actual / 3,
    `it estimates ${estimate} of ${actual} bytes`,
  );
  return talks;
}

for (const [sender, receiver] of [
  ['broker', 'device'],
  ['device', 'broker'],
]) {
  test(`small messages for a frozen ${receiver} do not keep their reads alive`, async (t) => {
    const [talk] = await checkRetained(t, {}, 80 * KiB, (one) => {
      one[receiver].isFrozen = true;
      return sendInSlabs(one[sender], messageOf(94), 2000);
    });
    await talk[receiver].thaws();
    talk[receiver].gets(Buffer.alloc(99 * talk.sent, messageOf(94)));
    assert.equal(talk.relay.retainedBytes, 0);
    assert.ok(!talk[sender].stream.isPaused());
  });

  test(`the proxy's acknowledgements to a frozen ${sender} take little more than their bytes`, async (t) => {
    const [talk] = await checkRetained(t, { handlers: [DENY_X] }, 80 * KiB, (one) => {
      one[sender].isFrozen = true;
      return sendInSlabs(one[sender], DENIED, 2000);
    });
    await talk[sender].thaws();
    talk[sender].gets(Buffer.alloc(4 * talk.sent, hex('40 02 00 01')));
  });
}

test('acknowledgements that wait for the end of a streamed message count as the objects they are', async (t) => {
  const message = messageOf(100_000);
  const [talk] = await checkRetained(
    t,
    { handlers: [{ ...DENY_X, needsPayload: false }] },
    180 * KiB,
    (one) => {
      one.broker.push(message.subarray(0, 40_000));
      one.device.take();
      return sendInSlabs(one.device, DENIED, 5000);
    },
  );
  await talk.broker.sends(message.subarray(40_000));
  talk.device.gets(
    Buffer.concat([message.subarray(40_000), Buffer.alloc(4 * talk.sent, hex('40 02 00 01'))]),
  );
});

test('the backlog behind a slow gate does not keep its reads alive', async (t) => {
  const verdict = deferred();
  const [talk] = await checkRetained(t, { handlers: [{ authPublish: () => verdict }] }, 80 * KiB, (one) =>
    sendInSlabs(one.device, messageOf(94), 2000),
  );
  verdict.resolve();
  await settle();
  talk.broker.gets(Buffer.alloc(99 * talk.sent, messageOf(94)));
});
