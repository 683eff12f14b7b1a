import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { generate } from 'mqtt-packet';
import { decodePacket } from '../../dist/lib/index.js';
import { subscribeRequest } from '../../dist/lib/tools/replay/requests.js';
import { startPuppetBroker } from '../inspector/support.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/net.js';
import { passwordsOf } from '../support/passwords.js';
import { needs } from '../support/programs.js';
import { pcap, publish, RULES, startRecording, Tcp } from './support.js';

function replay(file, { url }, args = [], settings = {}) {
  return runCommand(['replay', file, '--target', url, '--speed', 'max', ...args], settings);
}

function fileOf(t, ...packets) {
  const tcp = new Tcp();
  return tempFile(t, 'dev.pcap', pcap([...tcp.connect(), ...packets.map((one) => tcp.up(one))]));
}

// These mostly wait for other processes.
describe('replay', { concurrency: 4 }, () => {
  test(
    'it plays the clients in order, with their QoS, flags and properties, to the target alone',
    needs('mosquitto'),
    async (t) => {
      const [source, target] = [await startMosquitto(t), await startMosquitto(t)];
      const proxy = await startRecording(t, { TARGET: source.url, HANDLERS: RULES });
      const modern = await connectClient(t, proxy.url, {
        clientId: 'modern',
        protocolVersion: 5,
        autoAssignTopicAlias: true,
        will: { topic: 'will', payload: 'x' },
      });
      const plain = await connectClient(t, proxy.url, { clientId: 'plain' });
      await plain.subscribeAsync('t/#', { qos: 2 });
      const expected = [];
      for (let count = 0; count < 30; count++) {
        const [client, qos, retain] = [count % 2 ? plain : modern, count % 3, count === 4];
        const properties = client === modern ? { userProperties: { n: String(count) } } : undefined;
        await client.publishAsync('t/a', String(count), {
          qos,
          retain,
          properties: properties && { ...properties },
        });
        await plain.messages.atLeast(count + 1);
        expected.push(['t/a', String(count), qos, retain, JSON.stringify(properties)]);
      }
      await plain.publishAsync('admin/a', 'x', { qos: 1 });
      const folder = await proxy.finish();

      const live = await connectClient(t, target.url, { clientId: 'plain', protocolVersion: 5 });
      await live.subscribeAsync('#', { qos: 2, rap: true });
      const dialled = source.stderr.match(/New connection/g).length;
      const { code, stdout } = await replay(folder, target, [], { TARGET: source.url });
      assert.deepEqual(
        [code, stdout],
        [
          0,
          'connections: 2\nmessages: 30\nsubscribes and unsubscribes: 1\nacknowledged: 31\nleft out: 1 (denied)\n',
        ],
      );
      await live.publishAsync('end', '', { qos: 2 });
      await live.messages.first(({ topic }) => topic === 'end');
      const got = live.messages
        .slice(0, -1)
        .map(({ topic, payload, packet }) => [
          topic,
          payload,
          packet.qos,
          packet.retain,
          JSON.stringify(packet.properties),
        ]);
      // A subscriber has a QoS 2 message only after its handshake, which others may overtake.
      for (const isWanted of [([, , qos]) => qos === 2, ([, , qos]) => qos !== 2])
        assert.deepEqual(got.filter(isWanted), expected.filter(isWanted));
      assert.equal(source.stderr.match(/New connection/g).length, dialled);

      assert.match(
        (await replay(folder, target, ['--client', 'plain', '--type', 'publish', '--keep-ids'])).stdout,
        /^connections: 1\nmessages: 15\n.*: 0\n/,
      );
      await live.closed;
    },
  );

  test(
    'aliases give way to full topics, and what the broker does not take fails alone',
    needs('mosquitto'),
    async (t) => {
      const broker = await startMosquitto(
        t,
        'max_topic_alias 0\nmax_qos 1\nretain_available false\nmax_packet_size 200',
      );
      const live = await connectClient(t, broker.url, { protocolVersion: 5 });
      await live.subscribeAsync('#');
      const properties = { userProperties: { a: '1' }, topicAlias: 1 };
      const tcp = new Tcp();
      const frames = [
        ...tcp.connect({ protocolVersion: 5 }),
        ...[
          ['long/topic', 'x', { properties }],
          ['a', 'x', { qos: 2, messageId: 1 }],
          ['a', 'x', { retain: true }],
          ['a', 'x'.repeat(200), {}],
          ['', 'y', { properties }],
        ].map((message) => tcp.up(publish(...message, 5))),
      ];
      const { stdout } = await replay(tempFile(t, 'dev.pcap', pcap(frames)), broker);
      assert.match(
        stdout,
        /acknowledged: 2\nfailed: 1 .*QoS 1.*\nfailed: 1 .*retained.*\nfailed: 1 .*200 bytes/,
      );
      await live.messages.atLeast(2);
      assert.deepEqual(
        live.messages.map(({ topic, payload, packet }) => [
          topic,
          payload,
          packet.properties.userProperties.a,
        ]),
        [
          ['long/topic', 'x', '1'],
          ['long/topic', 'y', '1'],
        ],
      );
    },
  );

  test('it keeps the recorded pauses, divided by the speed', async (t) => {
    const broker = await startAedes(t);
    const times = [];
    broker.aedes.on('publish', (_packet, client) => client && times.push(performance.now()));
    const tcp = new Tcp();
    const frames = [...tcp.connect(), tcp.up(publish('a'))];
    Tcp.time += 600_000;
    const file = tempFile(t, 'slow.pcap', pcap([...frames, tcp.up(publish('b'))]));
    const started = performance.now();
    assert.equal((await replay(file, broker, ['--speed', '400'])).code, 0);
    assert.ok(times[1] - started >= 1500);
  });

  test('retries and shortened messages are left out, and counted', async (t) => {
    const first = { qos: 2, messageId: 1 };
    const file = fileOf(
      t,
      publish('a', 'x', first),
      publish('a', 'x', { ...first, dup: true }),
      publish('b', 'whole').subarray(0, -1),
    );
    const { code, stdout } = await replay(file, await startAedes(t));
    assert.equal(code, 0);
    assert.match(stdout, /messages: 1\n[^]*left out: 1 \(retries.*\nleft out: 1 \(shortened\)/);
  });

  test('it logs in as MPROXY_TARGET_* says, and fails when refused', needs('mosquitto'), async (t) => {
    const broker = await startMosquitto(
      t,
      `allow_anonymous false\npassword_file ${tempFile(t, 'passwords', passwordsOf('ann'))}`,
    );
    const file = fileOf(t, publish('a'));
    const refused = await replay(file, broker);
    assert.equal(refused.code, 1);
    assert.match(refused.stderr, /the broker refused the connection: not authorized/);
    assert.equal(
      (await replay(file, broker, [], { TARGET_USERNAME: 'ann', TARGET_PASSWORD: 'ann-secret' })).code,
      0,
    );
  });

  test('it fails if anything goes unacknowledged', async (t) => {
    const subscribe = generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: 'a', qos: 0 }] });
    const broker = await startPuppetBroker(t);
    const running = replay(
      fileOf(t, subscribe, publish('a', 'x', { qos: 1, messageId: 2 }), publish('b')),
      broker,
    );
    const peer = await broker.peers.first();
    peer.send({ cmd: 'suback', messageId: (await peer.next('subscribe')).messageId, granted: [0x80] });
    await peer.next('pingreq');
    peer.socket.end();
    const { code, stdout } = await running;
    assert.equal(code, 1);
    assert.match(
      stdout,
      /acknowledged: 0\nfailed: 1 \(the broker refused it.*\nfailed: 2 \(the broker closed the connection\)/,
    );

    const file = fileOf(t, publish('a'));
    const [silent, absent, unnamed] = await Promise.all([
      replay(file, broker, [], { CONNECT_TIMEOUT: '1s' }),
      replay(file, { url: `mqtt://127.0.0.1:${await freePort()}` }),
      runCommand(['replay', file], { TARGET: broker.url }),
    ]);
    assert.match(silent.stdout, /failed: 1 \(the broker did not answer/);
    assert.match(absent.stderr, /ECONNREFUSED/);
    assert.match(unnamed.stderr, /expected: mproxy replay FILE --target URL/);
  });
});

test('subscriptions from before the capture keep their share groups', () => {
  const existing = [undefined, 'g', '$g', '$queue', '$local'].map((share) => ({ topic: 'a', qos: 0, share }));
  const { subscriptions } = decodePacket(subscribeRequest(existing, 4).bytes, 4);
  assert.deepEqual(
    subscriptions.map(({ topic }) => topic),
    ['a', '$share/g/a', '$share/$g/a', '$queue/a', '$local/a'],
  );
});
