import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import fc from 'fast-check';
import { generate } from 'mqtt-packet';
import { Player } from '../../lib/capture/read/player.ts';
import { aclText } from '../../lib/suggest/acl-text.ts';
import { Usage } from '../../lib/suggest/usage.ts';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { hex } from '../support/bytes.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';
import { withScope } from '../support/scope.js';
import { pcap, publish, RULES, startRecording, Tcp } from './support.js';

/** Each device is `{ id, user, will, writes, reads, gets }`. */
function captureOf(devices) {
  const frames = devices.flatMap(({ id, user, will, writes = [], reads = [], gets = [] }, index) => {
    const tcp = new Tcp({ from: 2000 + index });
    return [
      ...tcp.connect({ clientId: id, username: user, will: will && { topic: will, payload: 'x' } }),
      ...reads.map((topic) =>
        tcp.up(generate({ cmd: 'subscribe', messageId: 1, subscriptions: [{ topic, qos: 0 }] })),
      ),
      ...writes.map((topic) => tcp.up(publish(topic))),
      ...gets.map((topic) => tcp.down(publish(topic))),
    ];
  });
  return pcap(frames);
}

async function suggested(devicesOrFile) {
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
  return aclText(usage, {});
}

const rulesOf = (text) => text.split('\n').filter((line) => line && !line.startsWith('#'));

test('a thousand like devices take a few lines, with evidence and doubts', async () => {
  const fleet = Array.from({ length: 1000 }, (_, index) => {
    const id = `d${index}`;
    return {
      id,
      user: 'fleet',
      will: `dev/${id}/state`,
      writes: [`dev/${id}/temp`, `rpc/${id}/${randomUUID()}`, `rpc/${id}/${randomUUID()}`],
      reads: [`cmd/${id}/#`, 'all'],
      gets: [`cmd/${id}/x`],
    };
  });
  const text = await suggested([
    ...fleet,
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

test('numbers that several gateways share out stay apart', async () => {
  const gateway = (user, from) => ({
    id: user,
    user,
    writes: Array.from({ length: 9 }, (_, index) => `sensor/${from + index}`),
  });
  assert.deepEqual(rulesOf(await suggested([gateway('a', 0)])), ['user a', 'topic write sensor/+']);
  assert.doesNotMatch(await suggested([gateway('a', 0), gateway('b', 9)]), /sensor\/\+/);
});

test('one device whose id is in its topic earns no pattern', async () => {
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

/** Whether a message gets from one client to another, told by whether it comes before one that always does. */
async function passes(from, to, topic) {
  const mark = randomUUID();
  await from.publishAsync(topic, mark, { qos: 1 }).catch(() => {});
  await from.publishAsync('mark', mark, { qos: 1 });
  await to.messages.first((message) => message.topic === 'mark' && message.payload === mark);
  return to.messages.some((message) => message.topic === topic && message.payload === mark);
}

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
          await startProxy(scope, { TARGET: open.url, ACL_FILE, LOG_LEVEL: 'info' }),
        ]) {
          const clients = await Promise.all(
            [hub, ...devices].map(async ({ id, user, will, reads }) => {
              const client = await connectClient(scope, url, {
                clientId: id,
                username: user,
                protocolVersion: 5,
                will: will && { topic: will, payload: 'x' },
              });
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
