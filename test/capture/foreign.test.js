import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { generate } from 'mqtt-packet';
import { Budget } from '../../dist/lib/capture/read/budget.js';
import { PACKET_TYPES } from '../../dist/lib/packets/names.js';
import { startMosquitto } from '../support/brokers.js';
import { hex } from '../support/bytes.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { poll } from '../support/polling.js';
import { findProgram, needs } from '../support/programs.js';
import { tshark } from '../support/tshark.js';
import { ACK, FIN, opened, pcap, played, publish, RESET, tailed, Tcp } from './support.js';

const OPENING = ['> connect', '< connack'];
const before = (header) => (bytes) => Buffer.concat([hex(header), bytes]);
const MACS = '00 '.repeat(12);

function short(options) {
  const tcp = new Tcp(options);
  return [...tcp.connect(), tcp.up(publish('a'), publish('b'))];
}

for (const [name, format, ends] of [
  ['raw IP', {}],
  ['big-endian nanoseconds', { order: 'BE', ticks: 1e6 }],
  [
    'padded Ethernet',
    { linkType: 1, wrap: (bytes) => Buffer.concat([hex(`${MACS} 08 00`), bytes, Buffer.alloc(6)]) },
  ],
  ['two VLAN tags', { linkType: 1, wrap: before(`${MACS} 88 a8 00 01 81 00 00 02 08 00`) }],
  ['Linux cooked 1', { linkType: 113, wrap: before(`${MACS} 00 00 08 00`) }],
  ['Linux cooked 2', { linkType: 276, wrap: before(`08 00 ${MACS} 00 00 00 00 00 00`) }],
  [
    'BSD loopback, IPv6',
    { linkType: 0, wrap: before('1e 00 00 00') },
    { client: 'fd00::2', server: 'fd00::1' },
  ],
  ['another port, and sequence numbers that wrap', {}, { port: 50_000, sequence: 2 ** 32 - 9 }],
]) {
  test(`reads ${name}, gzipped or not, in chunks of any size`, async () => {
    const file = pcap(short(ends), format);
    for (const [bytes, step] of [[file], [file, 1], [gzipSync(file), 7]]) {
      const { gist, warnings, packets } = await played(bytes, step);
      assert.deepEqual([gist, warnings], [[...OPENING, '> publish a', '> publish b'], '']);
      assert.equal(packets[0].client.address, ends?.client ?? '10.0.0.2');
    }
  });
}

test('however a stream is cut, repeated and reordered, its packets are the same', async () => {
  const packets = Array.from({ length: 12 }, (_, index) => publish(`t/${index}`, 'p'.repeat(index * 17)));
  const stream = Buffer.concat([generate({ cmd: 'connect', clientId: 'dev' }), ...packets]);
  const steps = fc.array(fc.tuple(fc.integer({ min: 1, max: 200 }), fc.nat(5), fc.nat(20)), { minLength: 1 });
  const property = fc.asyncProperty(steps, async (plan) => {
    const tcp = new Tcp();
    const [opening, frames] = [tcp.handshake(), []];
    for (let at = 0, index = 0; at < stream.length; index++) {
      const [size, lateness, overlap] = plan[index % plan.length];
      const from = Math.max(at - overlap, 0);
      tcp.ends[0].sequence = 1001 + from;
      const frame = tcp.up(stream.subarray(from, (at += size)));
      frames.splice(Math.max(frames.length - lateness, 0), 0, ...(lateness === 2 ? [frame, frame] : [frame]));
    }
    const result = await played(pcap([...opening, ...frames]));
    assert.deepEqual([result.packets.slice(1).map(({ bytes }) => bytes), result.warnings], [packets, '']);
    assert.equal(result.budget.left, new Budget().left);
  });
  await fc.assert(property, { seed: 1, numRuns: 150 });
});

test('a missed segment costs only its own packets, and is reported', async () => {
  const tcp = new Tcp();
  const [large, next] = [publish('large', Buffer.alloc(300)), publish('lost', 'some text')];
  const frames = [...tcp.connect(), tcp.up(large.subarray(0, 100))];
  tcp.up(large.subarray(100, 200));
  frames.push(tcp.up(large.subarray(200), publish('after')));
  tcp.up(next.subarray(0, 9));
  frames.push(tcp.up(next.subarray(9), publish('found')));
  const { gist, packets, warnings } = await played(pcap(frames));
  assert.deepEqual(gist.slice(2), ['> publish large', '> publish after', '> publish found']);
  assert.deepEqual([packets[2].isShortened, packets[2].size], [true, large.length]);
  assert.match(warnings, new RegExp(`only the start: 1\\n.*missed: ${next.length} \\(10.0.0.2:40000\\)`));
});

