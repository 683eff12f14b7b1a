// What observers decode and log of a packet is bounded, whatever the packet holds.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { decodePacket } from '../../dist/lib/index.js';
import { CONNECT, hex, packet, string } from '../support/bytes.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { Recording } from '../support/waiting.js';

const repeated = (text, count) => Buffer.alloc(hex(text).length * count, hex(text));
const properties = (count) => packet(0, repeated("26 00 01 'k' 00 01 'v'", count)).subarray(1);

const LISTS = {
  'filters of a SUBSCRIBE': (count) => packet(0x82, '00 01 00', repeated("00 01 't' 00", count)),
  'filters of an UNSUBSCRIBE': (count) => packet(0xa2, '00 01 00', repeated("00 01 't'", count)),
  'codes of a SUBACK': (count) => packet(0x90, '00 01 00', Buffer.alloc(count)),
  'codes of an UNSUBACK': (count) => packet(0xb0, '00 01 00', Buffer.alloc(count)),
  'properties of a CONNECT': (count) =>
    packet(0x10, "00 04 'MQTT' 05 02 00 00", properties(count), string('d')),
  'properties of a will': (count) =>
    packet(0x10, "00 04 'MQTT' 05 06 00 00 00", string('d'), properties(count), string('t'), string('x')),
  'properties of a CONNACK': (count) => packet(0x20, '00 00', properties(count)),
  'properties of a PUBLISH': (count) => packet(0x32, string('t'), '00 01', properties(count), "'x'"),
  'properties of a PUBACK': (count) => packet(0x40, '00 01 00', properties(count)),
  'properties of a PUBREL': (count) => packet(0x62, '00 01 00', properties(count)),
  'properties of a SUBSCRIBE': (count) => packet(0x82, '00 01', properties(count), string('t'), '00'),
  'properties of a DISCONNECT': (count) => packet(0xe0, '00', properties(count)),
  'properties of an AUTH': (count) => packet(0xf0, '18', properties(count)),
};

for (const [name, make] of Object.entries(LISTS))
  test(`10,000 ${name} are decoded, and 10,001 are not`, () => {
    assert.ok(decodePacket(make(10_000), 5));
    assert.equal(decodePacket(make(10_001), 5), undefined);
  });

async function observe(t, type, bytes) {
  const events = new Recording();
  const observer = {
    needsDefects: true,
    packet: (_client, event) => event.type === type && events.add(event),
  };
  const { port } = await startLibrary(t, (await startSilentBroker(t)).url, { handlers: [observer] });
  const client = rawClient(t, port, CONNECT[5]);
  await client.packets.first();
  client.write(bytes);
  return events.first();
}

test('observers get the true size of a rejected packet, and only its start', async (t) => {
  const bytes = LISTS['filters of a SUBSCRIBE'](500_000);
  const event = await observe(t, 'subscribe', bytes);
  assert.deepEqual([event.outcome, event.size, event.packet], ['dropped', bytes.length, undefined]);
  assert.ok(event.bytes.equals(bytes.subarray(0, 256 * 1024)));
});

test('a packet that is forwarded unread is neither decoded nor checked beyond the limit', async (t) => {
  const block = packet(0, repeated('26 00 00 00 00', 10_000), 'ff').subarray(1);
  const event = await observe(t, 'puback', packet(0x40, '00 01 00', block));
  assert.deepEqual([event.outcome, event.packet, event.defect], ['forwarded', undefined, undefined]);
});

test('log lines stay short, and say that they were cut', async (t) => {
  const broker = await startSilentBroker(t);
  const HANDLERS = tempFile(
    t,
    'deny.mjs',
    'export default { authPublish: (_client, { topic }) => topic[0] === "a" || { deny: topic } };',
  );
  const proxy = await startProxy(t, { TARGET: broker.url, HANDLERS });
  const long = (letter) => string(letter.repeat(60_000));
  const client = rawClient(t, proxy.port, packet(0x10, "00 04 'MQTT' 04 82 00 00", long('i'), long('u')));
  await client.packets.first();
  client.write(packet(0x30, long('a')));
  client.write(packet(0x30, long('d')));
  client.write(packet(0x82, '00 01', repeated(`00 64 '${'f'.repeat(100)}' 00`, 10_000)));
  const { filters, truncated } = await proxy.logged({ type: 'subscribe' });
  assert.deepEqual([filters[0], truncated], ['f'.repeat(100), true]);

  const other = rawClient(t, proxy.port, CONNECT[4]);
  await other.packets.first();
  const upstream = await broker.sockets.first((socket) => socket.bytesRead < 100);
  upstream.write(packet(0x90, '00 01', Buffer.alloc(10_000)));
  assert.equal((await proxy.logged({ type: 'suback' })).reasonCodes.length, 100);

  client.end();
  await proxy.logged({ msg: 'closed' });
  assert.equal((await proxy.logged({ type: 'publish' })).topic, `${'a'.repeat(1024)}…`);
  assert.equal((await proxy.logged({ msg: 'denied' })).truncated, true);
  for (const line of proxy.stdout.split('\n')) assert.ok(line.length < 10_000, line.slice(0, 200));
});
