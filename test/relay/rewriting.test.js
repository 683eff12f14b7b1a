// Rewritten messages of all connections share one slab, so a wrong offset would send one client's bytes to another.

import assert from 'node:assert/strict';
import { topicPrefix } from '../../dist/lib/index.js';
import { packet, string } from '../support/bytes.js';
import { Random } from '../support/random.js';
import { conversation, deferred, settle } from './conversation.js';

const publish = (topic, payload) => packet(0x30, string(topic), Buffer.from(payload));
const connectUnder = (open, template, ...handlers) =>
  open({ handlers: [topicPrefix({ template }), ...handlers] }).connects();

/** Has another client fill several slabs with its own messages. */
async function rewriteOtherTraffic(open) {
  const { device } = await connectUnder(open, 'other/');
  await device.sends(Buffer.concat(Array(100).fill(publish('t', 'o'.repeat(1000)))));
}

conversation('interleaved clients each send exactly their own rewritten messages', async (open) => {
  const random = new Random(1);
  const clients = [];
  for (const prefix of ['a/', 'é/', '温😀/'])
    clients.push({ prefix, talk: await connectUnder(open, prefix) });
  for (let round = 0; round < 60; round++) {
    const { prefix, talk } = random.pick(clients);
    // The sizes lie around the largest packet that shares a slab, and around the first two-byte length.
    const payloads = [2025, 110, 2025].map((size) => Buffer.alloc(size + random.below(20), `${round},`));
    await talk.device.sends(Buffer.concat(payloads.map((payload) => publish('t', payload))));
    talk.broker.gets(Buffer.concat(payloads.map((payload) => publish(`${prefix}t`, payload))));
  }
});

conversation('a delayed message and a kept event are unchanged by later rewrites', async (open) => {
  const answer = deferred();
  const events = [];
  const { device, broker } = await connectUnder(open, 'p/', {
    intercept: (_client, { type }) => (type === 'publish' ? answer : undefined),
    packet: (_client, event) => events.push(event),
  });
  await device.sends(publish('t', 'mine'));
  await rewriteOtherTraffic(open);
  answer.resolve();
  await settle();
  broker.gets(publish('p/t', 'mine'));
  await rewriteOtherTraffic(open);
  assert.deepEqual(events.at(-1).bytesAfter, publish('p/t', 'mine'));
});

conversation('a cut sends the start of the rewritten message, and nothing beyond its end', async (open) => {
  await rewriteOtherTraffic(open);
  for (const after of [6, 5000]) {
    const { device, broker } = await connectUnder(open, 'p/', {
      intercept: (_client, { type }) => (type === 'publish' ? { cut: 'unplugged', after } : undefined),
    });
    await device.sends(publish('t', 'mine'));
    broker.gets(publish('p/t', 'mine').subarray(0, after));
  }
});