test('a snap length shortens packets, and a CONNECT that it cuts shows no part of its password', async () => {
  const tcp = new Tcp();
  const frames = [
    ...tcp.connect({ username: 'u', password: 'secret'.repeat(9) }),
    tcp.up(publish('a', 'x'.repeat(99))),
    tcp.up(publish('b')),
  ];
  const { packets } = await played(pcap(frames, { snap: 80 }));
  assert.deepEqual(
    packets.filter(({ topic }) => topic).map(({ topic, isShortened }) => [topic, isShortened]),
    [
      ['a', true],
      ['b', false],
    ],
  );
  assert.ok(!packets.some(({ bytes }) => bytes.includes('secret')));
});

for (const version of [4, 5]) {
  test(`in mid-connection it finds the client, and guesses version ${version}`, async () => {
    const tcp = new Tcp({ port: 50_000 });
    const message = publish('a/b', 'text', {}, version);
    const { gist, packets, warnings } = await played(
      pcap([tcp.down(hex('d0 00')), tcp.up(message), tcp.down(message)]),
    );
    assert.deepEqual(gist, ['< pingresp', '> publish a/b', '< publish a/b']);
    assert.equal(packets[1].packet.payload.toString(), 'text');
    assert.match(warnings, /without their CONNECT.*: 1/);
  });
}

test('aliases are resolved, passwords masked, a PROXY header skipped, and ends explained', async () => {
  const [a, b, c] = [1, 2, 3].map((from) => new Tcp({ from }));
  const aliased = (topic) => publish(topic, 'x', { properties: { topicAlias: 1 } }, 5);
  const { gist, packets, closes } = await played(
    pcap([
      ...a.connect({ clientId: 'a', protocolVersion: 5, username: 'ann', password: 'secret' }),
      a.up(aliased('long/topic'), aliased(''), hex('e0 00')),
      a.segment(0, '', FIN | ACK),
      a.segment(1, '', FIN | ACK),
      ...b.handshake(),
      b.up('PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n'),
      b.up(generate({ cmd: 'connect', clientId: 'b' })),
      b.down(hex('20 02 00 05')),
      b.segment(1, '', RESET),
      ...c.connect({ clientId: 'c' }),
      c.segment(1, '', FIN | ACK),
    ]),
  );
  assert.deepEqual(gist.slice(2, 4), ['> publish long/topic', '> publish long/topic']);
  assert.equal(packets[0].packet.password.toString(), '********');
  assert.deepEqual(
    closes.map(({ id, code }) => `${id} ${code}`),
    ['a client-disconnected', 'b broker-refused', 'c broker-closed'],
  );
});

