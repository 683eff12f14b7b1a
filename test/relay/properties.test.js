import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { packet, splitPackets, string, uint16 } from '../support/bytes.js';
import { Conversation, hasWorkLeft, READER, settle } from './conversation.js';

const SEEDED = { seed: 1883, numRuns: 150 };

const bytes = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array));
const topic = fc.string({ unit: 'grapheme', minLength: 1 }).filter((text) => !/[+#\0]/.test(text));
const id = fc.integer({ min: 1, max: 65_535 }).map(uint16);

function anyPacket(version) {
  const pairs = fc.array(fc.tuple(fc.constantFrom('a', 'b', '1', ''), fc.constantFrom('', 'v')), {
    maxLength: 4,
  });
  const properties = pairs.map((list) => {
    const block = Buffer.concat(
      list.flatMap(([name, value]) => [Buffer.of(0x26), string(name), string(value)]),
    );
    return version === 5 ? Buffer.concat([Buffer.of(block.length), block]) : '';
  });
  return fc.oneof(
    fc
      .tuple(fc.constantFrom(0x30, 0x31, 0x32, 0x35, 0x3a), topic, id, properties, bytes(400))
      .map(([first, name, packetId, ...rest]) =>
        packet(first, string(name), first & 6 ? packetId : '', ...rest),
      ),
    fc.tuple(fc.constantFrom(0x40, 0x50, 0x62, 0x70), id).map((parts) => packet(...parts)),
    fc
      .tuple(id, properties, topic)
      .map(([packetId, block, name]) => packet(0x82, packetId, block, string(name), '01')),
    fc.constantFrom(packet(0xc0), packet(0xd0)),
  );
}

const cutter = fc.array(fc.integer({ min: 1, max: 300 }), { minLength: 1 }).map((sizes) => (whole) => {
  const chunks = [];
  for (let at = 0; at < whole.length; at += chunks.at(-1).length)
    chunks.push(whole.subarray(at, at + sizes[chunks.length % sizes.length]));
  return chunks;
});

test('any packet stream under any chunking comes out identical, in whole packets', async () => {
  const streams = fc
    .constantFrom(3, 4, 5)
    .chain((version) => fc.tuple(fc.constant(version), fc.array(anyPacket(version), { maxLength: 30 })));
  const stacks = fc.constantFrom(
    [],
    [READER],
    [READER, { authPublish: async () => {}, authDeliver: async () => {} }],
  );
  const property = fc.asyncProperty(streams, cutter, stacks, async ([version, packets], cut, handlers) => {
    const talk = await new Conversation({ handlers, cut }).connects(version);
    const stream = Buffer.concat(packets);
    for (const [from, to] of [
      [talk.device, talk.broker],
      [talk.broker, talk.device],
    ]) {
      await from.sends(stream);
      for (const write of to.writes) assert.equal(splitPackets(write).rest.length, 0);
      to.gets(stream);
    }
    talk.relay.destroy();
  });
  await fc.assert(property, SEEDED);
});

test('under any mix of verdicts and delays, every handshake completes once and in order', async () => {
  const message = fc.record({
    qos: fc.constantFrom(1, 2),
    fate: fc.constantFrom('allow', 'deny', 'rewrite'),
    delay: fc.nat(4),
  });
  const scenario = fc.record({
    version: fc.constantFrom(4, 5),
    isUplink: fc.boolean(),
    messages: fc.array(message, { minLength: 1, maxLength: 25 }),
    paces: fc.array(fc.integer({ min: 1, max: 5 }), { minLength: 1 }),
  });
  const property = fc.asyncProperty(scenario, cutter, async ({ version, isUplink, messages, paces }, cut) => {
    const decide = (subject, { fate }) =>
      fate === 'rewrite' ? void (subject.topic = 'new') : fate === 'allow';
    const gate = (_client, subject) => {
      const plan = messages[subject.payload[0]];
      const wait = async () => {
        for (let turn = 1; turn < plan.delay; turn++) await new Promise(setImmediate);
      };
      return plan.delay === 0 ? decide(subject, plan) : wait().then(() => decide(subject, plan));
    };
    const talk = await new Conversation({
      handlers: [{ authPublish: gate, authDeliver: gate }],
      cut,
    }).connects(version);
    const [sender, receiver] = isUplink ? [talk.device, talk.broker] : [talk.broker, talk.device];
    const publish = ({ qos }, index, name) =>
      packet(0x30 | (qos << 1), string(name), uint16(index + 1), version === 5 ? '00' : '', Buffer.of(index));
    sender.push(Buffer.concat(messages.map((plan, index) => publish(plan, index, 'old'))));

    const [received, answers, owed] = [[], [], []];
    for (let turn = 0, isIdle = false; !isIdle; turn++) {
      await new Promise(setImmediate);
      const [forwarded, answered] = [receiver, sender].map((end) => splitPackets(end.take()).packets);
      for (const { type, bytes: whole, body } of forwarded) {
        received.push(whole);
        owed.push(type === 6 ? packet(0x70, body) : packet(whole[0] & 2 ? 0x40 : 0x50, body.subarray(5, 7)));
      }
      for (const { type, body } of answered) {
        answers.push({ type, index: body.readUInt16BE() - 1 });
        if (type === 5 && body.length === 2) sender.push(packet(0x62, body));
      }
      isIdle = forwarded.length + answered.length + owed.length === 0 && !hasWorkLeft();
      receiver.push(Buffer.concat(owed.splice(0, paces[turn % paces.length])));
    }

    const where = (holds) => messages.flatMap((plan, index) => (holds(plan) ? [index] : []));
    const answered = (...types) =>
      answers.filter(({ type }) => types.includes(type)).map(({ index }) => index);
    const passed = where(({ fate }) => fate !== 'deny');
    const endsAtPubrec = ({ fate }) => fate === 'deny' && version === 5 && isUplink;
    assert.deepEqual(
      answered(4, 5),
      where(() => true),
    );
    assert.deepEqual(
      answered(7),
      where((plan) => plan.qos === 2 && !endsAtPubrec(plan)),
    );
    assert.deepEqual(
      received.filter(([first]) => first !== 0x62),
      passed.map((index) =>
        publish(messages[index], index, messages[index].fate === 'allow' ? 'old' : 'new'),
      ),
    );
    assert.deepEqual(
      received.filter(([first]) => first === 0x62).map((pubrel) => pubrel.readUInt16BE(2) - 1),
      passed.filter((index) => messages[index].qos === 2),
    );
    talk.isOpen();
    talk.relay.destroy();
  });
  await fc.assert(property, SEEDED);
});

test('under any mix of injections, delays and chunking, both sides read a legal stream', async () => {
  const step = fc.record({
    isUplink: fc.boolean(),
    qos: fc.constantFrom(0, 1, 2),
    isDenied: fc.boolean(),
    payload: bytes(200),
    injects: fc.constantFrom('', 'deliver', 'publish'),
    at: fc.constantFrom('before', 'gate', 'intercept', 'packet'),
  });
  const delays = fc.array(fc.constantFrom(0, 0, 1, 2), { minLength: 1 });
  const ANSWERS = { 5: 0x62, 6: 0x70 };

  const property = fc.asyncProperty(
    fc.array(step, { maxLength: 25, size: 'max' }),
    delays,
    cutter,
    async (steps, waits, cut) => {
      let turn = 0;
      const delay = () =>
        [undefined, Promise.resolve(), new Promise((resolve) => setImmediate(resolve))][
          waits[turn++ % waits.length]
        ];
      const injected = { deliver: 0, publish: 0 };
      const inject = (client, name, at) => {
        const { injects, at: wanted } = steps[Number(name)] ?? {};
        if (injects && at === wanted) injected[injects] += client[injects]({ topic: 'own' });
      };
      const gate = (client, { topic: name }) => {
        inject(client, name, 'gate');
        const verdict = !steps[Number(name)].isDenied;
        return delay()?.then(() => verdict) ?? verdict;
      };
      const handler = {
        authPublish: gate,
        authDeliver: gate,
        intercept: (client, { topic: name }) => (inject(client, name, 'intercept'), delay()),
        packet: (client, { topic: name }) => inject(client, name, 'packet'),
      };
      const talk = await new Conversation({ handlers: [handler], cut }).connects(4);
      const sent = steps.map(({ qos, payload }, index) =>
        packet(0x30 | (qos << 1), string(`${index}`), qos ? uint16(index + 1) : '', payload),
      );
      for (const [index, { isUplink }] of steps.entries()) {
        inject(talk.client, index, 'before');
        talk[isUplink ? 'device' : 'broker'].push(sent[index]);
        await delay();
      }

      // Each end answers as MQTT says, until nothing more arrives.
      const got = { device: [], broker: [] };
      for (await settle(); talk.device.writes.length + talk.broker.writes.length > 0; await settle()) {
        for (const side of ['device', 'broker']) {
          const { packets, rest } = splitPackets(talk[side].take());
          assert.equal(rest.length, 0);
          got[side].push(...packets);
          for (const { type, bytes: whole, body } of packets) {
            const idAt = type === 3 ? 2 + body.readUInt16BE(0) : 0;
            const answer = type === 3 ? [0, 0x40, 0x50][(whole[0] >> 1) & 3] : ANSWERS[type];
            if (answer) talk[side].push(packet(answer, body.subarray(idAt, idAt + 2)));
          }
        }
      }

      for (const [sender, receiver, call] of [
        ['device', 'broker', 'publish'],
        ['broker', 'device', 'deliver'],
      ]) {
        const own = [...steps.entries()].filter(([, { isUplink }]) => isUplink === (sender === 'device'));
        const messages = got[receiver].filter(({ type }) => type === 3).map((one) => one.bytes);
        const real = messages.filter((message) => !message.equals(packet(0x30, string('own'))));
        assert.deepEqual(
          real,
          own.filter(([, { isDenied }]) => !isDenied).map(([index]) => sent[index]),
        );
        assert.equal(messages.length - real.length, injected[call]);
        for (const [type, wanted] of [
          [4, 1],
          [5, 2],
          [7, 2],
        ]) {
          assert.deepEqual(
            got[sender].filter((one) => one.type === type).map(({ body }) => body.readUInt16BE(0)),
            own.filter(([, { qos }]) => qos === wanted).map(([index]) => index + 1),
          );
        }
      }
      talk.isOpen();
      talk.relay.destroy();
    },
  );
  await fc.assert(property, SEEDED);
});
