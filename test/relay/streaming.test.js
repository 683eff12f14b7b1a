import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { rules } from '../../dist/lib/rules/rules.js';
import { auditOnly, decodePacket, faults, packetLog, topicPrefix } from '../../dist/lib/index.js';
import { aclOf, until } from '../access/asking.js';
import { hex, packet, splitPackets, string, uint16 } from '../support/bytes.js';
import { tempFile } from '../support/files.js';
import { Conversation, conversation, deferred, DENY_X, fakeClock, settle } from './conversation.js';

const KiB = 1024;
const PAYLOAD = Buffer.from(Array.from({ length: 200 * KiB }, (_, index) => index % 251));
const HALF = 100 * KiB;
const HEAD_ONLY_GATE = { ...DENY_X, needsPayload: false };

function large(topic, { qos = 0, id = 1, properties = '', payload = PAYLOAD } = {}) {
  return packet(0x30 | (qos << 1), string(topic), qos ? uint16(id) : '', properties, payload);
}

/** An observer that needs no payload. `reported` has a line for each packet, and for the close. */
function listener() {
  const reported = [];
  const events = [];
  const handler = {
    needsPayload: false,
    packet: (_client, event) => void (events.push(event), reported.push(`${event.type} ${event.outcome}`)),
    publish: () => void reported.push('published'),
    connect: () => void (reported.length = events.length = 0),
    disconnect: () => void reported.push('closed'),
  };
  return { reported, events, handler };
}

const bothWays = ({ device, broker }) => [
  [device, broker],
  [broker, device],
];

conversation(
  'a large message is forwarded before all of it has arrived, in both directions',
  async (open) => {
    for (const handlers of [[], [HEAD_ONLY_GATE]]) {
      const talk = await open({ handlers }).connects();
      for (const [from, to] of bothWays(talk)) {
        const message = large('a');
        await from.sends(message.subarray(0, HALF));
        to.gets(message.subarray(0, HALF));
        await from.sends(Buffer.concat([message.subarray(HALF), hex('c0 00')]));
        to.gets(Buffer.concat([message.subarray(HALF), hex('c0 00')]));
      }
    }
  },
);

conversation(
  'a handler without needsPayload gets the whole message, in the directions that it sees',
  async (open) => {
    for (const hook of ['authPublish', 'publish', 'packet', 'intercept']) {
      const sizes = [];
      const note = (_client, { payload, bytes, topic }) =>
        void (topic && sizes.push((payload ?? bytes).length));
      const talk = await open({ handlers: [HEAD_ONLY_GATE, { [hook]: note }] }).connects();
      await talk.device.sends(large('a').subarray(0, HALF));
      talk.broker.getsNothing();
      await talk.device.sends(large('a').subarray(HALF));
      talk.broker.gets(large('a'));
      assert.ok(sizes[0] >= PAYLOAD.length);
      await talk.broker.sends(large('a').subarray(0, HALF));
      assert.equal(talk.device.take().length, /publish/i.test(hook) ? HALF : 0);
    }
  },
);

test('a built-in handler allows streaming, but a handler derived from one gets the whole message', async (t) => {
  const logger = { debug() {}, info() {}, warn() {} };
  const builtIns = [
    () => aclOf(t, 'topic #'),
    () => rules({ path: tempFile(t, 'rules.yaml', 'rules: []'), ...until(t) }),
    () => topicPrefix({ template: 'site/' }),
    () => auditOnly(topicPrefix({ template: 'site/' }), { logger }),
    () => packetLog({ logger }),
    () => faults(),
  ];
  const derivations = [
    (builtIn, authPublish) => ({ ...builtIn, authPublish }),
    (builtIn, authPublish) => Object.assign(builtIn, { authPublish }),
    (builtIn, authPublish) => Object.assign(Object.create(builtIn), { authPublish }),
  ];
  for (const make of builtIns) {
    const plain = await new Conversation({ handlers: [make()] }).connects();
    await plain.device.sends(large('a').subarray(0, HALF));
    assert.ok(plain.broker.take().length >= HALF);
    for (const derive of derivations) {
      const sizes = [];
      const handler = derive(make(), (_client, { payload }) => void sizes.push(payload.length));
      const talk = await new Conversation({ handlers: [handler] }).connects();
      await talk.device.sends(large('a').subarray(0, HALF));
      await talk.device.sends(large('a').subarray(HALF));
      assert.deepEqual(sizes, [PAYLOAD.length]);
    }
  }
});

