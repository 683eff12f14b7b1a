// Each situation is set up against Mosquitto, and the first finding must be the right cause.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { nearMiss } from '../../dist/lib/inspector/analysis/diagnose/near-miss.js';
import { topicPrefix } from '../../dist/lib/index.js';
import { startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/net.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { startInspected } from './support.js';

const MOSQUITTO = needs('mosquitto');
const V5 = { protocolVersion: 5 };
const STRICT = {
  name: 'strict',
  authSubscribe: (_client, { topic }) => topic !== 'locked/#' || { deny: 'keep out' },
  authDeliver: (_client, { topic }) => topic !== 'home/secret' || { deny: 'acl.conf:7' },
};

async function setUp(t, { config, handlers = [], ...options } = {}) {
  const broker = await startMosquitto(t, config?.(t));
  const proxy = await startInspected(t, { target: broker.url, handlers: [STRICT, ...handlers], ...options });
  const join = async (clientId, filter, extra) => {
    const client = await connectClient(t, proxy.url, { clientId, ...extra });
    if (filter) await client.subscribeAsync(filter, { qos: 1 }).catch(() => {});
    return client;
  };
  const door = await join('door');
  const send = (topic, payload = 'open', extra = {}) =>
    door.publishAsync(topic, payload, { qos: 1, ...extra });
  const ask = async (topic, client = '') =>
    (await proxy.get(`why?${new URLSearchParams({ topic, client })}`)).findings;
  const saw = (id, type, direction) =>
    proxy.packets.first((one) => one.id === id && one.type === type && one.direction === direction);
  return { ...proxy, broker, join, send, ask, saw };
}

const nearMissCase = (filter, topic, text) => [
  topic,
  'filter-near-miss',
  text,
  async ({ join, send }) => (await join('panel', filter), send(topic)),
];

/**
 * Each value has the topic to ask about for the client `panel`, the first finding's code, a pattern for its
 * message, a function that sets up the situation, and optionally the proxy's options.
 */
const SITUATIONS = {
  'nobody published it': [
    'home/dor',
    'not-published',
    /most similar published topics are "home\/door"\. .*around the proxy/,
    async ({ join, send }) => (await join('panel', 'home/door'), await send('garden/tap'), send('home/door')),
  ],
  'a denied publish on 3.1.1': [
    'admin/x',
    'publish-denied',
    /rules \(admin\/ is closed\).*told that it succeeded/,
    async ({ join, send }) => (await join('panel', '#'), send('admin/x')),
  ],
  'a denied publish on 5': [
    'admin/x',
    'publish-denied',
    /sender was told that it was denied/,
    async ({ join }) => (await join('five', '', V5)).publishAsync('admin/x', '', { qos: 1 }).catch(() => {}),
  ],
  "the broker's own refusal": [
    'b',
    'publish-refused',
    /answered "not authorized"/,
    async ({ join }) => (await join('five', '', V5)).publishAsync('b', '', { qos: 1 }).catch(() => {}),
    { config: (t) => `acl_file ${tempFile(t, 'acl', 'topic a')}` },
  ],
  'a denied delivery': [
    'home/secret',
    'delivery-denied',
    /withheld by strict \(acl.conf:7\)/,
    async ({ join, send, saw }) => (
      await join('panel', '#'),
      await send('home/secret'),
      saw('panel', 'publish', 'downlink')
    ),
  ],
  'a rename': [
    'old',
    'renamed',
    /renamed it to "new"/,
    async ({ join, send }) => (await join('panel', 'old'), send('old')),
  ],
  'an unknown client': [
    't',
    'client-unknown',
    /Similar ids: "Panel-1"/,
    async ({ join, send }) => (await join('Panel-1', 't'), send('t')),
  ],
  'a refused client': [
    't',
    'client-refused',
    /denied the connect: not now/,
    async ({ join, send }) => (await join('panel').catch(() => {}), send('t')),
    { handlers: [{ authConnect: ({ id }) => id !== 'panel' || { deny: 'not now' } }] },
  ],
  'a client that left': [
    't',
    'client-left',
    /the client sent DISCONNECT/,
    async ({ join, send, closes }) => (
      await (await join('panel', 't')).endAsync(),
      await closes.first(),
      send('t')
    ),
  ],
  'an unreachable broker': [
    't',
    'broker-unreachable',
    /ECONNREFUSED/,
    async ({ join, broker }) => (await broker.stop(), join('panel').catch(() => {})),
  ],
  'a refused subscription': [
    'locked/a',
    'subscription-refused',
    /"locked\/#".*strict \(keep out\)/,
    async ({ join, send }) => (await join('panel', ['t', 'locked/#']), send('locked/a')),
  ],
  'a late subscription': [
    't',
    'subscribed-late',
    /not retained/,
    async ({ join, send }) => (await send('t'), join('panel', 't')),
  ],
  'no subscription': [
    't',
    'not-subscribed',
    /only to "other\/#"/,
    async ({ join, send }) => (await join('panel', 'other/#'), send('t')),
  ],
  'an unsubscribe': [
    't',
    'not-subscribed',
    /unsubscribed from "t"/,
    async ({ join, send }) => (await (await join('panel', 't')).unsubscribeAsync('t'), send('t')),
  ],
  'letter case': nearMissCase('Home/+', 'home/door', /letter case/),
  'a leading slash': nearMissCase('/home/door', 'home/door', /leading slash/),
  'a trailing slash': nearMissCase('home/door', 'home/door/', /trailing slash/),
  'a stray space': nearMissCase('home/door ', 'home/door', /stray space/),
  'a mistyped level': nearMissCase('hoem/#', 'home/door', /"hoem" is not "home"/),
  '+ for #': nearMissCase('home/+', 'home/door/front', /one level only/),
  'a $ topic under a wildcard': nearMissCase('#', '$app/state', /starts with \$/),
  'a literal *': nearMissCase('home/*', 'home/door', /\* is not a wildcard/),
  'a shared group': [
    't',
    'shared-group',
    /group "g".*"other" got this one/,
    async ({ join, send }) => {
      const other = await join('other', '$share/g/t');
      await join('panel', '$share/g/t');
      await send('t');
      await other.messages.first();
    },
  ],
  'a Maximum Packet Size': [
    't',
    'too-large',
    /Maximum Packet Size of 50/,
    async ({ join, send }) => (
      await join('panel', 't', { ...V5, properties: { maximumPacketSize: 50 } }),
      send('t', 'x'.repeat(100))
    ),
  ],
  'a resumed session': [
    't',
    'unknown',
    /resumed a session/,
    async ({ join, send, broker }, t) => (
      await (await connectClient(t, broker.url, { clientId: 'panel', clean: false })).endAsync(),
      await join('panel', '', { clean: false }),
      send('t')
    ),
  ],
  'an evicted history': [
    't',
    'unknown',
    /has left the history/,
    async ({ join, send }) => {
      const panel = await join('panel', 't');
      await send('t');
      await panel.messages.first();
      for (let count = 0; count < 30; count++) await send('flood', 'x'.repeat(4000));
    },
    { bufferSize: 64 * 1024 },
  ],
  'a delivery': [
    't',
    'delivered',
    /after it was published\. It was acknowledged after/,
    async ({ join, send, saw }) => (
      await join('panel', 't'),
      await send('t'),
      saw('panel', 'puback', 'uplink')
    ),
  ],
  'a retained message': [
    't',
    'delivered',
    /acknowledged/,
    async ({ join, send, saw }) => (
      await send('t', 'x', { retain: true }),
      await join('panel', 't'),
      saw('panel', 'puback', 'uplink')
    ),
  ],
  'a delivery that is not acknowledged': [
    't',
    'delivered',
    /has not been acknowledged/,
    async ({ join, send, saw }) => (
      ((await join('panel', 't')).handleMessage = () => {}),
      await send('t'),
      saw('panel', 'publish', 'downlink')
    ),
  ],
  'a publisher that goes around the proxy': [
    't',
    'delivered',
    /acknowledged/,
    async ({ join, broker, saw }, t) => (
      await join('panel', 't'),
      (await connectClient(t, broker.url)).publish('t', '', { qos: 1 }),
      saw('panel', 'puback', 'uplink')
    ),
  ],
  "a tenant's prefix": [
    't',
    'delivered',
    /"t" to "panel"/,
    async ({ join, send, saw }) => (
      await join('panel', 't'),
      await send('t'),
      saw('panel', 'puback', 'uplink')
    ),
    { handlers: [topicPrefix({ template: 'site/' })] },
  ],
};

for (const [name, [topic, code, pattern, arrange, options]] of Object.entries(SITUATIONS)) {
  test(`why: ${name}`, MOSQUITTO, async (t) => {
    const rig = await setUp(t, options);
    await arrange(rig, t);
    const findings = await rig.ask(topic, 'panel');
    assert.equal(findings[0].code, code, JSON.stringify(findings));
    assert.match(findings[0].message, pattern);
    if (code === 'delivered') assert.equal(findings.length, 1);
    if (!/^client-|resumed|unsubscribe|shared|evicted/.test(`${code} ${name}`))
      assert.equal((await rig.ask(topic))[0].code, code);
  });
}

test(
  'why reports a near miss although another client got the message, until the filter is fixed',
  MOSQUITTO,
  async (t) => {
    const { join, send, ask } = await setUp(t);
    const dashboard = await join('dashboard', '#');
    const panel = await join('panel', 'home/Door');
    await send('home/door');
    await dashboard.messages.first();
    const codes = async (client) => (await ask('home/door', client)).map(({ code }) => code);
    assert.deepEqual(await codes(), ['filter-near-miss', 'delivered']);
    await panel.endAsync();
    await join('panel', 'home/door');
    assert.deepEqual(await codes('panel'), ['subscribed-late']);
  },
);

test('why reports a message that the proxy itself delivered', MOSQUITTO, async (t) => {
  const { join, ask } = await setUp(t, {
    handlers: [{ subscribe: (client) => void client.deliver({ topic: 'hello' }) }],
  });
  await (await join('panel', 'hello')).messages.first();
  assert.match((await ask('hello', 'panel'))[0].message, /^The proxy itself.* delivered "hello"/);
});

test('the topics of similar devices are not near misses of each other', () => {
  const pairs = [
    'dev/1/cmd dev/2/cmd',
    'pump-a/# pump-b/x',
    'n/3fa9c/+ n/3fb9c/x',
    'lamp/on lamp/off',
    'a/set a/state',
    'room12/t room21/t',
    'a/+ b/c/d',
  ];
  for (const pair of pairs) assert.equal(nearMiss(...pair.split(' ')), undefined, pair);
});

test('a near miss is diagnosed automatically, and correct filters are not', MOSQUITTO, async (t) => {
  const { join, send, get, recorder } = await setUp(t);
  const panel = await join('panel', ['home/+/temp', 'cmd/panel']);
  await join('beside', 'home/Hall/temp');
  await join('idle', ['home/ball/temp', 'home/+']);
  await join('typo', 'garden/Tap');
  for (const topic of ['home/hall/temp', 'cmd/lamp', 'garden/tap']) await send(topic);
  await panel.messages.first();
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() + 2000 });
  for (let round = 0; round < 10; round++) recorder.checkForAbsences();
  const { diagnoses } = await get('diagnoses');
  assert.deepEqual(
    diagnoses.map(({ code, clientId, topic, count }) => [code, clientId, topic, count]),
    [
      ['filter-near-miss', 'typo', 'garden/tap', 1],
      ['filter-near-miss', 'beside', 'home/hall/temp', 1],
    ],
  );
});

