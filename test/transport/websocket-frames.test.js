// The proxy reads and writes WebSocket frames itself. `ws` is the reference here, with a peer that is as strict as Paho Java.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { test } from 'node:test';
import fc from 'fast-check';
import { Receiver, Sender, WebSocketServer } from 'ws';
import { FrameReader, FrameWriter } from '../../dist/lib/transport/websocket-frames.js';
import { CONNACK, CONNECT, hex, packet, string } from '../support/bytes.js';
import { startLibrary } from '../support/library.js';
import { memoryInUse } from '../support/memory.js';
import { listen } from '../support/net.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';

const KiB = 1024;
const OPCODE = { continuation: 0, binary: 2, close: 8, ping: 9, pong: 10 };
const SEEDED = { seed: 1883, numRuns: Number(process.env.DRAWS ?? 100) };
const NEEDS_PAYLOAD = { authPublish() {}, authDeliver() {} };
const PATTERN = Buffer.from(Array.from({ length: 251 }, (_, index) => index));

const messageOf = (size) => packet(0x30, string('a'), Buffer.alloc(size, PATTERN));

function frame(payload, options) {
  const defaults = { fin: true, opcode: OPCODE.binary, mask: true, readOnly: true };
  return Buffer.concat(Sender.frame(payload, { ...defaults, ...options }));
}

function cut(bytes, sizes) {
  const pieces = [];
  for (let at = 0; at < bytes.length; at += pieces.at(-1).length)
    pieces.push(bytes.subarray(at, at + sizes[pieces.length % sizes.length]));
  return pieces;
}

function fragments(bytes, sizes, mask = true) {
  return cut(bytes, sizes).map((piece, index, { length }) =>
    frame(piece, {
      mask,
      opcode: index === 0 ? OPCODE.binary : OPCODE.continuation,
      fin: index === length - 1,
    }),
  );
}

/** Records `[kind, payload]` for each frame. As a client, it throws at a message of more than one frame. */
function strictReader(isServer) {
  const receiver = new Receiver({ isServer, maxFragments: isServer ? 0 : 1 });
  receiver.frames = new Recording();
  for (const kind of ['message', 'pong', 'conclude'])
    receiver.on(kind, (payload) => receiver.frames.add([kind, payload]));
  return receiver;
}

/** Gives a bare socket `frames`, and `received`: the number of bytes since the handshake. */
function readStrictly(socket, isServer) {
  const receiver = strictReader(isServer);
  Object.assign(socket, { frames: receiver.frames, received: 0 });
  return socket.on('data', (chunk) => {
    socket.received += chunk.length;
    receiver.write(chunk);
  });
}

async function strictClient(t, port) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  t.after(() => socket.destroy());
  socket.write(
    'GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n' +
      `Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${'A'.repeat(22)}==\r\n\r\n`,
  );
  await once(socket, 'data');
  readStrictly(socket, false).write(frame(hex(CONNECT[4])));
  await socket.frames.first();
  return socket;
}

/** The proxy between a WebSocket client and a TCP broker. */
async function withWebSocketClient(t, options) {
  const broker = await startSilentBroker(t);
  const started = await startLibrary(t, broker.url, { listener: { url: 'ws://127.0.0.1:0/' }, ...options });
  return { ...started, mask: true, peer: await strictClient(t, started.port), tcp: broker.sockets[0] };
}

/** The proxy between a TCP client and a WebSocket broker. */
async function withWebSocketBroker(t, options) {
  const server = createServer();
  const accepted = once(new WebSocketServer({ server }), 'connection');
  const started = await startLibrary(t, `ws://127.0.0.1:${await listen(t, server)}/`, options);
  const tcp = rawClient(t, started.port, CONNECT[4]);
  const [, { socket }] = await accepted;
  const peer = readStrictly(socket.removeAllListeners('data'), true);
  await peer.frames.first();
  peer.write(frame(hex(CONNACK[4]), { mask: false }));
  await tcp.packets.first();
  return { ...started, mask: false, peer, tcp };
}

/** Resolves to the next `size` bytes. */
function nextBytes(socket, size) {
  const chunks = [];
  let missing = size;
  return new Promise((resolve, reject) => {
    socket.on('close', () => reject(new Error(`closed with ${missing} bytes missing`)));
    socket.removeAllListeners('data').on('data', (chunk) => {
      chunks.push(chunk);
      missing -= chunk.length;
      if (missing <= 0) resolve(Buffer.concat(chunks));
    });
  });
}

