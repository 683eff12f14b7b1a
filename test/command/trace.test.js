import assert from 'node:assert/strict';
import { mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { packetLog } from '../../dist/lib/index.js';
import { hex, packet, string } from '../support/bytes.js';
import { start } from '../support/child.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { startHere } from '../support/service.js';

const INFO = 'MPROXY_LOG_LEVEL=info\n';
const publish = (topic, payload = '', properties = '00') =>
  packet(0x30, string(topic), properties, Buffer.from(payload));
const connectAs = (id) => packet(0x10, "00 04 'MQTT' 05 02 00 3c 00", string(id));

/** Connects an MQTT 5 device. `send` resolves once the broker has its packets. */
async function device(t, { proxy, broker }, id) {
  const number = broker.sockets.length;
  const socket = rawClient(t, proxy.port, connectAs(id));
  await socket.packets.first();
  const { packets } = broker.sockets[number];
  const send = (...sent) => {
    const total = packets.length + sent.length;
    socket.write(Buffer.concat(sent));
    return packets.atLeast(total);
  };
  return { socket, send, atBroker: packets };
}

async function setUp(t, args, settings = {}, nodeArgs = []) {
  const broker = await startSilentBroker(t);
  const env = environment({ TARGET: broker.url, ...settings });
  const proxy = await serving(start(t, process.execPath, [...nodeArgs, COMMAND, ...args], { env }));
  let reloads = 0;
  return {
    broker,
    proxy,
    /** Resolves to the line that says whether the reload worked. Every earlier line has then been logged. */
    async edit(path, text) {
      if (text === undefined) rmSync(path);
      else writeFileSync(path, text);
      proxy.process.kill('SIGHUP');
      return proxy.logged({ msg: /^reload/ }, ++reloads);
    },
    traced: () => tracedIn(proxy),
  };
}

function tracedIn(proxy) {
  const lines = proxy.lines().filter(({ msg }) => msg === 'packet');
  return lines.map(({ clientId, type, topic, payload, defect }) =>
    [clientId, topic ?? type, payload, defect?.message].filter(Boolean).join(' '),
  );
}

// If Node has an --env-file of its own, it also loads ours into the environment.
for (const nodeArgs of [[], ['--env-file=/dev/null']]) {
  test(`an edit traces one client on its live connection and after a reconnect ${nodeArgs}`, async (t) => {
    const path = tempFile(t, '.env', `${INFO}MPROXY_LOG_CLIENTS=nobody`);
    const rig = await setUp(t, ['--env-file', path], {}, nodeArgs);
    const d1 = await device(t, rig, 'd1');
    const d2 = await device(t, rig, 'd2');
    await d1.send(publish('before'));

    await rig.edit(path, `${INFO}MPROXY_LOG_CLIENTS=d1\nMPROXY_LOG_PAYLOAD_BYTES=2`);
    assert.deepEqual((await rig.proxy.logged({ msg: 'log settings changed' })).clients, ['d1']);
    await d2.send(publish('other'));
    await d1.send(publish('live', 'abcdef'));
    const again = await device(t, rig, 'd1');
    await again.send(publish('again'));

    await rig.edit(path, `${INFO}MPROXY_LOG_TOPICS=home/#`);
    await d2.send(publish('home/door', 'open'), publish('work'));
    await rig.edit(path, INFO);
    await d1.send(publish('home/after'));
    await rig.edit(path, INFO);
    assert.deepEqual(rig.traced(), [
      'd1 live ab',
      'd1 connect',
      'd1 connack',
      'd1 again',
      'd2 home/door open',
    ]);
    assert.ok(!rig.proxy.lines().some(({ msg }) => msg === 'closed' || /restart|overridden/.test(msg)));
  });
}

test('a trace can begin after an alias was defined, or a message was sent but not acknowledged', async (t) => {
  const path = tempFile(t, '.env', INFO);
  const rig = await setUp(t, ['--env-file', path]);
  const d1 = await device(t, rig, 'd1');
  await d1.send(publish('long/topic', '', '03 23 00 01'), packet(0x32, string('q'), '00 07 00'));
  await rig.edit(path, `${INFO}MPROXY_LOG_CLIENTS=d1`);
  const aliased = publish('', 'x', '03 23 00 01');
  await d1.send(aliased);
  rig.broker.sockets[0].write(hex('40 02 00 07'));
  await rig.proxy.logged({ type: 'puback' });
  assert.deepEqual(rig.traced(), ['d1 long/topic x', 'd1 puback']);
  assert.deepEqual(d1.atBroker.at(-1).bytes, aliased);
});

test('a trace can begin in the middle of a streamed message', async (t) => {
  const path = tempFile(t, '.env', INFO);
  const rig = await setUp(t, ['--env-file', path]);
  const d1 = await device(t, rig, 'd1');
  const large = publish('large', 'x'.repeat(200_000));
  const hasBegun = new Promise((resolve) => rig.broker.sockets[0].once('data', resolve));
  d1.socket.write(large.subarray(0, 100_000));
  await hasBegun;
  await rig.edit(path, `${INFO}MPROXY_LOG_CLIENTS=d1\nMPROXY_LOG_PAYLOAD_BYTES=1MiB`);
  await d1.send(large.subarray(100_000));
  await d1.send(large);
  const second = await rig.proxy.logged({ type: 'publish' }, 2);
  const first = await rig.proxy.logged({ type: 'publish' });
  assert.deepEqual([first.size, first.defect, second.payload.length], [large.length, undefined, 200_000]);
  assert.ok(d1.atBroker.slice(-2).every(({ bytes }) => bytes.equals(large)));
});

test("a ConfigMap's symlink swap changes the level with no signal", async (t) => {
  const folder = tempFolder(t);
  const mount = (version, text) => {
    mkdirSync(join(folder, version));
    writeFileSync(join(folder, version, 'log.env'), text);
    symlinkSync(version, join(folder, '..data_tmp'));
    renameSync(join(folder, '..data_tmp'), join(folder, '..data'));
  };
  mount('..1', INFO);
  symlinkSync('..data/log.env', join(folder, 'log.env'));
  const rig = await setUp(t, ['--env-file', join(folder, 'log.env')]);
  mount('..2', 'MPROXY_LOG_LEVEL=warn\nMPROXY_LOG_CLIENTS=d1');
  rmSync(join(folder, '..1'), { recursive: true });
  await rig.proxy.logged({ msg: 'log settings changed', logLevel: 'warn' });
  await (await device(t, rig, 'd1')).send(publish('t'));
  await rig.proxy.logged({ topic: 't' });
  assert.ok(!rig.proxy.lines().some(({ msg }) => msg === 'connected'));
});

test('an optional file may appear and disappear', async (t) => {
  const path = join(tempFolder(t), 'trace.env');
  const rig = await setUp(t, ['--env-file-if-exists', path], { LOG_LEVEL: 'info' });
  const d1 = await device(t, rig, 'd1');
  await rig.edit(path, 'MPROXY_LOG_CLIENTS=d*');
  await d1.send(publish('on'));
  await rig.edit(path, undefined);
  await d1.send(publish('off'));
  await rig.edit(path, '');
  assert.deepEqual(rig.traced(), ['d1 on']);
});

test('a broken edit keeps the last good settings, and shows no secret', async (t) => {
  const path = tempFile(t, '.env', `${INFO}MPROXY_LOG_CLIENTS=d1`);
  const rig = await setUp(t, ['--env-file', path]);
  for (const [text, cause] of [
    ['MPROXY_LOG_LEVEL=loud', /MPROXY_LOG_LEVEL="loud"/],
    ['MPROXY_LOG_TOPICS=a/#/b', /MPROXY_LOG_TOPICS/],
    ['MPROXY_MAX_CONNECTIONS=many', /MPROXY_MAX_CONNECTIONS/],
    ['\nMPROXY_JWT_SECRET="SECRET-1', /\.env:2:/],
    [undefined, /cannot read/],
  ]) {
    const { level, msg } = await rig.edit(path, text);
    assert.equal(level, 'error');
    assert.match(msg, cause);
  }
  await device(t, rig, 'd2');
  await device(t, rig, 'd1');
  await rig.proxy.logged({ msg: 'connected', clientId: 'd1' });
  assert.deepEqual(rig.traced(), ['d1 connect', 'd1 connack']);
  assert.doesNotMatch(rig.proxy.stdout, /SECRET-1/);
});

test('an edit that has no effect is logged by name, with the cause', async (t) => {
  const path = tempFile(t, '.env', 'MPROXY_MAX_CONNECTIONS=5');
  const rig = await setUp(t, ['--env-file', path, '--log-clients', 'd1'], { LOG_LEVEL: 'info' });
  await rig.edit(
    path,
    'MPROXY_LOG_LEVEL=debug\nMPROXY_LOG_CLIENTS=d2\nMPROXY_INSPECTOR_TOKEN=SECRET-1-SECRET-1\nMPROXY_LOG_TOPIC=a',
  );
  assert.deepEqual((await rig.proxy.logged({ msg: /need a restart/ })).settings, [
    'MPROXY_MAX_CONNECTIONS',
    'MPROXY_INSPECTOR_TOKEN',
  ]);
  assert.deepEqual((await rig.proxy.logged({ msg: /overridden/ })).settings, [
    'MPROXY_LOG_LEVEL',
    'MPROXY_LOG_CLIENTS',
  ]);
  await rig.proxy.logged({ msg: /the nearest is MPROXY_LOG_TOPICS/ });
  await device(t, rig, 'd2');
  await rig.proxy.logged({ msg: 'connected' });
  assert.doesNotMatch(rig.proxy.stdout, /SECRET-1|log settings changed|"packet"/);
});

test('naming a client traces it at the info level, and the log says so', async (t) => {
  const broker = await startSilentBroker(t);
  const proxy = await startHere(t, { TARGET: broker.url, LOG_LEVEL: 'info', LOG_CLIENTS: 'd1' });
  const { level, clients, note } = await proxy.logged({ msg: 'tracing' });
  assert.deepEqual([level, clients], ['warn', ['d1']]);
  assert.match(note, /payloads are logged .* because of MPROXY_LOG_CLIENTS/);
  await device(t, { proxy, broker }, 'd2');
  await (await device(t, { proxy, broker }, 'd1')).send(publish('t'));
  await proxy.logged({ topic: 't' });
  assert.deepEqual(tracedIn(proxy), ['d1 connect', 'd1 connack', 'd1 t']);
});

test('at the warn level, a filter traces only if it is in an env file', async (t) => {
  const path = tempFile(t, '.env', INFO);
  const rig = await setUp(t, ['--env-file', path], { LOG_TOPICS: '#' });
  const d1 = await device(t, rig, 'd1');
  await rig.edit(path, 'MPROXY_LOG_LEVEL=warn');
  await rig.proxy.logged({ msg: /no packets are logged for MPROXY_LOG_TOPICS/ });
  await d1.send(publish('left-over'));
  writeFileSync(path, 'MPROXY_LOG_LEVEL=warn\nMPROXY_LOG_CLIENTS=d1');
  rig.proxy.process.kill('SIGHUP');
  await rig.proxy.logged({ msg: 'log settings changed' }, 2);
  await d1.send(publish('asked'));
  await rig.proxy.logged({ topic: 'asked' });
  assert.deepEqual(rig.traced(), ['d1 asked']);
});

test("a file that loses its level does not turn on every client's packets", async (t) => {
  const path = tempFile(t, '.env', INFO);
  const rig = await setUp(t, ['--env-file', path]);
  await rig.edit(path, '');
  await (await device(t, rig, 'd1')).send(publish('t'));
  await rig.edit(path, INFO);
  assert.deepEqual(rig.traced(), []);
  await rig.proxy.logged({ level: 'warn', msg: /MPROXY_LOG_LEVEL is no longer set/ });
});

test('an edit that a later file overrides is logged', async (t) => {
  const first = tempFile(t, 'first.env', INFO);
  const second = tempFile(t, 'second.env', 'MPROXY_LOG_LEVEL=INFO\nMPROXY_LOG_CLIENTS=');
  const rig = await setUp(t, ['--env-file', first, '--env-file', second]);
  await rig.edit(first, `${INFO}MPROXY_LOG_CLIENTS=d1`);
  assert.deepEqual((await rig.proxy.logged({ msg: /overridden/ })).settings, ['MPROXY_LOG_CLIENTS']);
});

test('no event is made for the packets of a client that is not traced', async (t) => {
  const broker = await startSilentBroker(t);
  const log = packetLog({ logger: {}, clients: ['d1'] });
  const events = [];
  const packet = Object.assign(({ id }, { type }) => events.push(`${id} ${type}`), log.packet);
  const proxy = await startLibrary(t, broker.url, { handlers: [{ packet }] });
  for (const id of ['d1', 'd2']) await (await device(t, { proxy, broker }, id)).send(publish('t'));
  assert.deepEqual(events, ['d1 connect', 'd1 connack', 'd1 publish', 'd2 connect', 'd2 connack']);
});
