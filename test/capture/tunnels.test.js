import assert from 'node:assert/strict';
import { test } from 'node:test';
import { hex } from '../support/bytes.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';
import { tshark } from '../support/tshark.js';
import { ACK, FIN, pcap, played, publish, Tcp } from './support.js';
import { ethernet, fragmented, ipv4, LINKS, TUNNELS, udp } from './wrappings.js';

const GIST = ['> connect', '< connack', '> publish a', '< publish b'];

function visit(ends, topic = 'a') {
  const tcp = new Tcp(ends);
  const talk = [...tcp.connect(), tcp.up(publish(topic, 'x'.repeat(200))), tcp.down(publish('b'))];
  return [...talk, tcp.segment(0, '', FIN | ACK), tcp.segment(1, '', FIN | ACK)];
}

test('MQTT is read through each tunnel, once, though the capture has it outside the tunnel too', async () => {
  for (const [name, wrap] of Object.entries(TUNNELS)) {
    const frames = visit();
    const tunnelled = pcap(frames, { linkType: 1, wrap });
    for (const files of [tunnelled, [tunnelled, pcap(frames)]]) {
      const { gist, warnings, packets } = await played(files);
      assert.deepEqual([gist, warnings, packets[0]?.client.address], [GIST, '', '10.0.0.2'], name);
    }
  }
});

test('MQTT is read on each of the rarer links', async () => {
  for (const [name, format] of Object.entries(LINKS))
    assert.deepEqual((await played(pcap(visit(), format))).gist, GIST, name);
});

test('tshark finds the same in those tunnels', needs('tshark'), async (t) => {
  const names = Object.keys(TUNNELS);
  const frames = names.flatMap((name, index) =>
    visit({ from: 2000 + index }, name).map(({ time, bytes }) => ({ time, bytes: TUNNELS[name](bytes) })),
  );
  const file = tempFile(t, 'tunnels.pcap', pcap(frames, { linkType: 1 }));
  const ports = ['-d', 'udp.port==8472,vxlan', '-d', 'udp.port==9999,vxlan'];
  const filter = ['-Y', 'mqtt.topic && tcp.dstport==1883'];
  assert.deepEqual(await tshark(file, ...ports, ...filter, '-T', 'fields', '-e', 'mqtt.topic'), names);
});

test('IP fragments are reassembled, and those that cannot be are counted', async () => {
  for (const version of [4, 6]) {
    const frames = visit().flatMap((frame) => fragmented(frame, version));
    const { gist, warnings } = await played(pcap(frames.flatMap((frame) => [frame, frame])));
    assert.deepEqual([gist, warnings], [GIST, '']);
    assert.match((await played(pcap(frames.slice(1)))).warnings, /^IP fragments whose other parts .*: 1$/);
  }
});

test('what cannot be read is named in words', async () => {
  const frames = [
    ethernet(Buffer.alloc(28), '08 06'),
    ethernet(ipv4(17, udp(53, hex('00')))),
    ethernet(ipv4(17, udp(51_820, hex('04')))),
    ethernet(ipv4(50, hex('00'))),
  ].map((bytes) => ({ time: 1, bytes }));
  const { warnings } = await played([pcap(frames, { linkType: 1 }), pcap(frames, { linkType: 251 })]);
  assert.deepEqual(warnings.split('\n').sort(), [
    'frames of Bluetooth LE (link type 251), which cannot be read: 4',
    'frames of encrypted tunnels, which cannot be read: 2 (WireGuard, IPsec)',
    'frames that are not TCP: 2 (ARP, UDP)',
  ]);
});

for (const [name, translated] of [
  ["the broker's address, as Docker does", { server: '172.17.0.2' }],
  ["the broker's port", { port: 11_883 }],
  ["the client's address and port", { client: '172.17.0.1', from: 50_000 }],
  ['both ends, as a node port does', { client: '10.1.0.1', from: 999, server: '10.1.0.9', port: 31_883 }],
]) {
  test(`a host that translates ${name} shows each packet once, wherever the capture starts`, async () => {
    const [outer, inner] = [visit(), visit(translated)];
    // A segment from the client is seen outside first, and the broker's inside.
    const frames = outer.flatMap((frame, index) => {
      const copy = { ...inner[index], time: frame.time };
      return frame.bytes.readUInt16BE(20) === 40_000 ? [frame, copy, copy] : [copy, copy, frame];
    });
    for (let start = 0; start <= 12; start++) {
      const { gist, closes, warnings } = await played(pcap(frames.slice(start)));
      assert.deepEqual(gist, GIST.slice(Math.max(Math.floor(start / 3) - 2, 0)), `from frame ${start}`);
      assert.equal(closes.length, 1);
      assert.doesNotMatch(warnings, /missed/);
    }
  });
}

test('a translated connection shows once, though a bridge repeats its segments or a card joins them', async () => {
  const large = publish('large', 'x'.repeat(20 * 300));
  const pieces = (tcp) =>
    Array.from({ length: 21 }, (_, at) => tcp.down(large.subarray(300 * at, 300 * (at + 1))));
  for (const [sequence, framesOf] of [
    [1000, (outer, inner) => [[inner, outer].map((tcp) => tcp.down(publish('early')))[1]]],
    [2 ** 30, (outer, inner) => [...pieces(inner).slice(1), outer.down(large)]],
  ]) {
    const [outer, inner] = [{}, { server: '172.17.0.2' }].map((ends) => new Tcp({ ...ends, sequence }));
    const frames = framesOf(outer, inner);
    for (const topic of ['one', 'two']) {
      const copy = inner.down(publish(topic));
      frames.push(copy, copy, outer.down(publish(topic)));
    }
    assert.deepEqual((await played(pcap(frames))).gist.slice(1), ['< publish one', '< publish two']);
  }
});

test('clients whose sequence numbers match by chance are not merged', async () => {
  const frames = ['10.0.0.2', '10.0.0.3'].flatMap((client) => {
    const tcp = new Tcp({ client });
    return [...tcp.connect({ clientId: client }), tcp.up(publish('a'))];
  });
  assert.equal((await played(pcap(frames))).gist.length, 6);
});