test(
  "a message's journey lists allowed and denied deliveries, and says when it is uncertain",
  MOSQUITTO,
  async (t) => {
    const onlyOne = { name: 'picky', authDeliver: ({ id }) => id !== 'guest' || { deny: 'not for guests' } };
    const { join, send, get, saw } = await setUp(t, { handlers: [onlyOne] });
    const [panel] = [await join('panel', 'new', V5), await join('guest', '#')];
    await send('old', 'one');
    await Promise.all([saw('guest', 'publish', 'downlink'), panel.messages.first()]);
    const { packets } = await get('packets?type=publish');
    const journeys = await Promise.all(packets.map(async ({ id }) => (await get(`packets/${id}`)).journey));
    assert.equal(journeys.length, 3);
    for (const { publish, deliveries, uncertain } of journeys) {
      assert.deepEqual([publish.clientId, uncertain], ['door', undefined]);
      assert.deepEqual(
        deliveries
          .map(({ clientId, outcome, reason, delayMs }) => [clientId, outcome, reason, delayMs >= 0])
          .sort(),
        [
          ['guest', 'denied', 'not for guests', true],
          ['panel', 'forwarded', undefined, true],
        ],
      );
    }
    await send('old', 'one');
    assert.equal((await get(`packets/${packets[0].id}`)).journey.uncertain, true);
  },
);

test(
  'an unreachable broker is reported before any client connects, also by the command, until it is back',
  MOSQUITTO,
  async (t) => {
    const port = await freePort();
    const { started } = await startProxy(t, { TARGET: `mqtt://127.0.0.1:${port}`, INSPECTOR_PORT: 0 });
    const { stdout, code } = await runCommand([
      'why',
      'home/door',
      '--client',
      'a\x1b[2J',
      '--url',
      started.inspector,
    ]);
    assert.match(
      stdout,
      /^broker-unreachable: The broker mqtt:.*ECONNREFUSED.*\nnot-published: .*\nclient-unknown: No client "a\\u001b/,
    );
    assert.equal(code, 0);
    assert.match((await runCommand(['why', 'a/#', '--url', started.inspector])).stderr, /with no wildcard/);
    await startMosquitto(t, '', port);
    await poll(
      async () => (await (await fetch(`${started.inspector}api/overview`)).json()).unreachable.length === 0,
    );
  },
);