const sizes = fc.array(fc.constantFrom(1, 2, 3, 7, 125, 126, 127, 5000, 65_535, 65_536), {
  minLength: 1,
  maxLength: 6,
});

test('frames are read however they are fragmented and cut, with pings between them', () => {
  const property = fc.property(fc.nat(80_000), sizes, sizes, fc.boolean(), (size, parts, reads, mask) => {
    const payload = Buffer.alloc(1 + Math.min(size, 50 * Math.max(...parts)), PATTERN);
    const ping = frame(hex("'ping'"), { opcode: OPCODE.ping, mask });
    const wire = Buffer.concat(fragments(payload, parts, mask).flatMap((one) => [one, ping]));
    const reader = new FrameReader(mask, payload.length);
    const results = cut(wire, reads).map((chunk) => reader.read(chunk));
    assert.ok(Buffer.concat(results.map(({ data }) => data)).equals(payload));
    assert.deepEqual(results.at(-1).ping, hex("'ping'"));
  });
  fc.assert(property, SEEDED);
});

test("a ping's payload is read wherever its frame is cut", () => {
  for (const mask of [true, false]) {
    for (let at = 1; at <= 10; at++) {
      // Each payload differs, so that memory left by an earlier one cannot pass for it.
      const payload = Buffer.from(`${at}: ${mask} ping`);
      const wire = frame(payload, { opcode: OPCODE.ping, mask });
      const reader = new FrameReader(mask, 0);
      reader.read(wire.subarray(0, at));
      assert.deepEqual(reader.read(wire.subarray(at)).ping, payload);
    }
  }
});

test('each announced message arrives whole, and at a client as one frame, however the writes are cut', () => {
  const property = fc.property(sizes, sizes, fc.boolean(), (lengths, writes, isMasked) => {
    const messages = lengths.map((length) => Buffer.alloc(length, PATTERN));
    const bytes = Buffer.concat(messages);
    const writer = new FrameWriter(isMasked);
    const receiver = strictReader(isMasked);
    for (const length of lengths) writer.announce(length);
    const wire = cut(bytes, [...writes, 999]).flatMap((chunk) => writer.encode(chunk));
    receiver.write(Buffer.concat(wire));
    assert.deepEqual(
      receiver.frames.map(([, payload]) => payload),
      messages,
    );
    assert.ok(bytes.equals(Buffer.concat(messages)), 'masking changed bytes that observers may hold');
  });
  fc.assert(property, SEEDED);
});

test('an invalid frame is an error, after the data before it', () => {
  for (const [bytes, problem] of [
    ['c2 00', /reserved bit/],
    ['83 00', /opcode 3/],
    ['8b 00', /opcode 11/],
    ['09 00', /control frame is fragmented/],
    ['89 7e 00 7e', /more than 125/],
    ['80 00', /continues no message/],
    ['02 00 82 00', /unfinished/],
    ['82 80', /must not mask/],
    ['88 01 03', /close code/],
    ['88 02 03 ed', /close code/],
    ['82 7f ff ff ff ff ff ff ff ff', /more than 4 bytes/],
    ['00', /continues no message/],
  ]) {
    const { data, error } = new FrameReader(false, 4).read(hex(`82 01 'a' ${bytes}`));
    assert.deepEqual(data, hex("'a'"));
    assert.match(error.message, problem);
  }
});

test('a streamed packet goes to a client as one frame, and a pong waits for its end', async (t) => {
  const { peer, tcp } = await withWebSocketClient(t);
  const message = messageOf(300_000);
  tcp.write(message.subarray(0, 100_000));
  await poll(() => peer.received > 100_000);
  // The packet behind the ping shows that the proxy has read the ping.
  peer.write(frame(hex("'hi'"), { opcode: OPCODE.ping }));
  peer.write(frame(messageOf(1)));
  await tcp.packets.atLeast(2);
  tcp.write(message.subarray(100_000));
  assert.deepEqual((await peer.frames.atLeast(3)).slice(1), [
    ['message', message],
    ['pong', hex("'hi'")],
  ]);
});

