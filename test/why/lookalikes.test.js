// Cases in which the obvious answer is not the real cause. Most use synthetic captures, so no test has to
// wait.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { clientIdPrefix, topicPrefix } from '../../dist/lib/index.js';
import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { OpenedCapture } from '../../dist/lib/inspector/opened-capture.js';
import { PayloadDecoder } from '../../dist/lib/payload/decoder.js';
import { ACK, FIN, pcap, publish, Tcp } from '../capture/support.js';
import { connectPuppet, startInspected, startPuppetBroker } from '../inspector/support.js';
import { packet, string } from '../support/bytes.js';

const CLIENT = 0;
const BROKER = 1;
const formatFindings = (findings) => findings.map(({ code, message }) => `${code}: ${message}`).join('\n');

class SyntheticCapture {
  frames = [];

  open() {
    const tcp = new Tcp({ from: 40_000 + this.frames.length });
    const add = (...frames) => this.frames.push(...frames);
    return {
      tcp,
      up: (bytes) => add(tcp.up(bytes)),
      down: (bytes) => add(tcp.down(bytes)),
      close: (side) => add(tcp.segment(side, '', FIN | ACK), tcp.segment(1 - side, '', FIN | ACK)),
    };
  }

  /** Connects a client. `takenOver` is an earlier connection with the same id, which the broker closes. */
  join(clientId, filter, takenOver) {
    const client = this.open();
    this.frames.push(...client.tcp.handshake());
    client.up(generate({ cmd: 'connect', clientId, keepalive: 60 }));
    takenOver?.close(BROKER);
    client.down(generate({ cmd: 'connack', returnCode: 0 }));
    if (!filter) return client;
    client.up(generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic: filter, qos: 0 }] }));
    client.down(generate({ cmd: 'suback', messageId: 1, granted: [0] }));
    return client;
  }

  wait(seconds) {
    Tcp.time += 1000 * seconds;
  }

  async why(topic, clientId) {
    const bytes = pcap(this.frames);
    const query = new URLSearchParams();
    const capture = new OpenedCapture({ bufferSize: 1 << 20, decoder: new PayloadDecoder(), query });
    const open = async function* () {
      yield bytes;
    };
    await capture.read([{ name: 'story', size: bytes.length, open }]);
    return formatFindings(await why(capture.recorder, topic, clientId));
  }
}

test('a delivery into a connection that was already dead is reported with a warning', async () => {
  const scenario = new SyntheticCapture();
  const lamp = scenario.join('lamp', 'cmd');
  const hub = scenario.join('hub');
  hub.up(publish('cmd'));
  lamp.down(publish('cmd'));
  assert.match(await scenario.why('cmd', 'lamp'), /^delivered: .*acknowledgement\.$/);
  scenario.wait(90);
  hub.up(generate({ cmd: 'pingreq' }));
  assert.match(await scenario.why('cmd', 'lamp'), /^delivered: .*has sent nothing/);
  assert.match(await scenario.why(undefined, 'lamp'), /^connected: .*beyond its keep-alive of 60 s/);
  lamp.close(BROKER);
  for (const client of ['lamp', undefined])
    assert.match(await scenario.why('cmd', client), /^keepalive-missed: .*\ndelivered: .*has sent nothing/);
});

test('a publisher that uses the client id of its subscriber is reported as a takeover', async () => {
  const scenario = new SyntheticCapture();
  const sender = scenario.join('twin', undefined, scenario.join('twin', 'door'));
  sender.up(publish('door'));
  sender.close(CLIENT);
  assert.match(await scenario.why('door', 'twin'), /^not-subscribed: .*took over its client id/);
  scenario.join('twin', 'door');
  assert.match(await scenario.why('door', 'twin'), /^taken-over: .*\nsubscribed-late/);
});

test('an old delivery does not hide what has stopped its sender', async () => {
  const scenario = new SyntheticCapture();
  const hub = scenario.join('hub', 'air');
  const sensor = scenario.join('sensor');
  sensor.up(publish('air'));
  hub.down(publish('air'));
  sensor.up(publish('other\t'));
  sensor.close(BROKER);
  assert.match(await scenario.why('air', 'hub'), /^delivered: .*\ninvalid-packet: "sensor".*$/);
});

test('a QoS 0 message that the broker hangs up on, and a QoS 2 one that is never released', async () => {
  const scenario = new SyntheticCapture();
  scenario.join('hub', '#');
  const camera = scenario.join('camera');
  const script = scenario.join('script');
  camera.up(publish('picture', 'x'.repeat(1000)));
  camera.close(BROKER);
  script.up(publish('note', 'x', { qos: 2, messageId: 1 }));
  script.down(generate({ cmd: 'pubrec', messageId: 1 }));
  script.close(CLIENT);
  assert.match(await scenario.why('picture', 'hub'), /^publish-dropped: .*QoS 0, in 1012 bytes/);
  assert.match(await scenario.why(undefined, 'script'), /^client-left: .*\nnot-released/);
});

test("another tool's capture shows a CONNECT with a wrong protocol name", async () => {
  const scenario = new SyntheticCapture();
  const client = scenario.open();
  scenario.frames.push(...client.tcp.handshake());
  client.up(packet(0x10, string('mqtt'), '04 02 00 00', string('lamp')));
  client.close(BROKER);
  assert.match(await scenario.why(undefined, 'lamp'), /^invalid-packet: .*protocol name is "mqtt"/);
});

test('stray bytes that look like a PUBLISH are reported only once', async (t) => {
  const { url, recorder, closes } = await startInspected(t, { target: (await startPuppetBroker(t)).url });
  const client = await connectPuppet(t, url, { clientId: 'meter' });
  client.socket.write(Buffer.concat([publish('a\t'), packet(0x30, string('a/+'))]));
  await closes.atLeast(1);
  assert.match(formatFindings(await why(recorder, undefined, 'meter')), /^invalid-packet: .*$/);
});

test('when tenants share a client id, why answers about the one that has the message, and says so', async (t) => {
  const broker = await startPuppetBroker(t);
  const handlers = [topicPrefix({ template: '%u/' }), clientIdPrefix({ template: '%u-' })];
  const { url, recorder, packets } = await startInspected(t, { target: broker.url, handlers });
  const ann = await connectPuppet(t, url, { clientId: 'hub', username: 'ann' });
  await connectPuppet(t, url, { clientId: 'hub', username: 'bob' });
  ann.send({ cmd: 'publish', topic: 'door', payload: 'x' });
  await packets.first(({ type }) => type === 'publish');
  assert.match(
    formatFindings(await why(recorder, 'door', 'hub')),
    /^not-subscribed: .*2 clients .*under "ann\/"/,
  );
  assert.match(formatFindings(await why(recorder, 'bob/door', 'hub')), /^not-published: .*under "bob\/"/);
});

test('a broker that hangs up on everyone is not said to lack MQTT 5', async () => {
  const scenario = new SyntheticCapture();
  for (const protocolVersion of [4, 5]) {
    const client = scenario.open();
    scenario.frames.push(...client.tcp.handshake());
    client.up(generate({ cmd: 'connect', clientId: `v${protocolVersion}`, protocolVersion }));
    client.close(BROKER);
  }
  assert.match(await scenario.why(undefined, 'v5'), /^broker-unreachable: .*$/);
});
