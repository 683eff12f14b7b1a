// A capture may start anywhere, and shows only packets that were sent.

import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import fc from 'fast-check';
import { generate } from 'mqtt-packet';
import { Budget } from '../../dist/lib/capture/read/budget.js';
import { hex } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment } from '../support/command.js';
import { ACK, FIN, pcap, played, publish, Tcp } from './support.js';
import { UPGRADE, wsFrame, wsSender } from './wrappings.js';

const noise = (seed, outputLength) => createHash('shake128', { outputLength }).update(`${seed}`).digest();
const PAYLOADS = [
  (seed) => `{"count":${seed}}`,
  (seed) => noise(seed, 900),
  (seed) => Buffer.of(0, 200 + seed),
  () => Buffer.alloc(700, hex('c0 00')),
  () => Buffer.alloc(702, hex('40 02 8f 5c')),
  () => Buffer.concat([noise(0, 300), publish('inner/a'), publish('inner/b'), hex('ff ff ff')]),
  (seed) => Buffer.concat([noise(seed, 301), hex('d0 00')]),
];

const talks = fc.record({
  version: fc.constantFrom(4, 5),
  port: fc.constantFrom(1883, 9001),
  segment: fc.constantFrom(256, 536, 1448),
  webSocket: fc.option(
    fc.record({
      fragment: fc.constantFrom(Infinity, 100),
      deflate: fc.constantFrom(undefined, 'alone', 'shared'),
    }),
    { freq: 2 },
  ),
  writes: fc.array(
    fc.record({
      isUp: fc.boolean(),
      kinds: fc.array(fc.nat(PAYLOADS.length - 1), { minLength: 1, maxLength: 3 }),
    }),
    { minLength: 3, maxLength: 8 },
  ),
});

/** Returns a connection's frames and its packets. Each packet has the index of the frame in which its write began. */
function buildConnection({ version, port, segment, webSocket, writes }) {
  const [tcp, sent] = [new Tcp({ port }), []];
  const frames = [
    ...tcp.handshake(),
    ...(webSocket ? [tcp.up(UPGRADE.request), tcp.down(UPGRADE.answer)] : []),
  ];
  const wraps = [true, false].map((isClient) =>
    webSocket ? wsSender({ isClient, ...webSocket }) : (same) => same,
  );
  const write = (isUp, packets) => {
    for (const bytes of packets)
      sent.push({ text: `${isUp} ${bytes.toString('hex')}`, frame: frames.length });
    const bytes = wraps[isUp ? 0 : 1](Buffer.concat(packets));
    for (let at = 0; at < bytes.length; at += segment)
      frames.push(tcp.segment(isUp ? 0 : 1, bytes.subarray(at, at + segment)));
  };
  const made = (packet) => generate(packet, { protocolVersion: version });
  write(true, [made({ cmd: 'connect', clientId: 'dev', protocolVersion: version })]);
  write(false, [made({ cmd: 'connack', returnCode: 0, reasonCode: 0 })]);
  write(true, [made({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: 't/#', qos: 1 }] })]);
  write(false, [made({ cmd: 'suback', messageId: 1, granted: [1] })]);
  let messageId = 1;
  for (const { isUp, kinds } of [...writes, { isUp: true, kinds: [0] }, { isUp: false, kinds: [0] }]) {
    const messages = kinds.map((kind) => ({ messageId: ++messageId, payload: PAYLOADS[kind](messageId) }));
    write(
      isUp,
      messages.map((one) => made({ cmd: 'publish', topic: `t/${one.messageId}`, qos: 1, ...one })),
    );
    write(
      !isUp,
      messages.map((one) => made({ cmd: 'puback', messageId: one.messageId })),
    );
  }
  return { frames: [...frames, tcp.segment(0, '', FIN | ACK), tcp.segment(1, '', FIN | ACK)], sent };
}

const textsOf = (packets) =>
  packets.map(({ direction, bytes }) => `${direction === 'uplink'} ${bytes.toString('hex')}`);

test('cut at any frame, a capture shows what was sent from there on, in order, and nothing else', async () => {
  const property = fc.asyncProperty(talks, async (plan) => {
    const { frames, sent } = buildConnection(plan);
    for (let cut = 0; cut < frames.length - 5; cut++) {
      const { packets, warnings, budget } = await played(pcap(frames.slice(cut)));
      const shown = textsOf(packets);
      const where = `from frame ${cut}: ${warnings}`;
      let next = 0;
      for (const text of shown)
        assert.ok(
          (next = sent.findIndex((one, at) => at >= next && one.text === text) + 1),
          `${text} ${where}`,
        );
      assert.equal(budget.left, new Budget().left);
      if (cut === 0) assert.deepEqual([shown.length, warnings], [sent.length, '']);
      // Compressed messages that refer back to data from before the capture cannot be inflated.
      if (plan.webSocket?.deflate === 'shared') continue;
      const due = sent.filter(({ frame }) => frame >= cut).map(({ text }) => text);
      assert.deepEqual(shown.slice(-due.length), due, where);
      assert.equal(packets[0].client.protocolVersion, plan.version, where);
      assert.equal(packets[0].client.transport, plan.webSocket ? 'ws' : 'tcp', where);
    }
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.DRAWS ?? 20) });
});