conversation(
  'hooks see the head and full size of a streamed message, and observers are notified at its end',
  async (open) => {
    const { reported, events, handler } = listener();
    const seen = [];
    const lines = [];
    const gate = { needsPayload: false, authPublish: (_client, message) => void seen.push(message) };
    const log = packetLog({ logger: { debug: (fields) => lines.push(fields) } });
    const talk = await open({ handlers: [handler, log, gate, topicPrefix({ template: 't/' })] }).connects();
    await talk.device.sends(large('a').subarray(0, HALF));
    assert.deepEqual(reported, []);
    await talk.device.sends(large('a').subarray(HALF));
    talk.broker.gets(large('t/a'));
    assert.deepEqual(reported, ['publish rewritten', 'published']);
    const [{ payload, payloadSize }] = seen;
    const [event] = events;
    assert.ok(
      payload.length >= 32 * KiB &&
        payload.length < HALF &&
        payload.equals(PAYLOAD.subarray(0, payload.length)),
    );
    assert.deepEqual(
      [payloadSize, event.size, event.after.topic],
      [PAYLOAD.length, large('a').length, 't/a'],
    );
    assert.ok(event.bytes.equals(large('a').subarray(0, event.bytes.length)));
    assert.deepEqual([lines.at(-1).payloadSize, lines.at(-1).after.payloadSize], [payloadSize, payloadSize]);
  },
);

conversation('changing a streamed payload fails the gate, and nothing is acknowledged', async (open) => {
  for (const edit of [(message) => (message.payload = Buffer.of(1)), (message) => message.payload.fill(0)]) {
    const authPublish = (_client, message) => void edit(message);
    const talk = await open({ handlers: [{ needsPayload: false, authPublish }] }).connects();
    await talk.device.sends(large('a', { qos: 1 }));
    talk.closed('hook-failed', /needsPayload/);
    for (const end of [talk.device, talk.broker]) end.getsNothing();
  }
});

conversation('needsPayload is called with the topic that its handler would see', async (open) => {
  const asked = [];
  const reader = {
    needsPayload: (_client, topic, direction) => (asked.push(`${direction} ${topic}`), topic === 'read'),
    authDeliver: (_client, message) =>
      void (message.topic === 'read' && (message.payload = String(message.payload.length))),
  };
  const talk = await open({ handlers: [reader, topicPrefix({ template: 't/' })] }).connects();
  await talk.broker.sends(Buffer.concat([large('t/read'), large('t/other').subarray(0, HALF)]));
  talk.device.gets(
    Buffer.concat([large('read', { payload: Buffer.from('204800') }), large('other').subarray(0, HALF - 2)]),
  );
  assert.deepEqual(asked, ['downlink read', 'downlink other']);
});

test('an ACL needs no payload, and rules need it only for the topics where they read it', async (t) => {
  const list = [
    { topic: 'big', when: 'size > 100000', deny: 'too large' },
    { topic: 'old', rename: 'json' },
    { topic: 'json', schema: { type: 'object' } },
    { topic: 'when', when: 'size(payload) > 0', retain: true },
    { topic: 'theirs', client: 'another', payload: '1' },
    { topic: 'last', last: true },
    { topic: 'last', payload: '1' },
  ];
  const path = tempFile(t, 'rules.yaml', JSON.stringify({ rules: list }));
  const handlers = [aclOf(t, 'topic #'), rules({ path, ...until(t) })];
  for (const [topic, flows, denial] of [
    ['a', true],
    ['theirs', true],
    ['last', true],
    ['big', false, /too large/],
    ['old', false],
    ['json', false],
    ['when', false],
  ]) {
    const talk = await new Conversation({ handlers }).connects();
    await talk.device.sends(large(topic).subarray(0, HALF));
    assert.equal(talk.broker.take().length > 0, flows, topic);
    assert.match(talk.denials[0]?.reason ?? 'none', denial ?? /none/);
    talk.relay.destroy();
  }
});

