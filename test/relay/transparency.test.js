import assert from 'node:assert/strict';
import { test } from 'node:test';
import { CONNECT, hex, packet } from '../support/bytes.js';
import { Conversation, conversation, fakeClock, READER } from './conversation.js';

// a=1, b=2, a=3, then a numeric name, then a name whose first value is empty.
const USER_PROPERTIES = `26 00 01 'a' 00 01 '1'  26 00 01 'b' 00 01 '2'  26 00 01 'a' 00 01 '3'
  26 00 01 '7' 00 01 'n'  26 00 01 'e' 00 00  26 00 01 'e' 00 01 'v'`;

const UNTOUCHED = [
  [
    5,
    'user properties in an order that a round trip would change',
    `30 2e 00 01 't' 29 ${USER_PROPERTIES} 'p'`,
  ],
  [5, 'the short AUTH', 'f0 00'],
  [5, 'a short DISCONNECT with a packet behind it', 'e0 00 c0 00'],
  [3, 'SUBSCRIBE and PUBREL retries with DUP set', "8a 06 00 01 00 01 't' 00  6a 02 00 02"],
  [4, 'a length in more bytes than it needs', "30 84 80 00 00 01 't' 'p'"],
  [4, 'a payload that ends in NUL', "30 06 00 01 't' 'hi' 00"],
  [4, 'a topic with a byte-order mark and an emoji', "30 09 00 07 ef bb bf '😀'"],
  [4, 'a filter that only the broker may call invalid', "82 0a 00 01 00 05 'a/#/b' 00"],
  [4, 'a reserved packet type', '00 00'],
];

for (const [version, name, bytes] of UNTOUCHED) {
  for (const [label, handlers] of [
    ['no hooks', []],
    ['hooks that read', [READER]],
  ]) {
    conversation(`${name} arrives as sent, under ${label}`, async (open) => {
      const { device, broker, failures } = await open({ handlers }).connects(version);
      await device.sends(bytes);
      broker.gets(bytes);
      assert.deepEqual(failures, []);
    });
  }
}

conversation('gates see repeated and empty user properties', async (open) => {
  let seen;
  const authPublish = (_client, message) => void (seen = { ...message.properties.userProperties });
  const { device } = await open({ handlers: [{ authPublish }] }).connects(5);
  await device.sends(`30 2e 00 01 't' 29 ${USER_PROPERTIES} 'p'`);
  assert.deepEqual(seen, { a: ['1', '3'], b: '2', 7: 'n', e: ['', 'v'] });
});

const EDITS = [
  ['the topic', (m) => (m.topic = 'né'), `3a 32 00 03 'né' 00 09 29 ${USER_PROPERTIES} 'p'`],
  ['the payload', (m) => (m.payload = Buffer.from('qq')), `3a 31 00 01 't' 00 09 29 ${USER_PROPERTIES} 'qq'`],
  ['the payload, in place', (m) => (m.payload[0] = 0x71), `3a 30 00 01 't' 00 09 29 ${USER_PROPERTIES} 'q'`],
  [
    'the payload, to nothing',
    (m) => (m.payload = Buffer.alloc(0)),
    `3a 2f 00 01 't' 00 09 29 ${USER_PROPERTIES}`,
  ],
  ['retain', (m) => (m.retain = true), `3b 30 00 01 't' 00 09 29 ${USER_PROPERTIES} 'p'`],
  [
    'a new property',
    (m) => (m.properties.contentType = 'c'),
    `3a 34 00 01 't' 00 09 2d ${USER_PROPERTIES} 03 00 01 'c' 'p'`,
  ],
  [
    'a new user property',
    (m) => (m.properties.userProperties = { ...m.properties.userProperties, z: '9' }),
    `3a 37 00 01 't' 00 09 30 ${USER_PROPERTIES} 26 00 01 'z' 00 01 '9' 'p'`,
  ],
  ['all properties', (m) => (m.properties = {}), "3a 07 00 01 't' 00 09 00 'p'"],
];

