import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Encoder } from '../../dist/lib/capture/write/encoder.js';
import { FIN, pcap, played, Tcp } from '../capture/support.js';
import { Conversation, fakeClock } from '../relay/conversation.js';
import { CONNACK, CONNECT, hex, packet } from '../support/bytes.js';
import { CASES, LEGAL, SECRET } from './cases.js';

/** Each step as `{ isClients, bytes, marked }`. */
function parseSteps({ version, script }) {
  const whole = script.startsWith('> 10') ? script : `> ${CONNECT[version]} < ${CONNACK[version]} ${script}`;
  return whole.split(/ (?=[<>] )/).map((step) => {
    const bytesOf = (text) => hex(text.replace(/'[^']*'|[[\]]/g, (part) => (part.length > 1 ? part : '')));
    const [first, body] = step.slice(2).split(/ \[?L\]? /);
    const bytes = body === undefined ? bytesOf(first) : packet(bytesOf(first)[0], bytesOf(body));
    const marked = /(?<= )\[(.*)\](?= |$)/.exec(step)?.[1];
    return {
      isClients: step[0] === '>',
      bytes,
      marked: marked === undefined || marked === 'L' ? undefined : hex(marked),
    };
  });
}

/** `events` are those received by a handler that asks for defects, and `others` by a handler that does not. */
function start(options) {
  const [events, others, closes] = [[], [], []];
  const observer = {
    needsDefects: true,
    needsPayload: false,
    packet: (client, event) => events.push(Object.assign(event, { client })),
    disconnect: (client, reason) => closes.push({ id: client.id, ...reason }),
  };
  const released = {
    needsPayload: false,
    packet: (_client, { type, outcome }) => others.push(`${type} ${outcome}`),
  };
  const talk = new Conversation({ ...options, handlers: [observer, released] });
  return Object.assign(talk, { events, others, observedCloses: closes });
}

async function play(steps, options) {
  const talk = start(options);
  for (const { isClients, bytes } of steps) await talk[isClients ? 'device' : 'broker'].sends(bytes);
  await talk[steps.at(-1).isClients ? 'broker' : 'device'].hangsUp();
  talk.relay.destroy();
  assert.deepEqual(talk.failures, []);
  return talk;
}

function foreignCapture(steps) {
  const tcp = new Tcp();
  const frames = [
    ...tcp.handshake(),
    ...steps.map(({ isClients, bytes }) => tcp[isClients ? 'up' : 'down'](bytes)),
  ];
  const closer = steps.at(-1).isClients ? 1 : 0;
  return pcap([...frames, tcp.segment(closer, '', FIN), tcp.segment(1 - closer, '', FIN)]);
}

function ownCapture({ events, observedCloses: [closed] }) {
  const [encoder, { client }] = [new Encoder('run'), events[0]];
  const party = { version: client.protocolVersion, identity: () => client, priorState: () => undefined };
  for (const event of events) encoder.packet(party, { time: 1, record: event, bytes: event.bytes });
  encoder.close(party, 2, closed);
  return encoder.take();
}

const firstFlawed = (events) => events.find(({ defect }) => defect);

function assertNoSecret(events, closes) {
  const shown = JSON.stringify([
    closes,
    events.map(({ bytes, defect, topic }) => [bytes.toString('latin1'), defect, topic]),
  ]);
  for (let at = 0; at + 3 <= SECRET.length; at++) assert.ok(!shown.includes(SECRET.slice(at, at + 3)), shown);
}

for (const { clause, message, ...written } of CASES) {
  test(`${clause}: ${written.script.slice(-70)}`, async () => {
    const steps = parseSteps(written);
    const talk = await play(steps);
    const { defect, bytes, direction } = firstFlawed(talk.events);
    assert.equal(defect.clause, clause);
    assert.match(defect.message, message);
    assert.equal(direction, steps.at(-1).isClients ? 'uplink' : 'downlink');
    const marked = bytes.subarray(defect.start, defect.end);
    if (steps.at(-1).marked) assert.deepEqual(marked, steps.at(-1).marked);
    else assert.notEqual(marked.length, 0);
    assert.deepEqual(talk.observedCloses[0].defect, { message: defect.message, clause });
    assertNoSecret(talk.events, talk.observedCloses);

    const own = await played(ownCapture(talk));
    const gist = (events) => events.map((event) => [event.type, event.outcome, event.defect, event.bytes]);
    assert.deepEqual(gist(own.packets), gist(talk.events));
    assert.deepEqual(own.closes[0].defect, talk.observedCloses[0].defect);

    const foreign = await played(foreignCapture(steps));
    assert.equal(firstFlawed(foreign.packets).defect.message, defect.message);
    assert.deepEqual(foreign.closes[0].defect, talk.observedCloses[0].defect);
    assertNoSecret(foreign.packets, foreign.closes);
  });
}

for (const written of LEGAL) {
  test(`no defect: ${written.script.slice(-70)}`, async () => {
    const steps = parseSteps(written);
    const { events } = await play(steps);
    assert.equal(firstFlawed(events)?.defect, undefined);
    assert.equal(events.filter(({ outcome }) => outcome === 'forwarded').length, steps.length);
  });
}

test('a defect changes no traffic', async () => {
  const talk = await start().connects();
  await talk.device.sends("38 03 00 01 't' 80 06 00 00 00 01 't' 00");
  talk.broker.gets("38 03 00 01 't' 80 06 00 00 00 01 't' 00");
  talk.isOpen();
});

test('existing handlers get no event for a rejected packet, and the close reason quotes it', async () => {
  const talk = await start().connects();
  await talk.device.sends("30 09 00 07 'a/day+1'");
  talk.closed('malformed-packet', /wildcard: "a\/day\+1"$/);
  assert.deepEqual(talk.others, ['connect forwarded', 'connack forwarded']);
  assert.deepEqual([talk.events[2].outcome, talk.events[2].topic], ['dropped', 'a/day+1']);

  const rejections = [];
  const stranger = new Conversation({
    handlers: [
      { needsDefects: true, disconnect: ({ id }) => rejections.push(id), rejection: assert.fail },
      { rejection: (peer) => rejections.push(Object.keys(peer)), disconnect: assert.fail },
    ],
  });
  await stranger.device.sends("10 0d 00 04 'MQTT' 04 82 00 3c 00 01 'd'");
  assert.deepEqual([rejections, stranger.failures], [['d', ['address', 'port', 'transport']], []]);
});

test('a packet over the limit is recorded by its start, with no defect', async () => {
  const talk = await start({ maxPacketSize: 20 }).connects();
  await talk.device.sends("30 7f 00 01 't' 'xy'");
  const { outcome, size, topic, defect } = talk.events[2];
  assert.deepEqual([outcome, size, topic, defect], ['dropped', 129, 't', undefined]);
});

test('a close is not attributed to a defect that its receiver has read past', async (t) => {
  const pass = fakeClock(t);
  const sequels = [
    [true, (talk) => talk.device.sends('c0 00')],
    [true, (talk) => talk.broker.sends('d0 00')],
    [true, (talk) => talk.broker.sends('e0 01 81')],
    [false, (talk) => talk.device.sends('c0 00').then(() => talk.broker.sends('d0 00'))],
    [false, (talk) => talk.broker.sends('e0 01 8e')],
    [false, (talk) => talk.device.hangsUp()],
    [false, () => pass(3100)],
  ];
  for (const [isBlamed, sequel] of sequels) {
    const talk = await start().connects(5);
    await talk.device.sends("38 04 00 01 't' 00");
    await sequel(talk);
    await talk.broker.hangsUp();
    assert.equal(talk.closes[0].defect !== undefined, isBlamed, String(sequel));
  }
});

test('stray bytes that never make a packet are recorded at the close, and a packet that is merely cut off is not', async () => {
  const tails = [
    ["'5}' 30 05 00 01 't' '{}'", true],
    ["'}'", true],
    ["'\"}'", true],
    ["30 20 00 01 't' 'x'", false],
  ];
  for (const [tail, isStray] of tails) {
    const talk = await start().connects();
    await talk.device.sends(`30 05 00 01 't' '{"' ${tail}`);
    await talk.broker.hangsUp();
    assert.equal(/likely cause is the PUBLISH/.test(talk.closes[0].defect?.message), isStray, tail);
    assert.equal(talk.events.length, isStray ? 4 : 3);
  }
});

test('the rest of a secret that is read as packets is not shown', async () => {
  const scripts = [
    [3, `> 10 12 00 06 'MQIsdp' 03 c2 00 3c 00 01 'd' 00 01 'u' 00 0d '${SECRET}' < 20 02 00 00`],
    [4, `> 10 12 00 04 'MQTT' 04 c2 00 3c 00 01 'd' 00 01 'u' 00 0f 'A' 09 '${SECRET}' < 20 02 00 00`],
    [5, `> f0 09 19 16 15 00 01 'm' 16 00 0f 'A' 0d '${SECRET}' < d0 00`],
  ];
  for (const [version, script] of scripts) {
    const steps = parseSteps({ version, script });
    const talk = await play(steps);
    const { packets, closes } = await played(foreignCapture(steps));
    for (const events of [talk.events, packets]) assert.ok(firstFlawed(events));
    assertNoSecret([...talk.events, ...packets], [talk.closes, closes]);
  }
});

test('a streamed message is checked by its head', async () => {
  const talk = await start().connects(5);
  await talk.device.sends(packet(0x30, "00 01 't' 02 01 01", Buffer.alloc(99_999, '€')));
  await talk.device.sends(packet(0x30, "00 02 't' 09 00", Buffer.alloc(99_999)));
  assert.deepEqual(
    talk.events.slice(2).map(({ defect }) => defect?.clause),
    [undefined, 'MQTT 5.0 section 1.5.4'],
  );
});

test('in a capture that lacks the CONNECT, only what is wrong in either version is a defect', async () => {
  const tcp = new Tcp();
  const good = packet(0x30, "00 06 'a/temp' '21.5'");
  const sent = [good, good, good, hex('40 03 00 01 10'), packet(0x32, "00 06 'a/temp' 00 00 '21.5'")];
  const { packets } = await played(pcap(sent.map((bytes) => tcp.up(bytes))));
  assert.deepEqual(
    packets.map(({ defect }) => defect?.clause),
    [...Array(4), 'MQTT-2.3.1-1'],
  );
});