conversation('a denied message is acknowledged only after its last byte', async (open) => {
  const talk = await open({ handlers: [HEAD_ONLY_GATE] }).connects();
  for (const [from, to] of bothWays(talk)) {
    await from.sends(large('x', { qos: 1 }).subarray(0, -1));
    from.getsNothing();
    await from.sends('ff c0 00');
    from.gets('40 02 00 01');
    to.gets('c0 00');
  }
});

conversation("the proxy's own packets wait for the end of a streamed message", async (open) => {
  const talk = await open({ handlers: [HEAD_ONLY_GATE] }).connects();
  await talk.broker.sends(large('a').subarray(0, HALF));
  await talk.device.sends("32 05 00 01 'x' 00 07");
  assert.ok(talk.client.deliver({ topic: 'b' }));
  await talk.broker.sends(large('a').subarray(HALF));
  talk.device.gets(Buffer.concat([large('a'), hex("40 02 00 07 30 03 00 01 'b'")]));
});

conversation('the packets that wait behind a streamed message are bounded', async (open) => {
  const talk = await open({ handlers: [HEAD_ONLY_GATE] }).connects();
  await talk.broker.sends(large('a').subarray(0, HALF));
  let injected = 0;
  while (injected < 100 && talk.client.deliver({ topic: 'b', payload: Buffer.alloc(50 * KiB) })) injected++;
  assert.ok(injected <= 21);
  const denied = Buffer.concat(Array(20_000).fill(hex("32 05 00 01 'x' 00 07")));
  await talk.device.sends(denied);
  assert.ok(talk.denials.length < 17_000);
  await talk.broker.sends(large('a').subarray(HALF));
  assert.equal(splitPackets(talk.device.take()).packets.length, 1 + injected + 20_000);
});

conversation(
  'if the sender closes in mid-packet, the packet is truncated and reported as dropped',
  async (open) => {
    const { reported, handler } = listener();
    const talk = await open({ handlers: [handler, HEAD_ONLY_GATE] }).connects(5);
    const message = large('a', { qos: 1, properties: '00' });
    await talk.broker.sends(message.subarray(0, HALF));
    talk.client.deliver({ topic: 'b' });
    await talk.broker.hangsUp();
    talk.device.gets(message.subarray(0, HALF));
    talk.closed('broker-closed', /in the middle of a packet/);
    assert.deepEqual(reported, ['publish dropped', 'closed']);
  },
);

conversation(
  'a DISCONNECT waits for the end of a streamed message, and nothing else passes meanwhile',
  async (open) => {
    const message = large('a', { properties: '00' });
    const talk = await open().connects(5);
    await talk.broker.sends(message.subarray(0, HALF));
    talk.client.close('bye');
    await talk.device.sends("30 04 00 01 'b' 00");
    await talk.broker.sends(Buffer.concat([message.subarray(HALF), message]));
    talk.device.gets(Buffer.concat([message, hex('e0 02 98 00')]));
    talk.broker.getsNothing();
    talk.closed('closed-by-handler', /bye/);
  },
);

conversation(
  'a will is withdrawn after a streamed message ends, unless the connect timeout expires first',
  async (open, t) => {
    const pass = fakeClock(t);
    for (const isFinished of [true, false]) {
      const talk = await open().connects();
      await talk.device.sends(large('a').subarray(0, HALF));
      talk.client.withdrawWill('why');
      talk.client.close('and its login');
      await pass(9000);
      talk.isOpen();
      await (isFinished ? talk.device.sends(large('a').subarray(HALF)) : pass(1000));
      talk.broker.gets(isFinished ? Buffer.concat([large('a'), hex('e0 00')]) : large('a').subarray(0, HALF));
      talk.closed('closed-by-handler', /why/);
    }
  },
);

conversation('a shutdown finishes the message that is under way, and begins no other', async (open) => {
  for (const side of [0, 1]) {
    const talk = await open().connects();
    const [from, to] = bothWays(talk)[side];
    await from.sends(large('a').subarray(0, HALF));
    talk.relay.shutDown();
    await from.sends(Buffer.concat([large('a').subarray(HALF), large('b').subarray(0, HALF)]));
    to.gets(large('a'));
    talk.closed('shutdown');
  }
});

