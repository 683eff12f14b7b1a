// What a capture that the inspector saved says and answers. histories.slow.js compares many more answers.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setIdentity } from '../../dist/lib/hooks/built-in-access.js';
import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { exportCapture } from '../../dist/lib/inspector/api/pcapng-export.js';
import { played } from '../capture/support.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { needs } from '../support/programs.js';
import { Random } from '../support/random.js';
import { format, PERSISTENT, setUp } from './rig.js';
import { reopen, save } from './saved.js';

const MOSQUITTO = needs('mosquitto');
const GATE = {
  name: 'gate',
  authConnect(client) {
    setIdentity(client, { authMethod: 'jwt', claims: { email: 'ann@example.org' }, roles: ['viewer'] });
  },
  authSubscribe: (_, { topic }) => topic !== 'locked' || { deny: 'keep out' },
  authPublish: (_, { topic }) => topic !== 'locked' || { deny: 'keep out' },
};

async function answer({ recorder }, topic, client) {
  return (await why(recorder, topic, client)).map(format).join('\n');
}

async function setUpHome(t, options) {
  const rig = await setUp(t, { handlers: [GATE], ...options });
  const [panel, door] = [await rig.join('panel', 'door'), await rig.join('door')];
  await panel.subscribe('locked');
  await door.publish('private', 'the-alarm-code');
  await door.publish('door', 'open', { qos: 1 });
  await panel.sync();
  await panel.sync();
  return { ...rig, panel, door };
}

test(
  'a capture without acknowledgements answers as the live proxy, and raises no diagnosis',
  MOSQUITTO,
  async (t) => {
    t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
    const rig = await setUpHome(t);
    t.mock.timers.tick(60_000);
    await rig.door.publish('other');
    const capture = await reopen(await save(rig, 'hide=acks'));
    assert.match(
      capture.summary().leftOut,
      /leaves out \d+ packets that its filter did not choose \(hide=acks\)/,
    );
    assert.match(await answer(capture, 'door', 'panel'), /^delivered: .*It was acknowledged.*\[observed]$/);
    assert.match(await answer(capture, 'other', 'panel'), /^not-subscribed: .*only to "door"/);
    assert.deepEqual(capture.recorder.diagnoses.all(), []);
  },
);

test('what a filter leaves out is unknown, and is not in the file', MOSQUITTO, async (t) => {
  const rig = await setUpHome(t);
  for (const query of ['client=panel', 'topic=door']) {
    const bytes = await save(rig, query);
    assert.ok(!bytes.includes('the-alarm-code') && !bytes.includes('private'), query);
    const capture = await reopen(bytes);
    assert.match(
      await answer(capture, 'private', 'panel'),
      RegExp(`^unknown: .*\\(${query}\\).*\\[unknown]$`),
    );
    assert.match(await answer(capture, undefined, 'panel'), /^subscription-refused/);
  }
  const capture = await reopen(await save(rig, 'client=panel'));
  assert.match(await answer(capture, undefined, 'door'), /^unknown/);
  assert.match(
    await answer(capture, 'door', 'panel'),
    /^unknown: .*last delivery that it holds is "door" to "panel"/,
  );
  const all = {
    entries: await capture.recorder.history.search(() => true),
    isClient: () => true,
    description: '',
  };
  const again = await reopen(Buffer.concat([...exportCapture(capture.recorder, all)]));
  assert.match(await answer(again, 'door', 'panel'), /^unknown: .*the capture that it was saved from/);
});

test('a capture of an overflowed history has the sessions and the closes', MOSQUITTO, async (t) => {
  const rig = await setUpHome(t, { bufferSize: 1 << 20 });
  await (await rig.join('away', 'door', PERSISTENT)).drop();
  for (let round = 0; round < 24; round++) {
    const count = rig.closes.length;
    for (const actor of await Promise.all(
      Array.from({ length: 50 }, (_, index) => rig.join(`cli-${round}-${index}`)),
    ))
      actor.socket.end();
    await rig.closes.atLeast(count + 50);
  }
  await rig.door.publish('door', 'shut');
  const capture = await reopen(await save(rig));
  assert.match(capture.summary().leftOut, /packets that had left the history/);
  assert.equal(capture.recorder.connections.openCount, 2);
  assert.match(await answer(capture, 'locked', 'panel'), /^unknown/);
  assert.match(await answer(capture, undefined, 'panel'), /^subscription-refused: .*keep out/);
  assert.match(await answer(capture, 'door', 'away'), /^client-left: .*should hold the message/);
});

