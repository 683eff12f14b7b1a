import assert from 'node:assert/strict';
import { copyFileSync, existsSync, mkdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { Spool } from '../../dist/lib/capture/write/spool.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { run } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';
import { fields, soundFile } from '../support/tshark.js';
import { Recording } from '../support/waiting.js';
import { opened, played, publish, RULES, startRecording, tailed } from './support.js';

/** Removes timestamps, which differ because the inspector and the capture each read the clock. */
function withoutTimes(value) {
  return JSON.parse(
    JSON.stringify(value, (name, inner) =>
      /^(time|since|rate|\w+Ms|\w+Seen)$/.test(name) ? undefined : inner,
    ),
  );
}

// These mostly wait for other processes.
describe('recording', { concurrency: 3 }, () => {
  test(
    'a capture reopens as the inspector saw it live, and Wireshark reads it',
    needs('mosquitto', 'tshark'),
    async (t) => {
      const handler = tempFile(
        t,
        'name.mjs',
        'export default { authConnect(client) { client.username &&= `verified-${client.username}`; } };',
      );
      const proxy = await startRecording(t, {
        TARGET: (await startMosquitto(t)).url,
        HANDLERS: `${RULES},${handler}`,
        TOPIC_PREFIX: 'site/',
        INSPECTOR_PORT: 0,
      });
      const panel = await connectClient(t, proxy.urls.ws, {
        protocolVersion: 5,
        clientId: '',
        username: 'ann',
        password: 'a secret',
      });
      await panel.subscribeAsync(['big', 'new', '$share/g/Door']);
      const device = await connectClient(t, proxy.url, {
        clientId: 'dev',
        protocolVersion: 5,
        autoAssignTopicAlias: true,
        will: { topic: 'gone', payload: 'x' },
      });
      const large = Buffer.alloc(200_000, 'large ');
      for (const [topic, payload] of [
        ['big', large],
        ['old', 'a'],
        ['old', 'b'],
        ['admin/a', 'x'],
        ['door', '{"cut": "sho'],
      ])
        await device.publishAsync(topic, payload, { qos: 1 }).catch(() => {});
      await panel.messages.atLeast(3);
      await panel.unsubscribeAsync('big');
      rawClient(t, proxy.port, "'GET / HTTP/1.1' 0d 0a");
      await proxy.logged({ code: 'not-mqtt' });
      for (const [index, client] of [device, panel].entries()) {
        await client.endAsync();
        await proxy.logged({ msg: 'closed' }, index + 1);
      }

      const get = async (path) => (await fetch(`${proxy.started.inspector}api/${path}`)).json();
      const paths = [
        'packets?with=connections',
        'clients',
        'topics',
        'diagnoses',
        ...(await get('packets')).packets.map(({ id }) => `packets/${id}`),
      ];
      const live = await Promise.all(paths.map(get));
      const saved = tempFile(
        t,
        'saved.pcapng',
        Buffer.from(await (await fetch(`${proxy.started.inspector}api/capture.pcapng`)).arrayBuffer()),
      );
      const again = await opened(t, [await proxy.finish()]);
      assert.deepEqual(withoutTimes(await Promise.all(paths.map(again.get))), withoutTimes(live));
      assert.equal(again.child.stderr, '');
      assert.equal(live[1].clients[0].username, 'verified-ann');
      assert.deepEqual(
        withoutTimes((await (await opened(t, [saved])).get('packets')).packets),
        withoutTimes(live[0].packets),
      );

      const [file] = proxy.files();
      assert.deepEqual([statSync(file).mode & 0o777, statSync(proxy.folder).mode & 0o777], [0o600, 0o700]);
      const bytes = readFileSync(file);
      assert.ok(!bytes.includes('secret'));
      assert.deepEqual(
        (await played(bytes)).packets.find(({ topic }) => topic === 'big').packet.payload,
        large,
      );
      assert.equal(
        (await fields(await soundFile(t, bytes), 'mqtt', 'mqtt.msgtype')).length,
        live[0].packets.length,
      );
    },
  );

  test('a capture that 76418b7 saved opens whole', async (t) => {
    const folder = fileURLToPath(new URL('../compat/', import.meta.url));
    const expected = JSON.parse(readFileSync(join(folder, 'capture-76418b7.json')));
    const packets = await tailed(join(folder, 'capture-76418b7.pcapng'));
    const gist = (packet) =>
      [
        ...['time', 'connection', 'clientId', 'direction', 'type'].map((name) => packet[name]),
        // It has only the client's side of other packets.
        packet.type === 'publish' ? packet.size : undefined,
        ...['outcome', 'reason', 'handler', 'topic', 'topicAfter', 'qos'].map((name) => packet[name]),
        packet.payload?.preview.slice(0, 20),
      ].map((field) => field ?? null);
    assert.deepEqual(packets.map(gist), expected);
    const { clients } = await (await opened(t, [join(folder, 'capture-76418b7.pcapng')])).get('clients');
    assert.deepEqual(
      clients.map(({ transport, username }) => [transport, username]),
      [
        ['ws', 'ann'],
        ['tcp', undefined],
      ],
    );
  });

  test('outcomes survive a copy by editcap, and a newer format is refused', needs('editcap'), async (t) => {
    const proxy = await startRecording(t, { TARGET: (await startAedes(t)).url, HANDLERS: RULES });
    await (await connectClient(t, proxy.url)).publishAsync('admin/a', 'x', { qos: 1 });
    await proxy.finish();
    const copy = join(tempFolder(t), 'copy.pcapng');
    await run('editcap', [proxy.files()[0], copy]);
    assert.deepEqual(
      (await tailed(copy, '--outcome', 'denied')).map(({ reason }) => reason),
      ['admin/ is closed'],
    );
    const newer = Buffer.from(
      readFileSync(proxy.files()[0], 'latin1').replace('"version":2', '"version":3'),
      'latin1',
    );
    await assert.rejects(played(newer), /format 3, so it needs a newer mproxy/);
  });

  test('instances share a folder within its size, delete only their own files, and each file stands alone', async (t) => {
    const CAPTURE_DIR = tempFolder(t);
    const foreign = ['mine.pcapng', 'mproxy-20200101T000000000Z-00000000-1.pcapng'].map((name) =>
      join(CAPTURE_DIR, name),
    );
    for (const path of foreign) writeFileSync(path, 'not theirs');
    const settings = { TARGET: (await startAedes(t)).url, CAPTURE_DIR, CAPTURE_MAX_SIZE: '128KiB' };
    const pods = [await startRecording(t, settings), await startRecording(t, settings)];
    const reader = await connectClient(t, pods[0].url, { clientId: 'reader', username: 'ann' });
    await reader.subscribeAsync('t/+');
    const writer = await connectClient(t, pods[1].url, { clientId: 'writer' });
    for (let count = 0; count < 200; count++)
      await writer.publishAsync('t/a', String(count).padEnd(1000), { qos: 1 });
    await reader.messages.atLeast(200);
    await Promise.all(pods.map((pod) => pod.finish()));

    assert.ok(foreign.every(existsSync));
    for (const path of foreign) rmSync(path);
    const files = pods[0].files();
    const total = files.reduce((sum, path) => sum + statSync(path).size, 0);
    assert.ok(
      files.length > 8 && total <= 128 * 1024 * (1 + 2 / 16),
      `${files.length} files of ${total} bytes`,
    );
    for (const path of files) {
      const { packets, warnings } = await played(readFileSync(path));
      assert.equal(warnings, '');
      for (const { client } of packets)
        assert.deepEqual(
          [client.username, client.priorState.asked],
          client.id === 'reader' ? ['ann', [{ topic: 't/+', qos: 0, sent: 't/+' }]] : [undefined, []],
        );
    }
    const together = await tailed(CAPTURE_DIR, '--type', 'publish');
    assert.deepEqual(
      together.map(({ time }) => time),
      together.map(({ time }) => time).sort(),
    );
    assert.equal(
      new Set(together.map(({ connection }) => connection)).size,
      new Set(together.map(({ clientId }) => clientId)).size,
    );
    assert.match(together.at(-1).payload.preview, /^199 /);
  });

  test('while the folder cannot be written, traffic flows, and the loss is counted and marked', async (t) => {
    const proxy = await startRecording(t, { TARGET: (await startAedes(t)).url, METRICS_PORT: 0 });
    rmSync(proxy.folder, { recursive: true });
    const client = await connectClient(t, proxy.url, { clientId: 'dev' });
    await client.publishAsync('lost', 'x', { qos: 1 });
    await proxy.logged({ msg: 'the capture drops packets' });
    await poll(async () =>
      /^mproxy_capture_packets_dropped_total 4$/m.test(await (await fetch(proxy.started.metrics)).text()),
    );

    mkdirSync(proxy.folder);
    await client.publishAsync('kept', 'x', { qos: 1 });
    // The capture is flushed continuously, so SIGKILL loses only the most recent packets.
    await poll(() => proxy.files().some((path) => readFileSync(path).includes('kept')));
    const copy = join(tempFolder(t), 'copy.pcapng');
    await proxy.stop('SIGKILL');
    copyFileSync(proxy.files()[0], copy);
    const packets = await tailed(copy, '--type', 'publish');
    assert.deepEqual(
      packets.map(({ clientId, topic }) => [clientId, topic]),
      [['dev', 'kept']],
    );
    assert.match(packets.stderr, /packets that were not recorded: 4 /);
  });

  test('a disk that stalls costs bounded memory, and every packet is either written or marked as lost', async () => {
    const [written, stalled] = [new Recording(), {}];
    stalled.promise = new Promise((resolve) => (stalled.resolve = resolve));
    const folder = {
      run: 'run',
      maxSize: 1e9,
      room: 1e9,
      needsNewFile: async () => false,
      close: async () => {},
      append: (bytes) => stalled.promise.then(() => written.add(bytes)),
    };
    const spool = new Spool(folder, { warn() {} });
    const party = {
      version: 4,
      identity: () => ({
        connection: 1,
        id: 'dev',
        protocolVersion: 4,
        address: '',
        port: 0,
        transport: 'unix',
      }),
      priorState: () => ({ asked: [], granted: [] }),
    };
    const bytes = publish('t', Buffer.alloc(100_000));
    const offer = () =>
      spool.admits(bytes.length) &&
      spool.add(party, {
        time: 1,
        record: { direction: 'uplink', type: 'publish', outcome: 'forwarded' },
        bytes,
      });
    for (let count = 0; count < 1000; count++) offer();
    const { dropped } = spool;
    assert.ok(dropped > 800);
    stalled.resolve();
    await written.atLeast(5);
    offer();
    await spool.close();
    const { packets, warnings } = await played(Buffer.concat(written));
    assert.equal(packets.length, 1001 - dropped);
    assert.match(warnings, new RegExp(`not recorded: ${dropped} `));
  });

  test('a folder that cannot be made stops the start', async (t) => {
    const { code, stderr } = await runCommand([], { CAPTURE_DIR: join(tempFile(t, 'file', ''), 'below') });
    assert.equal(code, 1);
    assert.match(stderr, /MPROXY_CAPTURE_DIR: cannot write to /);
  });
});
