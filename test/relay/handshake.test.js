import assert from 'node:assert/strict';
import { CONNACK, CONNECT, packet } from '../support/bytes.js';
import { conversation, deferred, DENY_X, fakeClock, settle } from './conversation.js';

const PUBLISH = "30 04 00 01 't' 'p'";

conversation('an empty connection never reaches the broker', async (open) => {
  const talk = open();
  await talk.device.hangsUp();
  talk.closed('client-closed');
  assert.equal(talk.isDialled, false);
  assert.equal(talk.isReleased, true);
});

conversation('authAccept refuses a peer before its CONNECT is read', async (open) => {
  const authConnect = () => assert.fail('the CONNECT was read');
  const talk = open({
    handlers: [{ authAccept: ({ address }) => ({ deny: `not ${address}` }), authConnect }],
  });
  await talk.device.sends(CONNECT[4]);
  talk.closed('denied', /not 192\.0\.2\.1/);
  talk.device.getsNothing();
  assert.deepEqual([talk.client, talk.isDialled, talk.failures], [undefined, false, []]);
});

conversation('the broker is dialled only once the CONNECT is allowed', async (open) => {
  const verdict = deferred();
  const talk = open({ handlers: [{ authConnect: () => verdict }] });
  await talk.device.sends(CONNECT[4]);
  assert.equal(talk.isDialled, false);
  verdict.resolve(true);
  await settle();
  talk.broker.gets(CONNECT[4]);
});

const fail = () => assert.fail('the database is down');
const REFUSALS = [
  ['false', () => false, '05', '87'],
  ['bad credentials', () => ({ deny: 'no', code: 0x86 }), '04', '86'],
  ['banned', () => ({ deny: 'no', code: 0x8a }), '05', '8a'],
  ['a bad client id', () => ({ deny: 'no', code: 0x85 }), '02', '85'],
  ['a code that means success', () => ({ deny: 'no', code: 0 }), '05', '87'],
  ['a code that CONNACK cannot carry', () => ({ deny: 'no', code: 0x8e }), '05', '87'],
  ['a failure', fail, '03', '88'],
  ['client.close()', (client) => client.close(), '05', '87'],
];

for (const [name, authConnect, returnCode, reasonCode] of REFUSALS) {
  conversation(`a refusal is sent in the CONNACK of each version: ${name}`, async (open) => {
    for (const version of [3, 4, 5]) {
      const talk = open({ handlers: [{ authConnect }] });
      await talk.device.sends(`${CONNECT[version]} ${PUBLISH}`);
      talk.device.gets(version === 5 ? `20 03 00 ${reasonCode} 00` : `20 02 00 ${returnCode}`);
      assert.deepEqual([talk.isDialled, talk.device.isClosed, talk.closes.length], [false, true, 1]);
    }
  });
}

conversation('an unknown protocol level is refused as MQTT 3 would', async (open) => {
  const talk = open();
  await talk.device.sends("10 0d 00 04 'MQTT' 06 02 00 3c 00 01 'd'");
  talk.device.gets('20 02 00 01');
  talk.closed('unsupported-version');
});

conversation('packets behind CONNECT wait for the CONNACK, and AUTH passes them', async (open) => {
  const { device, broker } = open();
  await device.sends(`${CONNECT[5]} 30 05 00 01 't' 00 '1'  30 05 00`);
  broker.gets(CONNECT[5]);
  await broker.sends('f0 02 18 00');
  device.gets('f0 02 18 00');
  await device.sends("01 't' 00 '2'  f0 02 18 00  30 05 00 01");
  broker.gets('f0 02 18 00');
  await broker.sends(CONNACK[5]);
  await device.sends("'t' 00 '3'");
  broker.gets("30 05 00 01 't' 00 '1'  30 05 00 01 't' 00 '2'  30 05 00 01 't' 00 '3'");
});

conversation('a flood behind CONNECT pauses the device, and arrives whole', async (open) => {
  const { device, broker } = open();
  const flood = [1, 100_000, 100_000, 300_000, 1].map((size) =>
    packet(0x30, "00 01 't'", Buffer.alloc(size, size)),
  );
  await device.sends(CONNECT[4]);
  for (const one of flood) await device.sends(one);
  broker.gets(CONNECT[4]);
  assert.ok(device.stream.isPaused());
  await broker.sends(CONNACK[4]);
  broker.gets(Buffer.concat(flood));
});