test('what is not MQTT is counted and named', async () => {
  const streams = [
    [8883, hex('16 03 01 00 01 00')],
    [8080, 'GET /mqtt HTTP/1.1\r\nUpgrade: websocket\r\n\r\n'],
    [80, 'GET / HTTP/1.1\r\n\r\n'],
    [22, 'SSH-2.0-x\r\n'],
  ];
  const frames = streams.flatMap(([port, data]) => {
    const tcp = new Tcp({ port });
    return [...tcp.handshake(), tcp.up(data), tcp.up(publish('not/mqtt'))];
  });
  const { gist, warnings } = await played([
    pcap([...frames, { time: 1, bytes: hex('00 01') }]),
    pcap(short(), { linkType: 127 }),
  ]);
  assert.deepEqual(gist, []);
  for (const pattern of [
    /TLS.*: 1 \(to 10.0.0.1:8883/,
    /WebSocket.*: 1 .*:8080/,
    /HTTP.*: 1/,
    /TCP connections.*:22/,
    /not TCP: 1/,
    /link type 127.*: 5/,
  ])
    assert.match(warnings, pattern);
});

test("a connection goes on through tcpdump's rotated files, in whatever order they are named", async () => {
  const tcp = new Tcp();
  const message = publish('split');
  const first = pcap([...tcp.connect(), tcp.up(message.subarray(0, 4))]);
  const { gist, warnings } = await played([pcap([tcp.up(message.subarray(4))]), first]);
  assert.deepEqual([gist, warnings], [[...OPENING, '> publish split'], '']);
});

const mayCapture =
  findProgram('dumpcap') && spawnSync(findProgram('dumpcap'), ['-i', 'lo', '-L']).status === 0;
const DUMPCAP = {
  ...(!mayCapture && { skip: 'needs the right to capture on loopback' }),
  ...needs('dumpcap', 'tshark', 'editcap', 'mosquitto'),
};

// These mostly wait for other processes.
describe('files read by the commands, and files written by dumpcap', { concurrency: 3 }, () => {
  test('a truncated file yields its packets and a warning, and a file that is not a capture is an error', async (t) => {
    const file = pcap(short());
    const cuts = [file.subarray(0, -3), gzipSync(file, { level: 0 }).subarray(0, -12)].map(async (cut) => {
      const packets = await tailed(tempFile(t, 'cut.pcap', cut));
      assert.equal(packets.length, 2);
      assert.match(packets.stderr, /truncated or damaged.*cut\.pcap/);
    });
    const others = [
      [tempFile(t, 'notes.txt', 'some notes'), /notes\.txt: it is not a capture/],
      [tempFolder(t), /holds no \.pcap/],
      ['/no/such.pcap', /no such file/],
    ].map(async ([path, error]) => {
      const { code, stderr } = await runCommand(['open', path]);
      assert.equal(code, 1);
      assert.match(stderr, error);
    });
    const [piped] = await Promise.all([
      runCommand(['why', 'a', '--file', '-'], {}, { input: file }),
      ...cuts,
      ...others,
    ]);
    assert.match(piped.stdout, /^not-subscribed: .*before the end/);
  });

  test('for a file larger than the history, it says which part is shown, and filters select another part', async (t) => {
    const tcp = new Tcp();
    const frames = [
      ...tcp.connect(),
      ...Array.from({ length: 1000 }, (_, index) => tcp.up(publish(`t/${index}`))),
    ];
    const [file, settings] = [tempFile(t, 'long.pcap', pcap(frames)), { INSPECTOR_BUFFER: '64KiB' }];
    const last = await opened(t, [file], settings);
    await last.child.printed(/only the last \d+ of 1002 packets fit in the history, from 2023-/);
    const topicsOf = async (...args) =>
      (await (await opened(t, [file, ...args], settings)).get('packets?type=publish')).packets.map(
        ({ topic }) => topic,
      );
    assert.deepEqual(await topicsOf('--topic', 't/3'), ['t/3']);
    assert.deepEqual(
      await topicsOf(
        '--from',
        new Date(frames[5].time).toISOString(),
        '--until',
        new Date(frames[6].time).toISOString(),
      ),
      ['t/1', 't/2'],
    );
    assert.equal((await fetch(`${last.url}api/clients/1`, { method: 'DELETE' })).status, 404);
  });

  for (const device of ['lo', 'any']) {
    test(`of dumpcap's capture of Mosquitto on ${device}, the packets are tshark's`, DUMPCAP, async (t) => {
      const broker = await startMosquitto(t);
      const file = join(tempFolder(t), 'dump.pcapng');
      const dumpcap = start(t, 'dumpcap', [
        '-i',
        device,
        '-f',
        `host 127.0.0.1 and tcp port ${broker.port}`,
        '-w',
        file,
        '-a',
        'duration:60',
      ]);
      await dumpcap.printed(/File: /);
      for (const protocolVersion of [3, 4, 5]) {
        const client = await connectClient(t, broker.url, {
          protocolVersion,
          protocolId: protocolVersion === 3 ? 'MQIsdp' : 'MQTT',
        });
        await client.subscribeAsync('t/#', { qos: 2 });
        await Promise.all(
          [0, 1, 2].map((qos) => client.publishAsync(`t/${qos}`, Buffer.alloc(qos * 70_000), { qos })),
        );
        await client.messages.atLeast(3);
        await client.unsubscribeAsync('t/#');
        await client.endAsync();
      }
      await poll(async () => (await played(readFileSync(file))).closes.length === 3);
      await dumpcap.stop('SIGTERM');

      const rows = await tshark(
        file,
        '-d',
        `tcp.port==${broker.port},mqtt`,
        '-Y',
        'mqtt',
        '-T',
        'fields',
        '-e',
        'tcp.dstport',
        '-e',
        'mqtt.msgtype',
        '-e',
        'mqtt.len',
      );
      const expected = rows
        .map((row) => row.split('\t'))
        .flatMap(([port, codes, lengths]) =>
          codes
            .split(',')
            .map((code, index) => [
              port === String(broker.port),
              PACKET_TYPES[code - 1],
              Number(lengths.split(',')[index]),
            ]),
        );
      assert.ok(expected.length > 50);
      await run('editcap', ['-F', 'nsecpcap', file, `${file}.pcap`]);
      for (const path of [file, `${file}.pcap`]) {
        const { packets, warnings } = await played(readFileSync(path));
        assert.deepEqual(
          [
            packets.map(({ direction, type, packet }) => [direction === 'uplink', type, packet.length]),
            warnings,
          ],
          [expected, ''],
        );
      }
    });
  }
});