for (const [field, edit, expected] of EDITS) {
  conversation(`editing ${field} leaves the other fields' bytes alone`, async (open) => {
    const gate = (_client, message) => void edit(message);
    const { device, broker } = await open({ handlers: [{ authPublish: gate, authDeliver: gate }] }).connects(
      5,
    );
    const sent = `3a 30 00 01 't' 00 09 29 ${USER_PROPERTIES} 'p'`;
    await device.sends(sent);
    broker.gets(expected);
    await broker.sends(sent);
    device.gets(expected);
  });
}

conversation('a rewrite may change how many bytes the length takes', async (open) => {
  const authPublish = (_client, message) => void (message.payload = Buffer.alloc(20_000, 1));
  const { device, broker } = await open({ handlers: [{ authPublish }] }).connects();
  await device.sends("30 03 00 01 't'");
  broker.gets(packet(0x30, "00 01 't'", Buffer.alloc(20_000, 1)));
});

conversation('properties set for an MQTT 3 client are not sent', async (open) => {
  const tag = (_client, subject) => void (subject.properties.userProperties = { via: 'proxy' });
  const { device, broker } = open({ handlers: [{ authConnect: tag, authPublish: tag }] });
  await device.sends(`${CONNECT[4]} 30 04 00 01 't' 'p'`);
  await broker.sends('20 02 00 00');
  broker.gets(`${CONNECT[4]} 30 04 00 01 't' 'p'`);
});

const CONNECT_REWRITES = [
  [
    "a bridge's protocol level",
    "10 0d 00 04 'MQTT' 84 02 00 3c 00 01 'd'",
    "10 0d 00 04 'MQTT' 84 02 00 05 00 01 'd'",
  ],
  [
    "an MQTT 3.1 bridge's",
    "10 0f 00 06 'MQIsdp' 83 02 00 3c 00 01 'd'",
    "10 0f 00 06 'MQIsdp' 83 02 00 05 00 01 'd'",
  ],
  [
    'a password with no user name',
    "10 11 00 04 'MQTT' 05 42 00 3c 00 00 01 'd' 00 01 'p'",
    "10 11 00 04 'MQTT' 05 42 00 05 00 00 01 'd' 00 01 'p'",
  ],
  [
    'an empty id with clean start off',
    "10 0d 00 04 'MQTT' 05 00 00 3c 00 00 00",
    "10 0d 00 04 'MQTT' 05 00 00 05 00 00 00",
  ],
  [
    'a will and its properties',
    "10 1f 00 04 'MQTT' 05 2e 00 3c 05 11 00 00 00 09 00 01 'd' 05 18 00 00 00 07 00 01 'w' 00 01 ff",
    "10 1f 00 04 'MQTT' 05 2e 00 05 05 11 00 00 00 09 00 01 'd' 05 18 00 00 00 07 00 01 'w' 00 01 ff",
  ],
];

for (const [name, sent, expected] of CONNECT_REWRITES) {
  conversation(`a rewritten CONNECT keeps ${name}`, async (open) => {
    const { device, broker } = open({
      handlers: [{ authConnect: (_client, request) => void (request.keepalive = 5) }],
    });
    await device.sends(sent);
    broker.gets(expected);
  });
}

test('the packets of one read leave in one write, even through async gates', async (t) => {
  fakeClock(t);
  for (const handlers of [[], [{ authPublish: async () => true }]]) {
    const { device, broker } = await new Conversation({ handlers }).connects();
    const burst = hex("30 04 00 01 't' 'p' c0 00 ".repeat(100));
    await device.sends(burst);
    assert.deepEqual(broker.writes, [burst]);
  }
});

test('only whole packets are written', async () => {
  const { device, broker } = await new Conversation().connects();
  await device.sends("c0 00 30 04 00 01 't'");
  broker.gets('c0 00');
  await device.sends("'p' 30");
  broker.gets("30 04 00 01 't' 'p'");
});