test('whichever segment is missing, every packet that is shown was really sent', async () => {
  const property = fc.asyncProperty(talks, fc.nat(), async (plan, place) => {
    const { frames, sent } = buildConnection(plan);
    const { packets, warnings } = await played(pcap(frames.toSpliced(6 + (place % (frames.length - 8)), 1)));
    for (const text of textsOf(packets))
      assert.ok(
        sent.some((one) => one.text.startsWith(text)),
        text,
      );
    assert.notEqual(warnings, '');
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.DRAWS ?? 100) });
});

test('other protocols give no packets, wherever the capture starts or ends', async () => {
  const modbus = (id, body) => Buffer.concat([Buffer.of(id >> 8, id & 0xff), hex(body)]);
  const exchanges = [
    ...[0x10, 0x20, 0x30, 0x32, 0x40, 0x62, 0x82, 0x90, 0xa2, 0xc0, 0xd0, 0xe0, 0xf0].map(
      (high) => (count) => [
        modbus(high * 256 + count, '00 00 00 06 01 03 00 00 00 02'),
        modbus(high * 256 + count, '00 00 00 07 01 03 04 c0 00 e0 00'),
      ],
    ),
    (count) => [
      wsFrame(0x81, Buffer.from(`{"n":${count}}`), noise(count, 4)),
      wsFrame(0x82, noise(count, 9)),
    ],
    (count) => [noise(count, 1400), noise(-count, 20)],
  ];
  for (const exchange of exchanges) {
    const tcp = new Tcp({ port: 502 });
    const frames = Array.from({ length: 14 }, (_, count) => exchange(count)).flatMap(([asked, told]) => [
      tcp.up(asked),
      tcp.down(told),
    ]);
    for (let cut = 0; cut < frames.length; cut++)
      for (const part of [frames.slice(cut), frames.slice(cut, cut + 1)]) {
        const { gist, warnings } = await played(pcap(part));
        assert.deepEqual(gist, []);
        assert.match(warnings, /^TCP connections without their start.*: 1 \(to 10.0.0.1:502\)$/);
      }
  }
});

for (const [name, version, payloads] of [
  ['a first payload of 00 d7', 4, [hex('00 d7'), hex('01 2c'), 'text']],
  ['nothing but small numbers', 4, [hex('00 d7'), hex('00 00 00 d8'), hex('00 31'), hex('00')]],
  ['a first payload that reads as properties', 4, [hex("02 01 01 'on'"), 'text']],
  ['one byte, and then text', 5, [hex('d7'), 'text']],
  ['nothing but binary', 5, [1, 2, 3, 4].map((seed) => noise(seed, 20))],
]) {
  test(`without a CONNECT, ${name} is read as version ${version}`, async () => {
    const tcp = new Tcp();
    const { packets } = await played(
      pcap(payloads.map((payload) => tcp.up(publish('a/b', payload, {}, version)))),
    );
    assert.deepEqual(
      packets.map(({ packet }) => packet.payload),
      payloads.map((payload) => Buffer.from(payload)),
    );
  });
}

test('no password shows, wherever a CONNECT is cut or its length is wrong, over WebSocket too', async () => {
  const connect = generate({
    cmd: 'connect',
    clientId: 'dev',
    username: 'ann',
    password: 'secret'.repeat(30),
  });
  const cuts = Array.from({ length: 30 }, (_, at) => connect.subarray(at));
  const lengths = Array.from({ length: 30 }, (_, size) =>
    Buffer.concat([Buffer.of(0x10, size), connect.subarray(3)]),
  );
  for (const bytes of [...cuts, ...lengths]) {
    const [plain, framed] = [new Tcp(), new Tcp({ port: 9001 })];
    const frames = [
      ...plain.handshake(),
      plain.up(bytes, publish('a')),
      framed.up(UPGRADE.request),
      framed.up(wsSender({ isClient: true, deflate: 'alone' })(Buffer.concat([bytes, publish('a')]))),
    ];
    const { packets, warnings, closes } = await played(pcap(frames));
    assert.doesNotMatch(
      packets.map((one) => one.bytes + JSON.stringify(one.defect)) + warnings + JSON.stringify(closes),
      /secret/,
    );
  }
});

test('packets stay in time order while one connection is searched for packet boundaries', async () => {
  const [old, fresh] = [new Tcp({ from: 1 + 40_000 }), new Tcp()];
  const frames = [
    old.up(publish('one')),
    ...fresh.connect(),
    fresh.up(publish('two')),
    old.up(publish('three')),
  ];
  const { gist } = await played(pcap(frames));
  assert.deepEqual(gist, ['> publish one', '> connect', '< connack', '> publish two', '> publish three']);
});

test('a last segment that was missed is counted, by the FIN or by its acknowledgement', async () => {
  for (const ending of [(tcp) => tcp.segment(0, '', FIN | ACK), (tcp) => tcp.segment(1)]) {
    const tcp = new Tcp();
    const frames = tcp.connect();
    tcp.up(publish('lost'));
    assert.match(
      (await played(pcap([...frames, ending(tcp)]))).warnings,
      /^bytes of MQTT that were missed.*: 9 /,
    );
  }
});

test('from a pipe that stays open, packets and warnings come as they arise', async (t) => {
  const [plain, secure] = [new Tcp(), new Tcp({ port: 8883 })];
  const child = start(t, process.execPath, [COMMAND, 'tail', '--file', '-'], { env: environment({}) });
  child.process.stdin.write(pcap([secure.up(hex('17 03 03 00 01 00')), plain.up(publish('live/topic'))]));
  await child.printed(/live\/topic/);
  await child.printed(/TLS connections.*: 1/);
  await child.printed(/without their CONNECT.*: 1/);
});