conversation(
  'no ping is inserted into a streamed message, but the proxy pings while it discards a denied one',
  async (open, t) => {
    const pass = fakeClock(t);
    for (const topic of ['a', 'x']) {
      const talk = await open({ handlers: [HEAD_ONLY_GATE] }).connects();
      const message = large(topic);
      for (let at = 0; at < message.length; at += 40 * KiB) {
        await talk.device.sends(message.subarray(at, at + 40 * KiB));
        await pass(40_000);
      }
      const got = talk.broker.take();
      if (topic === 'a') assert.ok(got.equals(message));
      else assert.match(got.toString('hex'), /^(?:c000){3,}$/);
      talk.isOpen();
    }
  },
);

conversation('the proxy does not keep a connection alive after a stray byte', async (open, t) => {
  for (const stray of ['0a', '0d 0a', '00 c0']) {
    const talk = await open().connects();
    await talk.device.sends(stray);
    talk.closed('malformed-packet', /reserved/);
  }
  const pass = fakeClock(t);
  const talk = await open().connects();
  for (const bytes of ["'A'", 'c0 00', 'c0 00', 'c0 00'])
    await talk.device.sends(bytes).then(() => pass(50_000));
  talk.broker.getsNothing();
});

conversation('a slow receiver pauses the sender at once', async (open) => {
  const talk = await open().connects();
  talk.device.isFrozen = true;
  await talk.broker.sends(large('a').subarray(0, HALF));
  assert.ok(talk.broker.stream.isPaused());
  await talk.broker.sends(large('a').subarray(HALF));
  await talk.device.thaws();
  talk.device.gets(large('a'));
});

conversation('intercept can delay, drop or replace a streamed message', async (open) => {
  const actions = { lose: { drop: 'lost' }, swap: { bytes: hex('d0 00') } };
  const intercept = async (_client, { topic }) => actions[topic];
  const talk = await open({ handlers: [{ needsPayload: false, intercept }] }).connects();
  await talk.device.sends(Buffer.concat([large('lose'), large('swap'), large('a').subarray(0, HALF)]));
  talk.broker.gets(Buffer.concat([hex('d0 00'), large('a').subarray(0, HALF)]));
});

conversation('the close is the last event for observers, even if a packet is delayed', async (open) => {
  const { reported, handler } = listener();
  const delay = deferred();
  const intercept = (_client, { topic }) => topic && delay;
  const talk = await open({ handlers: [handler, { intercept }] }).connects();
  await talk.broker.sends("30 03 00 01 'a'");
  await talk.device.breaks();
  delay.resolve();
  await settle();
  assert.deepEqual(reported, ['publish dropped', 'closed']);
});

