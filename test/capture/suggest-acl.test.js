import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { describe, test } from 'node:test';
import fc from 'fast-check';
import { generate } from 'mqtt-packet';
import { topicMatches } from '../../dist/lib/api.js';
import { Player } from '../../dist/lib/capture/read/player.js';
import { aclFile } from '../../dist/lib/handlers/acl/acl-file.js';
import { aclText } from '../../dist/lib/tools/suggest-acl/acl-text.js';
import { Usage } from '../../dist/lib/tools/suggest-acl/usage.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { hex } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { needs } from '../support/programs.js';
import { withScope } from '../support/scope.js';
import { captureOf, fleet, home, LOGINS } from './homes.js';
import { pcap, publish, RULES, startRecording, Tcp } from './support.js';

async function suggested(devicesOrFile, isWide) {
  const bytes = Array.isArray(devicesOrFile) ? captureOf(devicesOrFile) : devicesOrFile;
  const usage = new Usage();
  await new Player().play(
    [
      {
        name: 'f',
        open: async function* () {
          yield bytes;
        },
      },
    ],
    usage,
  );
  return aclText(usage, {}, isWide);
}

const uuidOf = (seed) =>
  createHash('sha1')
    .update(seed)
    .digest('hex')
    .replace(/(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5');

const rulesOf = (text) => text.split('\n').filter((line) => line && !line.startsWith('#'));

test('a thousand similar devices take a few lines, with evidence and warnings', async () => {
  const devices = Array.from({ length: 1000 }, (_, index) => {
    const id = `d${index}`;
    return {
      id,
      user: 'fleet',
      will: `dev/${id}/state`,
      writes: [`dev/${id}/temp`, `rpc/${id}/${uuidOf(`${id}a`)}`, `rpc/${id}/${uuidOf(`${id}b`)}`],
      reads: [`cmd/${id}/#`, 'all'],
      gets: [`cmd/${id}/x`],
    };
  });
  const text = await suggested([
    ...devices,
    { id: 'dash', user: 'ops', reads: ['#', '$share/g/dev/+/temp'], writes: ['floor/1', 'floor/2'] },
  ]);
  assert.deepEqual(rulesOf(text), [
    'pattern read cmd/%c/#',
    'pattern write dev/%c/state',
    'pattern write dev/%c/temp',
    'pattern write rpc/%c/+',
    'user fleet',
    'topic read all',
    'user ops',
    'topic read #',
    'topic write floor/1',
    'topic write floor/2',
  ]);
  assert.match(
    text,
    /# 1000 subscriptions, 1000 deliveries; 1000 clients, such as "d0".*\n# CHECK: a client chooses its own id/,
  );
  assert.match(text, /# CHECK: this reads what every client publishes.\ntopic read #/);
});

test('numbered topics that belong to different gateways are not merged', async () => {
  const gateway = (user, from) => ({
    id: user,
    user,
    writes: Array.from({ length: 9 }, (_, index) => `sensor/${from + index}`),
  });
  assert.deepEqual(rulesOf(await suggested([gateway('a', 0)])), ['user a', 'topic write sensor/+']);
  assert.doesNotMatch(await suggested([gateway('a', 0), gateway('b', 9)]), /sensor\/\+/);
});

test('one device whose id is in its topic gets no pattern', async () => {
  const devices = [
    { id: 'door', writes: ['home/door'] },
    { id: 'lamp', writes: ['light'] },
  ];
  assert.deepEqual(rulesOf(await suggested(devices)), ['topic write home/door', 'topic write light']);
});

test("devices' text adds no line and no wildcard", async () => {
  const text = await suggested([
    {
      id: 'a\ntopic #',
      user: 'ann',
      writes: ['ok', 'x\ntopic readwrite admin', 'a/#', 'b/+', 'space ', '%c/x'],
    },
    { id: 'b', user: 'bob\nuser admin', writes: ['b'] },
    { id: 'c', user: 'admin ', writes: ['c/1'] },
    { id: 'e', writes: ['%u/e'] },
  ]);
  assert.deepEqual(rulesOf(text), ['topic write %u/e', 'user ann', 'topic write %c/x', 'topic write ok']);
  assert.equal(text.match(/CHECK: no line can let/g).length, 4);
});

test('an empty user name counts as no user name', async () => {
  assert.deepEqual(rulesOf(await suggested([{ id: 'a', user: '', writes: ['t'] }])), ['topic write t']);
});

function aclOf(t, text) {
  const watching = new AbortController();
  const acl = aclFile({ path: tempFile(t, 'acl', text), signal: watching.signal });
  watching.abort();
  return acl;
}

/** Asks the proxy's own ACL handler. */
function aclCheckerFor(t, text) {
  const acl = aclOf(t, text);
  const loggedIn = new Map();
  const allows = (gate, { id, user }, topic) => {
    let client = loggedIn.get(`${id} ${user}`);
    if (!client) {
      loggedIn.set(`${id} ${user}`, (client = { id, username: user, state: {}, transport: 'tcp' }));
      acl.authConnect(client);
    }
    return !acl[gate](client, { topic, qos: 0, retain: false })?.deny;
  };
  return {
    denied: (clients) =>
      clients.flatMap((client) =>
        [
          ...client.writes.filter((topic) => !allows('authPublish', client, topic)),
          ...client.reads.filter((topic) => !allows('authSubscribe', client, topic)),
          ...client.gets.filter((topic) => !allows('authDeliver', client, topic)),
        ].map((topic) => `${client.id} ${topic}`),
      ),
    trespasses(clients) {
      const devices = clients.filter(({ own }) => own);
      const may = (client, topic) =>
        allows('authPublish', client, topic) ||
        (allows('authDeliver', client, topic) && !client.reads.some((filter) => topicMatches(filter, topic)));
      // To reach a device that has its own user, each device also tries every word of that device's topics as its
      // client id.
      const idsAgainst = (other) =>
        devices.some((one) => one !== other && one.user === other.user)
          ? []
          : [other.id, ...new Set(other.own.flatMap((topic) => topic.split('/')))];
      // Only a %c could keep these apart within one user, and it would open the bridge's or the hub's to a chosen id.
      const isConceded = (topic) => /^homeassistant\/|^[^/]+\/status$/.test(topic);
      return devices.flatMap((other) => {
        const ids = idsAgainst(other);
        return devices
          .filter((client) => client !== other)
          .flatMap((client) =>
            other.own
              .filter((topic) => client.user !== other.user || !isConceded(topic))
              .filter((topic) => [client.id, ...ids].some((id) => may({ ...client, id }, topic)))
              .map((topic) => `${client.id} ${topic}`),
          );
      });
    },
  };
}

const countOf = (text) => rulesOf(text).filter((line) => !line.startsWith('user ')).length;

for (const [name, login] of Object.entries(LOGINS)) {
  test(`--wide: a home of 13, where a device has ${name}, takes few rules that fit the next day`, async (t) => {
    const [today, tomorrow] = [home(1, { login }), home(2, { login })];
    const [exact, wide] = [await suggested(today), await suggested(today, true)];
    assert.equal(today.length, 13);
    // To be safe against a chosen client id, a plug whose user name differs from its name needs three lines. Together
    // with the Shellies' lines, those are 24 of the 38.
    const hasOwnLines = name.includes('a user of its own');
    assert.ok(countOf(wide) <= (hasOwnLines ? 38 : 30), wide);
    assert.equal(wide.includes('need their own lines'), hasOwnLines);
    assert.match(
      wide,
      /^topic write cmnd\/\+\/POWER$[^]*^user zigbee2mqtt$[^]*^topic readwrite zigbee2mqtt\/#$/m,
    );
    const checker = aclCheckerFor(t, wide);
    assert.deepEqual(
      [checker.denied(today), checker.denied(tomorrow), checker.trespasses(tomorrow)],
      [[], [], []],
    );
    assert.notDeepEqual(aclCheckerFor(t, exact).denied(tomorrow), []);
    assert.match(exact, /--wide/);
    for (const text of [exact, wide]) {
      const warnings = text.match(/CHECK: .{30}/g) ?? [];
      assert.deepEqual(warnings, [...new Set(warnings)]);
    }
  });
}

test("--wide: devices that share a user get no pattern that opens the others' topics", async (t) => {
  const login = (name) => ({ id: name, user: ['hall', 'desk'].includes(name) ? 'plugs' : name });
  const text = await suggested(home(1, { login }), true);
  assert.doesNotMatch(text, /^pattern .*%c/m);
  assert.deepEqual(aclCheckerFor(t, text).denied(home(2, { login })), []);
});

test("--wide gives no device another's topics, however little that one does", async (t) => {
  const plugs = ['p0', 'p1', 'p2', 'p3', 'p4'].map((id) => ({
    id,
    user: id,
    writes: [`dev/${id}/state`, `dev/${id}/power`],
    reads: [`dev/${id}/set`],
  }));
  const lock = { id: 'x', user: 'lock-user' };
  const switchOf = (uses) => ({ id: 's', user: 'switch', writes: ['dev/switch/state', ...uses] });
  const sensor = { id: 'a', user: 'a', writes: ['home/hall/temp', 'home/hall/damp', 'home/hall/lux'] };
  for (const [site, intruder, topic] of [
    [
      [...plugs.map((plug) => ({ ...plug, user: 'plugs' })), { ...lock, writes: ['dev/lock/state'] }],
      { id: 'lock', user: 'plugs' },
      'dev/lock/state',
    ],
    [[...plugs, switchOf(['dev/p0/set', 'dev/p1/set'])], switchOf([]), 'dev/p4/set'],
    [
      [...plugs.map((plug) => ({ ...plug, user: 'plugs' })), { ...lock, reads: ['dev/lock/set'] }],
      { id: 'lock', user: 'plugs' },
      'dev/lock/set',
    ],
    [[sensor, { ...lock, reads: ['home/hall/lock/set'] }], sensor, 'home/hall/lock/set'],
  ]) {
    const text = await suggested(site, true);
    const attempt = { ...intruder, writes: [topic], reads: [], gets: [] };
    assert.equal(aclCheckerFor(t, text).denied([attempt]).length, 1, text);
  }
});

test('--wide: in other homes and in fleets too, the next day fits and devices stay apart', async (t) => {
  const [login, count] = [
    fc.constantFrom(...Object.values(LOGINS)),
    (...counts) => fc.constantFrom(...counts),
  ];
  const homes = fc
    .record({
      login,
      tasmotas: count(2, 3, 9),
      shellies: count(0, 2, 5),
      esphomes: count(0, 2, 4),
      plus: count(0, 2, 3),
      namedHubs: fc.boolean(),
    })
    .map((plan) => ['home', plan]);
  const trees = fc.constantFrom(
    ['NAME/up', 'NAME/down'],
    ['dt/NAME', 'cmd/NAME'],
    ['things/NAME', 'things/NAME/set'],
    ['acme/SITE/NAME/up', 'acme/SITE/NAME/down'],
  );
  const fleets = fc
    .tuple(login, count(12, 30), trees)
    .map(([login, size, [up, down]]) => ['fleet', { login, size, up, down }]);
  const property = fc.asyncProperty(fc.oneof(homes, fleets), async ([kind, plan]) => {
    const site = { home, fleet }[kind];
    const text = await suggested(site(1, plan), true);
    const [checker, tomorrow] = [aclCheckerFor(t, text), site(2, plan)];
    const faults = [checker.denied(site(1, plan)), checker.denied(tomorrow), checker.trespasses(tomorrow)];
    assert.ok(faults.flat().length === 0, `${JSON.stringify(faults)}\n${rulesOf(text).join('\n')}`);
  });
  const byId = LOGINS['its name as its id, and a user for each kind'];
  const examples = [
    [['fleet', { login: byId, size: 12, up: 'dt/NAME', down: 'cmd/NAME' }]],
    [['home', { login: byId, tasmotas: 2, shellies: 0, esphomes: 2, plus: 2 }]],
  ];
  await fc.assert(property, {
    seed: 1,
    examples,
    numRuns: examples.length + Number(process.env.DRAWS ?? 16),
  });
});

test('--wide allows whatever was recorded, however odd', async (t) => {
  const names = ['a', 'b', 'c', 'd1'];
  const levels = (...more) =>
    fc.array(fc.constantFrom(...names, 'x', '1', '', '$SYS', '%u', ...more), { minLength: 1, maxLength: 4 });
  const topics = levels().map((all) => all.join('/') || 'x');
  const filters = fc
    .tuple(levels('+'), fc.constantFrom('', '/#'))
    .map(([all, end]) => all.join('/') + end || '#');
  const clients = fc.record({
    id: fc.constantFrom(...names),
    user: fc.constantFrom(...names, undefined),
    writes: fc.array(topics, { maxLength: 12 }),
    reads: fc.array(filters, { maxLength: 6 }),
    gets: fc.array(topics, { maxLength: 2 }),
  });
  const property = fc.asyncProperty(fc.array(clients, { minLength: 1, maxLength: 7 }), async (all) => {
    const text = await suggested(all, true);
    assert.deepEqual(aclCheckerFor(t, text).denied(all), [], text);
  });
  await fc.assert(property, { seed: 1, numRuns: Number(process.env.DRAWS ?? 60) });
});

test('--wide keeps gateways that share out numbers apart, and a client id from choosing a whole tree', async () => {
  const gateway = (user, from) => ({
    id: user,
    user,
    writes: [0, 1, 2, 3].map((at) => `sensor/${from + at}/t`),
  });
  assert.doesNotMatch(await suggested([gateway('a', 0), gateway('b', 4)], true), /sensor\/[+#]/);
  const nodes = ['n1', 'n2', 'n3'].map((id) => ({ id, user: 'esp', writes: [`${id}/sensor/a`] }));
  assert.deepEqual(rulesOf(await suggested(nodes, true)), ['pattern write %c/sensor/#']);
});

const SHAPES = ['d/ID/t', 'ID/state', 'site/dev-ID', 'a b/é/ID', 'ID'];
const fleets = fc.record({
  ids: fc.uniqueArray(fc.constantFrom('n1', 'n2', 'n 3', 'é4', 'n5.x', '%6'), { minLength: 2, maxLength: 4 }),
  userOf: fc.constantFrom(
    (id) => id,
    (id) => `user-${id}`,
    () => 'shared',
    () => undefined,
  ),
  writes: fc.subarray(SHAPES, { minLength: 1 }),
  reads: fc.subarray(['cmd/ID', 'cmd/ID/#', 'cfg/+/ID']),
});

let marks = 0;

/**
 * Whether a message gets from one client to another. It was blocked if a later, always allowed message arrives first.
 */
async function passes(from, to, topic) {
  const mark = String(++marks);
  await from.publishAsync(topic, mark, { qos: 1 }).catch(() => {});
  await from.publishAsync('mark', mark, { qos: 1 });
  await to.messages.first((message) => message.topic === 'mark' && message.payload === mark);
  return to.messages.some((message) => message.topic === topic && message.payload === mark);
}

// These mostly wait for other processes.
describe('with commands and brokers', { concurrency: true }, () => {
  test('what was denied or refused gets no line', async (t) => {
    const tcp = new Tcp();
    const refused = [
      ...tcp.handshake(),
      tcp.up(
        generate({ cmd: 'connect', clientId: 'x', username: 'eve', will: { topic: 'w', payload: 'x' } }),
        publish('early'),
      ),
      tcp.down(hex('20 02 00 05')),
    ];
    assert.deepEqual(rulesOf(await suggested(pcap(refused))), []);
    const proxy = await startRecording(t, { TARGET: (await startAedes(t)).url, HANDLERS: RULES });
    const client = await connectClient(t, proxy.url, { username: 'ann' });
    for (const topic of ['admin/a', 'old']) await client.publishAsync(topic, 'x', { qos: 1 });
    const { stdout } = await runCommand(['suggest-acl', await proxy.finish()]);
    assert.deepEqual(rulesOf(stdout), ['user ann', 'topic write old']);
  });

  test('check --file lists what would be denied as lines to paste, except for the packets of a refused login', async (t) => {
    const [login, tcp] = [LOGINS['its name as its user'], new Tcp()];
    const connect = { cmd: 'connect', clientId: 'x', username: 'eve', will: { topic: 'w', payload: 'x' } };
    const refused = [
      ...tcp.handshake(),
      tcp.up(generate(connect), publish('early')),
      tcp.down(hex('20 02 00 05')),
    ];
    const files = [captureOf([...home(2, { login }), { id: 'anon', writes: ['guest'] }]), pcap(refused)];
    const args = ['check', ...files.flatMap((bytes) => ['--file', tempFile(t, 'day.pcap', bytes)])];
    const acl = await suggested(home(1, { login }));
    const { code, stdout } = await runCommand(args, { ACL_FILE: tempFile(t, 'acl', acl) });
    assert.equal(code, 1);
    assert.match(stdout, /^user homeassistant\n# 1 publish; "5Kq2zP"\ntopic write cmnd\/attic\/POWER$/m);
    assert.doesNotMatch(stdout, /user eve|early/);
    const lines = stdout.slice(stdout.indexOf('\n#'));
    const users = lines.indexOf('\nuser ');
    const ACL_FILE = tempFile(t, 'acl', `${lines.slice(0, users)}\n${acl}${lines.slice(users)}`);
    assert.match((await runCommand(args, { ACL_FILE })).stdout, / 0 would be denied and 0 changed.\n$/);
  });

  test(
    "under the file, the proxy and Mosquitto allow all that was recorded, and no device another's topics",
    needs('mosquitto'),
    async (t) => {
      const open = await startMosquitto(t);
      const property = fc.asyncProperty(fleets, ({ ids, userOf, writes, reads }) =>
        withScope(async (scope) => {
          const fill = (shapes, id) => shapes.map((shape) => shape.replace('ID', () => id));
          const devices = ids.map((id) => ({
            id,
            user: userOf(id),
            will: `will/${id}`,
            writes: [...fill(writes, id), 'mark'],
            reads: [...fill(reads, id), 'mark'],
          }));
          const commands = ({ reads }) => reads.slice(0, -1).map((filter) => filter.replace(/[+#]/, 'any'));
          const hub = {
            id: 'hub',
            user: 'hub-user',
            reads: ['#'],
            writes: [...devices.flatMap(commands), 'mark'],
          };
          const text = await suggested([...devices, hub]);
          const ACL_FILE = tempFile(scope, 'acl', text);
          for (const { url } of [
            await startMosquitto(scope, `acl_file ${ACL_FILE}`),
            await startLibrary(scope, open.url, { handlers: [aclOf(scope, text)] }),
          ]) {
            const clients = await Promise.all(
              [hub, ...devices].map(async ({ id, user, will, reads }) => {
                const client = await connectClient(scope, url, {
                  clientId: id,
                  username: user,
                  protocolVersion: 5,
                  will: will && { topic: will, payload: 'x' },
                });
                client.stream.setNoDelay(true);
                await client.subscribeAsync(reads);
                return client;
              }),
            );
            for (const [index, device] of devices.entries()) {
              const [own, other] = [clients[index + 1], devices[(index + 1) % devices.length]];
              for (const topic of [...device.writes, device.will])
                assert.ok(await passes(own, clients[0], topic), `${topic}\n${text}`);
              for (const topic of commands(device))
                assert.ok(await passes(clients[0], own, topic), `${topic}\n${text}`);
              for (const topic of other.writes.slice(0, -1))
                assert.ok(!(await passes(own, clients[0], topic)), `${topic}\n${text}`);
              for (const topic of commands(other))
                assert.ok(!(await passes(clients[0], own, topic)), `${topic}\n${text}`);
            }
          }
        }),
      );
      await fc.assert(property, { seed: 3, numRuns: 10, endOnFailure: true });
    },
  );
});
