// Checks that the public names of released versions, and the files that they stored, keep working.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { aclFile, rules } from '../../dist/lib/index.js';
import { why } from '../../dist/lib/inspector/analysis/explain/why.js';
import { asking, fakeClient, until } from '../access/asking.js';
import { played, tailed } from '../capture/support.js';
import { startAedes, startMosquitto } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { as } from '../support/passwords.js';
import { needs } from '../support/programs.js';
import { reopen } from '../why/saved.js';
import { playDay } from './day.js';
import { released, surface } from './surface.js';

const stored = (name) => fileURLToPath(new URL(name, import.meta.url));

/** The names in the first column of the tables under a heading. */
function documented(page, heading) {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  const section = text.split('\n## ').find((part) => part.startsWith(`${heading}\n`));
  const cells = section.match(/^\|[^]*?\n(?!\|)/gm).flatMap((table) => table.split('\n').slice(2));
  return cells.flatMap((row) => row.split('|')[1]?.match(/`[^`]+`/g) ?? []).map((name) => name.slice(1, -1));
}

test('the public names', async (t) => {
  const names = [...(await surface(t))];

  await t.test('none that was released has gone', () => {
    const kindsOf = (list) => new Set(list.map((name) => name.split(' ')[0]));
    assert.deepEqual(kindsOf(released()), kindsOf(names), 'each kind of name is listed');
    assert.deepEqual(
      released().filter((name) => !names.includes(name)),
      [],
    );
  });

  await t.test('each log line and metric of the manual is triggered, so that it can be listed', () => {
    const starts = [
      ...documented('logging.md', 'Lines').map(
        (msg) => `log ${msg.endsWith('…') ? msg.slice(0, -1) : `${msg}:`}`,
      ),
      ...documented('metrics.md', 'Metrics').map((name) => `metric ${name}`),
    ];
    assert.ok(starts.length > 40);
    assert.deepEqual(
      starts.filter((start) => !names.some((name) => name.startsWith(start))),
      [],
    );
  });
});

for (const release of ['76418b7', '6db0cba'])
  test(`a password file that ${release} wrote lets its users in`, async (t) => {
    const PASSWORD_FILE = stored(`passwords-${release}`);
    const { url } = await startProxy(t, { TARGET: (await startAedes(t)).url, PASSWORD_FILE });
    for (const user of ['alice', 'zoë b']) {
      await connectClient(t, url, as(user));
      await assert.rejects(connectClient(t, url, as(user, { password: 'wrong' })), { code: 4 });
    }
  });

test('a rules file of 9447c51 does to traffic what it did then', needs('mosquitto'), async (t) => {
  const broker = await startMosquitto(t);
  const proxy = await startProxy(t, { TARGET: broker.url, RULES_FILE: stored('rules-9447c51.yaml') });
  assert.deepEqual(await playDay(t, broker, proxy), JSON.parse(readFileSync(stored('rules-9447c51.json'))));
});

test("a rules file of 93abdf5 has each of its expressions' variables", async (t) => {
  const handler = rules({ path: stored('rules-93abdf5.yaml'), ...until(t) });
  const client = { ...fakeClient('plug-1', 'plug-1'), address: '127.0.0.1', transport: 'tcp' };
  const message = {
    ...{ topic: 'dev/plug-1/raw', payload: Buffer.from('21.5'), payloadSize: 4 },
    ...{ qos: 1, retain: false, will: false, properties: { contentType: 'text/plain' } },
  };
  assert.equal(await handler.authPublish(client, message), undefined);
  assert.deepEqual(
    [message.topic, `${message.payload}`],
    ['dev/plug-1/state', '{"raw":"21.5","celsius":21.5}'],
  );
});

test('an ACL file that 93abdf5 suggested allows what it did then, and no more', (t) => {
  const acl = aclFile({ path: stored('acl-93abdf5.conf'), ...until(t) });
  const rights = ['plug-1', 'plug-2', 'plug-9'].map((user) => {
    const { publish, subscribe } = asking(acl, fakeClient(user));
    return [publish(`dev/${user}/new`), publish('dev/plug-3/raw'), publish('cmd/all'), subscribe('time')]
      .map((answer) => (answer === true ? 'yes' : 'no'))
      .join(' ');
  });
  assert.deepEqual(rights, ['yes no yes yes', 'yes no no yes', 'yes no no no']);
});

test('the env file, roles and claims of 5e3c8d2 decide as they did then', async () => {
  const files = [
    ...['--env-file', stored('settings-5e3c8d2.env')],
    ...['--acl-file', stored('acl-5e3c8d2.conf')],
    ...['--rules-file', stored('rules-5e3c8d2.yaml')],
  ];
  const operator = '--user bob --claim realm.roles=operator --claim site=north';
  const questions = [
    ['--user alice --claim site=north --claim plan=paid', 'cmd/north/stop', true],
    ['--user alice --claim site=north', 'cmd/north/factory-reset', false],
    [`${operator} --claim plan=paid`, 'cmd/north/stop', true],
    [`${operator} --claim plan=free`, 'cmd/north/stop', false],
    ['--user bob --claim realm.sites=a --claim realm.sites=b', 'site/b/x', true],
    ['--user bob --claim realm.sites=a', 'site/b/x', false],
  ];
  for (const [identity, topic, isAllowed] of questions) {
    const question = `${identity} --claim tenant=acme --publish ${topic}`;
    const { stdout, stderr } = await runCommand(['check', ...files, ...question.split(' ')]);
    const expected = isAllowed ? RegExp(`^allowed[^]*tenants/acme/${topic}`, 'm') : /^denied/m;
    assert.match(stdout, expected, `${question}: ${stdout}${stderr}`);
  }
});

/** Removes from `now` the fields, at any depth, that `then` does not have. */
function withoutNewFields(now, then) {
  if (Array.isArray(now)) return now.map((item, index) => withoutNewFields(item, then?.[index]));
  if (Object(now) !== now || Object(then) !== then) return now;
  const kept = Object.entries(now).filter(([name]) => name in then);
  return Object.fromEntries(kept.map(([name, value]) => [name, withoutNewFields(value, then[name])]));
}

// The `saved` files come from the inspector. That of 93abdf5 has only messages, so it has a placeholder CONNECT and a
// truncated message. The later ones were saved with their acknowledgements hidden.
const CAPTURES = ['9447c51', '93abdf5', '6db0cba', 'efe704e'].map((release) => `capture-${release}`);
for (const name of [...CAPTURES, 'saved-93abdf5', 'saved-efe704e', 'saved-109d04b']) {
  test(`${name}.pcapng gives each field that it gave then`, async () => {
    const then = readFileSync(stored(`${name}.jsonl`), 'utf8')
      .trimEnd()
      .split('\n')
      .map(JSON.parse);
    assert.deepEqual(withoutNewFields([...(await tailed(stored(`${name}.pcapng`)))], then), then);
  });
}

test("93abdf5's captures still tell why each connection ended, and what one had set up before", async () => {
  const { closes } = await played(readFileSync(stored('capture-93abdf5.pcapng')));
  assert.deepEqual(
    closes.map(({ code, defect }) => defect?.clause ?? code),
    [...Array(3).fill('client-disconnected'), 'MQTT-3.3.2-2', 'MQTT 3.1.1 section 2.2.3'],
  );
  const { packets } = await played(readFileSync(stored('saved-93abdf5.pcapng')));
  assert.deepEqual(
    packets[0].client.priorState.granted.map(({ topic }) => topic),
    ['dev/plug-1/set', 'time', 'news'],
  );
});

test('the state that 109d04b saved with a capture still answers questions', async () => {
  const capture = await reopen(readFileSync(stored('saved-109d04b.pcapng')));
  assert.deepEqual(capture.warnings, []);
  for (const [topic, client, pattern] of [
    ['door', 'panel', /^delivered: .*It was acknowledged/],
    ['door', 'away', /^client-left: .*should hold the message/],
    ['locked', undefined, /^publish-denied: .*Its roles are "viewer"/],
    [undefined, 'panel', /^subscription-refused/],
    [undefined, 'lamp', /^unknown: .*retained PUBLISH to "state"/],
  ]) {
    const [{ code, message }] = await why(capture.recorder, topic, client);
    assert.match(`${code}: ${message}`, pattern);
  }
  assert.deepEqual(
    capture.recorder.diagnoses.all().map(({ code }) => code),
    ['json-invalid'],
  );
});