test("a broker's ping is answered in the middle of a device's upload", async (t) => {
  const { peer, tcp } = await withWebSocketBroker(t);
  const message = messageOf(300_000);
  tcp.write(message.subarray(0, 100_000));
  await poll(() => peer.received > 100_000);
  peer.write(frame(hex("'hi'"), { opcode: OPCODE.ping, mask: false }));
  await peer.frames.atLeast(2);
  tcp.write(message.subarray(100_000));
  assert.deepEqual((await peer.frames.atLeast(3)).slice(1), [
    ['pong', hex("'hi'")],
    ['message', message],
  ]);
});

test('no close frame enters a packet that was cut on its way to a client', async (t) => {
  for (const closer of ['sender', 'receiver']) {
    const { peer, tcp } = await withWebSocketClient(t);
    const expected = peer.received + 10 + 100_000;
    tcp.write(messageOf(300_000).subarray(0, 100_000));
    await poll(() => peer.received === expected);
    if (closer === 'sender') tcp.end();
    else peer.write(frame(hex('03 e8'), { opcode: OPCODE.close }));
    await once(peer, 'end');
    assert.equal(peer.received, expected);
  }
});

test('a broker gets a close frame, and no message, when a packet is cut on its way there', async (t) => {
  const { peer, tcp } = await withWebSocketBroker(t);
  tcp.write(messageOf(300_000).subarray(0, 100_000));
  await poll(() => peer.received > 100_000);
  tcp.end();
  assert.deepEqual((await peer.frames.atLeast(2)).slice(1), [['conclude', 1000]]);
});

for (const [side, setUp] of Object.entries({ client: withWebSocketClient, broker: withWebSocketBroker })) {
  test(`a ${side}'s ping and close are answered, and its invalid frame ends the connection`, async (t) => {
    for (const [opcode, payload, answer] of [
      [OPCODE.ping, "'hi'", ['pong', hex("'hi'")]],
      [OPCODE.close, '0f a0', ['conclude', 4000]],
      [3, '', ['conclude', 1002]],
    ]) {
      const { peer, tcp, mask } = await setUp(t);
      peer.write(Buffer.concat([frame(messageOf(1), { mask }), frame(hex(payload), { opcode, mask })]));
      assert.deepEqual((await peer.frames.atLeast(2))[1], answer);
      assert.deepEqual((await tcp.packets.atLeast(2))[1].bytes, messageOf(1));
      if (opcode !== OPCODE.ping) await tcp.ended;
    }
  });

  test(`a ${side} may send a message in any number of fragments`, async (t) => {
    for (const [size, fragmentSize] of [
      [17_000_000, KiB],
      [100_000, 1],
    ]) {
      const { peer, tcp, mask } = await setUp(t);
      const message = messageOf(size);
      peer.write(Buffer.concat(fragments(message, [fragmentSize], mask)));
      assert.ok((await nextBytes(tcp, message.length)).equals(message));
    }
  });
}

test('a packet that comes in 536-byte segments reaches a WebSocket broker', async (t) => {
  const { peer, tcp } = await withWebSocketBroker(t);
  const message = messageOf(10_000_000);
  for (const segment of cut(message, [536])) {
    tcp.write(segment);
    await new Promise(setImmediate);
  }
  assert.ok((await peer.frames.atLeast(2))[1][1].equals(message));
});

test('an unfinished message of 1-byte fragments takes little more memory than its bytes', async (t) => {
  const { proxy, peer } = await withWebSocketClient(t, { handlers: [NEEDS_PAYLOAD] });
  const first = frame(messageOf(900_000).subarray(0, 10), { fin: false });
  const next = frame(hex('00'), { opcode: OPCODE.continuation, fin: false });
  const wire = Buffer.concat([first, Buffer.alloc(500_000 * next.length, next)]);
  const before = memoryInUse();
  peer.write(wire);
  await poll(() => proxy.buffered().bytes === 500_010);
  assert.ok(memoryInUse() - before < 2_000_000 && wire.length > 0);
});

test('a client that sends more than the budget while a gate is slow is read again', async (t) => {
  const slowGate = { authPublish: () => new Promise((resolve) => setTimeout(resolve, 200)) };
  const { peer, tcp } = await withWebSocketClient(t, { maxBuffered: 1024 * KiB, handlers: [slowGate] });
  const messages = [400_000, 1, 400_000].map(messageOf);
  for (const message of messages) {
    await new Promise((resolve) => peer.write(frame(message), resolve));
    // Lets the proxy take each message in reads of its own.
    for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate);
  }
  const packets = await tcp.packets.atLeast(4);
  assert.ok(messages.every((message, index) => message.equals(packets[index + 1].bytes)));
});