conversation("a broker's refusal is relayed as it came, and nothing else is forwarded", async (open) => {
  const talk = open();
  await talk.device.sends(`${CONNECT[5]} 30 05 00 01 't' 00 'p'`);
  await talk.broker.sends('20 02 00 01');
  talk.device.gets('20 02 00 01');
  talk.broker.gets(CONNECT[5]);
  talk.closed('broker-refused', /unsupported protocol version/);
  assert.equal(talk.closes[0].reasonCode, 0x84);
});

const BROKER_FAULTS = [
  [
    'cannot be reached',
    (broker) => broker.breaks('ECONNREFUSED'),
    'broker-unavailable',
    'connection-refused',
  ],
  ['hangs up', (broker) => broker.hangsUp(), 'broker-unavailable', 'hung-up'],
  ['is a web server', (broker) => broker.sends("'HTTP/1.1 400'"), 'not-mqtt', /CONNACK/],
  ['sends a short CONNACK', (broker) => broker.sends('20 01 00'), 'malformed-packet', /CONNACK/],
];

for (const [name, fault, code, message] of BROKER_FAULTS) {
  conversation(`a broker that ${name} is unavailable`, async (open) => {
    const talk = open();
    await talk.device.sends(CONNECT[5]);
    await fault(talk.broker);
    talk.device.gets('20 03 00 88 00');
    talk.closed(code, message);
  });
}

conversation('the connect timeout covers a silent broker', async (open, t) => {
  const pass = fakeClock(t);
  const talk = open();
  await pass(9000);
  await talk.device.sends(CONNECT[4]);
  await pass(9000);
  talk.isOpen();
  await pass(1000);
  talk.device.gets('20 02 00 03');
  talk.closed('broker-unavailable', 'no-answer');
});

conversation('the connect timeout covers a CONNECT that arrives slowly', async (open, t) => {
  const pass = fakeClock(t);
  const talk = open();
  for (const byte of ['10', '0d', '00', '04']) {
    await talk.device.sends(byte);
    await pass(2500);
  }
  talk.closed('connect-timeout');
  await pass(1000);
  assert.equal(talk.isReleased, true, 'a client that ignores the close does not keep its socket');
});

const WITH_WILL = (topic) => `10 16 00 04 'MQTT' 04 ae 00 3c 00 01 'd' 00 01 '${topic}' 00 01 'w' 00 01 'u'`;

conversation('a denied will is removed from the CONNECT', async (open) => {
  const { device, broker, denials } = open({ handlers: [DENY_X] });
  await device.sends(WITH_WILL('x'));
  broker.gets("10 10 00 04 'MQTT' 04 82 00 3c 00 01 'd' 00 01 'u'");
  assert.deepEqual(denials, [{ action: 'will', topic: 'x', reason: 'not authorized', handler: 'deny-x' }]);
});

conversation('a denied will refuses the client when denials disconnect', async (open) => {
  const talk = open({ handlers: [DENY_X], denyAction: 'disconnect' });
  await talk.device.sends(WITH_WILL('x'));
  talk.device.gets('20 02 00 05');
  assert.equal(talk.isDialled, false);
});

conversation('a will can be rewritten', async (open) => {
  const authPublish = (_client, message) => void (message.topic = `${message.will}${message.qos}`[0]);
  const { device, broker } = open({ handlers: [{ authPublish }] });
  await device.sends(WITH_WILL('a'));
  broker.gets(WITH_WILL('t'));
});

conversation(
  'editing the CONNECT for the broker does not change the identity of the client',
  async (open) => {
    const authConnect = (client, request) => {
      client.username = 'verified';
      Object.assign(request, { clientId: 'e', password: Buffer.from('s') });
    };
    const talk = open({ handlers: [{ authConnect }] });
    await talk.device.sends("10 10 00 04 'MQTT' 04 82 00 3c 00 01 'd' 00 01 'u'");
    talk.broker.gets("10 13 00 04 'MQTT' 04 c2 00 3c 00 01 'e' 00 01 'u' 00 01 's'");
    assert.deepEqual([talk.client.id, talk.client.username], ['d', 'verified']);
  },
);

conversation('MQTT 3.1 may leave out the credentials that its flags announce', async (open) => {
  const talk = open();
  await talk.device.sends("10 0f 00 06 'MQIsdp' 03 c2 00 3c 00 01 'd'");
  talk.broker.gets("10 0f 00 06 'MQIsdp' 03 c2 00 3c 00 01 'd'");
  assert.equal(talk.client.username, undefined);
});
