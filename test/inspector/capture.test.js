import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { MqttClient } from 'mqtt';
import { addressBytes } from '../../dist/lib/capture/write/ip.js';
import { exportCapture } from '../../dist/lib/inspector/api/pcapng-export.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { tempFolder } from '../support/files.js';
import { needs } from '../support/programs.js';
import { fields, soundFile, tshark } from '../support/tshark.js';
import { startInspected } from './support.js';

const TOOLS = needs('tshark', 'mosquitto');

async function download(t, { api }, query = '') {
  return soundFile(t, Buffer.from(await (await fetch(`${api}/capture.pcapng?${query}`)).arrayBuffer()));
}

test(
  'tshark reads every packet, in one stream for each connection of any transport and version',
  TOOLS,
  async (t) => {
    const socket = join(tempFolder(t), 'mqtt.sock');
    const listeners = ['mqtt://127.0.0.1:0', 'ws://127.0.0.1:0/mqtt', `unix://${socket}`];
    const proxy = await startInspected(t, { target: (await startMosquitto(t)).url, listeners });
    const overSocket = (clientId) => new MqttClient(() => connect(socket), { clientId, reconnectPeriod: 0 });
    const clients = [
      await connectClient(t, proxy.urls[0], { protocolVersion: 3, protocolId: 'MQIsdp' }),
      await connectClient(t, proxy.urls[1], { protocolVersion: 5, username: 'ann', password: 'secret' }),
      overSocket('local-1'),
      overSocket('local-2'),
    ];
    for (const [index, client] of clients.entries()) {
      await client.subscribeAsync(`t/${index}`);
      for (const qos of [0, 1, 2]) await client.publishAsync(`t/${index}`, 'odd', { qos });
      await client.endAsync();
    }
    await proxy.closes.atLeast(4);

    const file = await download(t, proxy);
    assert.equal((await tshark(file, '-Y', 'mqtt')).length, proxy.packets.length);
    const streams = new Set(await fields(file, 'mqtt.msgtype == 3', 'tcp.stream', 'mqtt.topic'));
    assert.deepEqual(
      [...streams].map((line) => line.split('\t')[1]),
      ['t/0', 't/1', 't/2', 't/3'],
    );
    assert.equal(new Set([...streams].map((line) => line.split('\t')[0])).size, 4);
    assert.deepEqual(await fields(file, 'mqtt.passwd', 'mqtt.passwd'), ['********']);
  },
);

test(
  'a filtered capture still reads as MQTT 5, and marks what was denied, rewritten or shortened',
  TOOLS,
  async (t) => {
    const proxy = await startInspected(t, { target: (await startMosquitto(t)).url });
    const client = await connectClient(t, proxy.url, { protocolVersion: 5 });
    const options = { qos: 1, properties: { contentType: 'text' } };
    await client.publishAsync('big', Buffer.alloc(200_000), options);
    await client.publishAsync('t'.repeat(40_000), 'x', options);
    await client.publishAsync('old', 'x', options);
    await assert.rejects(client.publishAsync('admin/a', 'x', options));

    await download(t, proxy);
    const file = await download(t, proxy, 'type=publish');
    assert.deepEqual(
      await fields(file, 'tcp.flags.push == 1', 'mqtt.topic', 'mqtt.property_id', 'frame.comment'),
      [
        '\t\tstand-in: the real CONNECT is not in this capture',
        'big\t0x03\tshortened: this PUBLISH had 200019 bytes',
        '\t\tshortened: this PUBLISH had 40017 bytes, and is left out',
        'old\t0x03\trewritten from old to new',
        'admin/a\t0x03\tdenied (rules: admin/ is closed)',
      ],
    );
  },
);

test(
  'IPv6 clients keep their address, and a reused one gets a stream of its own',
  needs('tshark'),
  async (t) => {
    const ping = (connection) => ({
      time: 1_700_000_000_123,
      origin: {
        connection,
        clientId: '',
        address: 'fd00::7',
        port: 80,
        transport: 'tls',
        protocolVersion: 4,
      },
      direction: 'uplink',
      type: 'pingreq',
      outcome: 'forwarded',
      bytes: '\xc0\0',
    });
    const selection = { entries: [ping(1), ping(2)], isClient: () => true, description: '' };
    const file = await soundFile(t, Buffer.concat([...exportCapture(new Recorder(1 << 20), selection)]));
    assert.deepEqual(
      await fields(file, 'mqtt.msgtype == 12', 'tcp.stream', 'ipv6.src', 'ip.src', 'frame.time_epoch'),
      ['0\tfd00::7\t\t1700000000.123000000', '1\t\t198.51.100.0\t1700000000.123000000'],
    );
  },
);

test('every spelling of an IPv6 address gives its 16 bytes', () => {
  for (const [address, hex] of [
    ['::1', '00000000000000000000000000000001'],
    ['fe80::%eth0', 'fe800000000000000000000000000000'],
    ['::ffff:192.0.2.9', '00000000000000000000ffffc0000209'],
    ['1:2:3:4:5:6:7:8', '00010002000300040005000600070008'],
  ])
    assert.equal(addressBytes(address).toString('hex'), hex);
});