test('under any mix of sizes, verdicts, aliases, injections, chunks and cuts, a receiver reads only what was allowed', async () => {
  const step = fc.record({
    isUplink: fc.boolean(),
    size: fc.oneof(
      fc.nat(100),
      fc.integer({ min: 63 * KiB, max: 66 * KiB }),
      fc.integer({ min: 0, max: 200 * KiB }),
    ),
    qos: fc.constantFrom(0, 1),
    topic: fc.constantFrom('keep', 'x', 'old', 'read'),
    hasAlias: fc.boolean(),
    padding: fc.constantFrom(0, 0, 5 * KiB, 40 * KiB),
  });
  const scenario = fc.record({
    steps: fc.array(step, { maxLength: 8 }),
    chunks: fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 5 * KiB, max: 90 * KiB })), {
      maxLength: 6,
    }),
    moves: fc.array(fc.constantFrom('', '', 'inject', 'freeze', 'thaw'), { minLength: 1 }),
    isAsync: fc.boolean(),
    intercepts: fc.boolean(),
    ending: fc.constantFrom('', '', 'hangUp', 'close', 'withdraw', 'shutDown'),
    endsAt: fc.nat(20),
  });
  const property = fc.asyncProperty(
    scenario,
    async ({ steps, chunks, moves, isAsync, intercepts, ending, endsAt }) => {
      const decide = (_client, message) => {
        if (message.topic === 'old') message.topic = 'renamed';
        if (message.topic === 'read') assert.equal(message.payload.length, message.payloadSize);
        return message.topic !== 'x';
      };
      const gate = isAsync ? async (...args) => decide(...args) : decide;
      const { reported, handler } = listener();
      const handlers = [
        handler,
        { needsPayload: (_client, topic) => topic === 'read', authPublish: gate, authDeliver: gate },
      ];
      if (intercepts)
        handlers.push({ needsPayload: false, intercept: () => (isAsync ? Promise.resolve() : undefined) });
      const talk = await new Conversation({ handlers }).connects(5);

      const sides = bothWays(talk).map(([from, to], index) => {
        const sideSteps = steps.filter(({ isUplink }) => isUplink === (index === 0));
        let aliased;
        const packets = sideSteps.map(({ size, qos, topic, hasAlias, padding }, id) => {
          const name = hasAlias && aliased === topic ? '' : topic;
          if (hasAlias) aliased = topic;
          const block = [
            hasAlias ? '23 00 01' : '',
            padding ? Buffer.concat([hex('03'), string('p'.repeat(padding))]) : '',
          ];
          return large(name, {
            qos,
            id: id + 1,
            properties: packet(0, ...block).subarray(1),
            payload: PAYLOAD.subarray(0, size),
          });
        });
        return { from, to, sideSteps, unsent: Buffer.concat(packets), injected: 0 };
      });
      for (let round = 0; sides.some(({ unsent }) => unsent.length > 0); round++) {
        const side = sides[round % 2];
        const size = [...chunks, 30 * KiB][(round >> 1) % (chunks.length + 1)];
        if (!side.from.stream.destroyed && !side.hasHungUp)
          await side.from.sends(side.unsent.subarray(0, size));
        side.unsent = side.unsent.subarray(size);
        const move = moves[round % moves.length];
        if (move === 'inject')
          side.injected += talk.client[round % 2 ? 'deliver' : 'publish']({ topic: 'own' });
        if (move === 'freeze') side.to.isFrozen = true;
        if (move === 'thaw') await side.to.thaws();
        if (round !== endsAt) continue;
        if (ending === 'hangUp') side.hasHungUp = !(await side.from.hangsUp());
        if (ending === 'close') talk.client.close();
        if (ending === 'withdraw') talk.client.withdrawWill('why');
        if (ending === 'shutDown') talk.relay.shutDown();
      }
      for (const { to } of sides) await to.thaws();

      let arrived = 0;
      const isWhole = ending === '';
      for (const { to, sideSteps, injected } of sides) {
        const { packets, rest } = splitPackets(to.take());
        const messages = packets.filter(({ type }) => type === 3).map(({ bytes }) => decoded(bytes));
        let aliased;
        for (const message of messages) if (message.hasAlias) aliased = message.topic ||= aliased;
        const real = messages.filter(({ topic }) => topic !== 'own');
        const allowed = sideSteps
          .filter(({ topic }) => topic !== 'x')
          .slice(0, isWhole ? Infinity : real.length);
        assert.deepEqual(
          real.map(({ topic, payload }) => [
            topic,
            payload.length,
            PAYLOAD.subarray(0, payload.length).equals(payload),
          ]),
          allowed.map(({ topic, size }) => [topic === 'old' ? 'renamed' : topic, size, true]),
        );
        if (isWhole) assert.deepEqual([rest.length, messages.length - real.length], [0, injected]);
        // A truncated packet ends with its own payload, never with bytes that the proxy generated.
        else if (rest.length > 0) assert.ok(PAYLOAD.includes(rest.subarray(-300)));
        arrived += real.length;
      }
      if (isWhole) talk.isOpen();
      talk.relay.destroy();
      await settle();
      assert.deepEqual(
        [talk.failures, reported.at(-1), talk.context.budget.buffered.bytes],
        [[], 'closed', 0],
      );
      const reportedCount = reported.filter((line) => /publish (?:forwarded|rewritten)/.test(line)).length;
      assert.ok(isWhole ? reportedCount === arrived : reportedCount >= arrived);
    },
  );
  await fc.assert(property, { seed: 1883, numRuns: Number(process.env.DRAWS ?? 300) });
});

function decoded(bytes) {
  const { topic, payload, properties } = decodePacket(bytes, 5);
  return { topic, payload, hasAlias: properties?.topicAlias !== undefined };
}
