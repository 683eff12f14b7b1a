import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startRecording, tailed } from '../capture/support.js';
import { NEEDS_CLIENTS } from '../e2e/real-clients.js';
import { judgeByMosquitto } from '../soak/defects.js';
import { judgeRealClients } from '../soak/real-traffic.js';
import { startMosquitto } from '../support/brokers.js';
import { CONNECT } from '../support/bytes.js';
import { tempFolder } from '../support/files.js';
import { freePort } from '../support/net.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';

test('every damaged packet for which Mosquitto disconnects has a defect', needs('mosquitto'), async (t) => {
  const { hangUps, namedByClose } = await judgeByMosquitto(t, { seed: 1, cases: 600 });
  assert.ok(hangUps > 200);
  assert.equal(namedByClose, hangUps);
});

test('real clients and Mosquitto send no defect', NEEDS_CLIENTS, async (t) => {
  assert.ok((await judgeRealClients(t, 30)) > 1000);
});

test(
  'the log, the inspector and both kinds of capture report the same defects',
  needs('mosquitto'),
  async (t) => {
    const [{ url }, port] = await Promise.all([startMosquitto(t), freePort()]);
    const proxy = await startRecording(t, { TARGET: url, LOG_LEVEL: 'debug', INSPECTOR_PORT: port });
    const api = (path) => fetch(`http://127.0.0.1:${port}/api/${path}`);
    const sent = [
      [`${CONNECT[4]} 82 0a 00 01 00 05 'a/#/#' 00`, 'MQTT-4.7.1-2', 'closed', '#'],
      [`${CONNECT[4]} 30 09 00 07 'a/day+1'`, 'MQTT-3.3.2-2', 'closed', '+'],
      [
        "10 19 00 04 'MQTT' 04 82 00 3c 00 01 'd' 00 01 'u' 00 07 'hunter2'",
        'MQTT 3.1.1 section 2.2.3',
        'rejected',
        '********',
      ],
    ];
    for (const [bytes] of sent) await rawClient(t, proxy.port, bytes).ended;
    await proxy.logged({ msg: 'rejected' });

    const flawed = (packets) => packets.filter(({ defect }) => defect);
    const defectsOf = (packets) => flawed(packets).map(({ clientId, defect }) => ({ clientId, ...defect }));
    const linesOf = (...kinds) => proxy.lines().filter(({ msg }) => kinds.includes(msg));
    const logged = defectsOf(linesOf('packet'));
    assert.deepEqual(
      logged.map(({ clientId, clause }) => [clientId, clause]),
      sent.map(([, clause]) => ['d', clause]),
    );
    assert.deepEqual(
      linesOf('closed', 'rejected').map(({ msg, level, defect }) => [msg, level, defect.clause]),
      sent.map(([, clause, msg]) => [msg, 'warn', clause]),
    );

    const { packets } = await (await api('packets')).json();
    assert.deepEqual(defectsOf(packets), logged);
    for (const [index, { id }] of flawed(packets).entries()) {
      const { content, defectBytes } = await (await api(`packets/${id}`)).json();
      assert.equal(
        Buffer.from(content.hex, 'hex').toString('latin1', defectBytes.start, defectBytes.end),
        sent[index][3],
      );
    }

    const saved = join(tempFolder(t), 'saved.pcapng');
    writeFileSync(saved, Buffer.from(await (await api('capture.pcapng')).arrayBuffer()));
    for (const file of [saved, await proxy.finish()]) assert.deepEqual(defectsOf(await tailed(file)), logged);
    assert.doesNotMatch(proxy.stdout, /hunter|hook failed/);
  },
);