test('a partial capture gives unknown if its sessions do not apply', MOSQUITTO, async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const rig = await setUpHome(t);
  t.mock.timers.tick(10_000);
  const until = `until=${new Date(rig.recorder.now()).toISOString()}`;
  t.mock.timers.tick(10_000);
  await rig.panel.sync();
  const [whole, partial] = [await save(rig), await save(rig, 'hide=acks')];
  const damaged = Buffer.from(
    partial.toString('latin1').replace('"isAccepted":true', '"isAccepted":1234'),
    'latin1',
  );
  for (const capture of [
    await reopen(partial, until),
    await reopen([partial, whole]),
    await reopen(partial.subarray(0, -8)),
    await reopen(damaged),
  ]) {
    assert.match(await answer(capture, undefined, 'panel'), /^unknown: .*read alone and to its end/);
    assert.deepEqual(capture.recorder.diagnoses.all(), []);
  }
  assert.match(await answer(await reopen(whole, until), undefined, 'door'), /^connected/);
});

test('a denial names the login, and a capture has it without the claims', MOSQUITTO, async (t) => {
  const rig = await setUpHome(t);
  await rig.door.publish('locked');
  await rig.door.drop();
  const pattern = /^publish-denied: .*It logged in with a JWT. Its roles are "viewer"/;
  await rig.expect('locked', '', pattern);
  const bytes = await save(rig, 'hide=acks');
  assert.ok(!bytes.includes('example.org'));
  assert.match(await answer(await reopen(bytes), 'locked'), pattern);
  for (const { client } of (await played(bytes)).packets)
    assert.deepEqual([client.authMethod, client.roles], ['jwt', ['viewer']]);

  const { stdout, stderr } = await runCommand(['why', 'nothing', '--file', tempFile(t, 'a.pcapng', bytes)]);
  assert.match(stderr, /This capture leaves out/);
  assert.match(
    stdout,
    /^not-published: .* \[likely\. It assumes that all clients connect through this process\.]\n/,
  );
});

test('a wrong value in any field of the saved state never makes a question fail', MOSQUITTO, async (t) => {
  const rig = await setUpHome(t);
  await rig.door.publish('locked');
  await rig.door.drop();
  await rig.join('door', '', { will: { topic: 'door', payload: 'gone' } });
  const file = (await save(rig, 'hide=acks')).toString('latin1');
  const values = [...file.matchAll(/(?<=":)(?:[\d.]+|true|false|"[^"]*")/g)];
  const random = new Random(1);
  for (let round = 0; round < 150; round++) {
    const { 0: value, index } = random.pick(values);
    const wrong = random
      .pick(['0', '-1', '9e99', 'null', '[]', '""'])
      .padEnd(value.length)
      .slice(0, value.length);
    const capture = await reopen(
      Buffer.from(file.slice(0, index) + wrong + file.slice(index + value.length), 'latin1'),
    );
    for (const question of [['door', 'panel'], ['locked'], [undefined, 'door']])
      assert.notEqual(await answer(capture, ...question), '');
    for (const connection of capture.recorder.connections.all()) connection.summary();
    capture.recorder.diagnoses.all();
  }
});

test('a denied message is not the last on its topic if a later will is left out', MOSQUITTO, async (t) => {
  const authPublish = ({ id }) => id === 'lamp' || { deny: 'not yours' };
  const rig = await setUp(t, { handlers: [{ authPublish }] });
  const lamp = await rig.join('lamp', '', { will: { topic: 'state', payload: 'gone' } });
  await lamp.publish('state', 'early');
  await (await rig.join('other')).publish('state');
  await lamp.drop();
  assert.doesNotMatch(await answer(rig, 'state'), /publish-denied/);
  const capture = await reopen(await save(rig, 'outcome=denied'));
  assert.match(await answer(capture, 'state'), /^unknown: The capture may lack/);
});

test('a late delivery whose publish is left out is not taken for a newer message', MOSQUITTO, async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: Date.now() });
  const rig = await setUp(t);
  await (await rig.join('panel', 'door', PERSISTENT)).leave();
  const door = await rig.join('door');
  await door.publish('door', 'queued');
  t.mock.timers.tick(2000);
  const from = new Date(Date.now() - 1000).toISOString();
  door.send({ cmd: 'publish', topic: 'door', payload: 'lost', qos: 0 });
  await door.sync();
  await (await rig.join('panel', '', PERSISTENT)).sync();
  assert.match(await answer(rig, 'door', 'panel'), /^not-queued/);
  const capture = await reopen(await save(rig, `from=${from}`));
  assert.match(await answer(capture, 'door', 'panel'), /^unknown: The capture may lack/);
});
