import assert from 'node:assert/strict';
import { CONNACK, CONNECT, hex } from '../support/bytes.js';
import { conversation, deferred, DENY_X, fakeClock, settle } from './conversation.js';

const [A, B] = ["30 03 00 01 'a'", "30 03 00 01 'b'"];
const onA = (answer) => ({
  name: 'net',
  intercept: (_client, { topic }) => (topic === 'a' ? answer() : undefined),
});

/** A handler that lists each packet's type, outcome and reason. */
function packetRecorder() {
  const seen = [];
  return {
    seen,
    packet: (_client, { type, outcome, reason = '' }) => seen.push(`${type} ${outcome} ${reason}`.trim()),
  };
}

conversation(
  'intercept sees every outgoing packet, including generated ones, but no password',
  async (open) => {
    const seen = [];
    const rename = { authPublish: (_client, message) => void (message.topic = 'new') };
    const intercept = (_client, { direction, type, topic, qos, packetId, bytes }) => {
      seen.push([direction, type, topic, qos, packetId]);
      assert.ok(!bytes.includes('SECRET'));
      bytes.fill(0);
    };
    const talk = open({ handlers: [DENY_X, rename, { intercept }] });
    await talk.connects(4, "10 18 00 04 'MQTT' 04 c2 00 3c 00 01 'd' 00 01 'u' 00 06 'SECRET'");
    await talk.device.sends("32 05 00 01 'x' 00 01  32 05 00 01 'a' 00 02");
    talk.broker.gets("32 07 00 03 'new' 00 02");
    assert.deepEqual(seen, [
      ['uplink', 'connect', undefined, undefined, undefined],
      ['downlink', 'connack', undefined, undefined, undefined],
      ['downlink', 'puback', undefined, undefined, 1],
      ['uplink', 'publish', 'new', 1, 2],
    ]);
  },
);

conversation('a delay holds up only its own direction, and may outlast the hook timeout', async (open, t) => {
  const wait = fakeClock(t);
  const answer = deferred();
  const talk = await open({ handlers: [onA(() => answer)] }).connects();
  await talk.device.sends(`${B} ${A} ${B}`);
  await talk.broker.sends(B);
  await wait(80_000);
  talk.broker.gets(B);
  talk.device.gets(B);
  answer.resolve();
  await settle();
  talk.broker.gets(`${A} ${B}`);
  talk.isOpen();
});

conversation('the proxy sends no ack or ping in place of a dropped packet', async (open, t) => {
  const wait = fakeClock(t);
  const recorder = packetRecorder();
  const talk = await open({ handlers: [DENY_X, onA(() => ({ drop: 'lost' })), recorder] }).connects();
  for (let count = 0; count < 5; count++) {
    await talk.device.sends("32 05 00 01 'a' 00 01");
    await wait(20_000);
  }
  talk.broker.getsNothing();
  talk.device.getsNothing();
  assert.equal(recorder.seen.at(-1), 'publish dropped lost');
});

conversation('returned bytes replace the packet, and later handlers are not called', async (open) => {
  const handlers = [
    onA(async () => {}),
    onA(() => ({ bytes: hex('ff') })),
    onA(() => ({ drop: 'never asked' })),
  ];
  const talk = await open({ handlers }).connects();
  await talk.device.sends(`${A} ${B}`);
  talk.broker.gets(`ff ${B}`);
});

conversation('a cut sends the start of its packet, and nothing more', async (open) => {
  for (const [after, start] of [
    [undefined, ''],
    [3, '30 04 00'],
    [99, "30 04 00 01 'a' 00"],
  ]) {
    const talk = await open({ handlers: [onA(() => ({ cut: 'snip', after }))] }).connects(5);
    await talk.device.sends("30 04 00 01 'b' 00  30 04 00 01 'a' 00  30 04 00 01 'b' 00");
    talk.broker.gets(`30 04 00 01 'b' 00 ${start}`);
    talk.device.getsNothing();
    talk.closed('closed-by-handler', /net cut the connection: snip/);
    assert.ok(talk.isReleased && !talk.broker.stream.writableEnded);
  }
});

conversation('an intercept hook that throws or returns an invalid result fails like a gate', async (open) => {
  for (const answer of [
    () => JSON.parse(''),
    () => Promise.reject(new Error('no')),
    () => true,
    () => ({ cut: 'c', after: -1 }),
  ]) {
    const talk = await open({ handlers: [onA(answer)] }).connects();
    await talk.device.sends(`${A} ${B}`);
    talk.closed('hook-failed', /intercept of net failed/);
    talk.broker.getsNothing();
  }
});

conversation('a delayed refusal or final packet is still sent before the close', async (open) => {
  const handlers = [{ intercept: () => new Promise((resolve) => setImmediate(resolve)) }];
  const refused = open({ handlers });
  await refused.device.sends(CONNECT[4]);
  await refused.broker.sends('20 02 00 05');
  refused.device.gets('20 02 00 05');
  refused.closed('broker-refused');

  const leaving = await open({ handlers }).connects();
  leaving.device.push(`${A} e0 00`);
  await leaving.device.hangsUp();
  leaving.broker.gets(`${A} e0 00`);
  assert.ok(leaving.broker.isClosed);
});

conversation(
  'an intercept hook that never answers holds bounded memory, and its connection can still end',
  async (open, t) => {
    const wait = fakeClock(t);
    const recorder = packetRecorder();
    const talk = await open({ handlers: [DENY_X, onA(deferred), recorder] }).connects();
    await talk.broker.sends(A);
    let injected = 0;
    while (injected < 1e6 && talk.client.deliver({ topic: 't' })) injected++;
    assert.ok(injected < 5000, `${injected}`);
    for (const [end, bytes] of [
      [talk.broker, B],
      [talk.device, "32 05 00 01 'x' 00 01"],
    ]) {
      await end.sends(Buffer.alloc(700_000, hex(bytes)));
      await end.sends(Buffer.alloc(700_000, hex(bytes)));
      assert.ok(end.stream.isPaused());
    }
    await talk.broker.breaks();
    await wait(60_000);
    assert.ok(talk.isReleased);
    assert.equal(recorder.seen.filter((line) => line.startsWith('publish dropped')).length, injected + 1);
  },
);

conversation(
  'a packet whose gate fails, or is still deciding at the close, is reported as dropped',
  async (open) => {
    const fail = () => JSON.parse('');
    for (const [hook, sent, type] of [
      ['authPublish', A, 'publish'],
      ['authSubscribe', "82 06 00 01 00 01 'a' 00", 'subscribe'],
      ['authConnect', '', 'connect'],
    ]) {
      for (const gate of [fail, deferred]) {
        const recorder = packetRecorder();
        const talk = open({ handlers: [{ [hook]: gate }, recorder] });
        await talk.device.sends(`${CONNECT[4]} ${sent}`);
        await talk.broker.sends(CONNACK[4]);
        talk.client.close('enough');
        const lines = recorder.seen.filter((line) => line.startsWith(`${type} `));
        assert.match(
          lines.join('\n'),
          gate === fail ? /^\w+ dropped auth\w+ of handler 1 failed: .*$/ : /^\w+ dropped enough$/,
        );
      }
    }
  },
);

conversation('unsubscribe observers are given the share group', async (open) => {
  const reported = [];
  const { device, broker } = await open({
    handlers: [{ unsubscribe: (_client, ...rest) => reported.push(...rest) }],
  }).connects();
  await device.sends("a2 0e 00 01 00 0a '$share/g/a'");
  await broker.sends('b0 02 00 01');
  assert.deepEqual(reported, [['a'], [{ topic: 'a', qos: 0, share: 'g' }]]);
});
