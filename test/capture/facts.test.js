// What the relay knows travels on events and in captures as data. Only older captures are guessed at.

import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { test } from 'node:test';
import { generate } from 'mqtt-packet';
import { withGuessedKind } from '../../dist/lib/capture/guesses.js';
import { Encoder } from '../../dist/lib/capture/write/encoder.js';
import { auditOnly } from '../../dist/lib/index.js';
import { Recorder } from '../../dist/lib/inspector/store/recorder.js';
import { isUnremarkable, OPTIONAL_ANNOTATIONS } from '../../dist/lib/record/packet-record.js';
import { conversation, deferred } from '../relay/conversation.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { played, publish, startRecording, tailed } from './support.js';

const SILENT = { debug() {}, info() {}, warn() {}, error() {}, isLevelEnabled: () => false };

const subscribe = (...filters) =>
  generate({ cmd: 'subscribe', messageId: 1, subscriptions: filters.map((topic) => ({ topic, qos: 0 })) });

const brief = ({ filterDecisions }) =>
  filterDecisions.map(({ asked, outcome, sent }) => [asked, outcome, sent ?? []].flat().join(' '));

const grantsIn = ({ stdout }) => stdout.split('\n').filter((line) => /^(?:topic|pattern) /.test(line));

/** Records one client that subscribes to these filters in one packet. */
async function recordSubscribe(t, settings, filters) {
  const proxy = await startRecording(t, { TARGET: (await startAedes(t)).url, ...settings });
  const client = await connectClient(t, proxy.url, { clientId: 'dev' });
  await new Promise((resolve) => client.subscribe(filters, resolve));
  await client.endAsync();
  await proxy.finish();
  return proxy.files()[0];
}

/** The filters of each SUBSCRIBE that a replay of the file sends. */
async function replayedFilters(t, file) {
  const seen = [];
  const packet = (_client, { packet }) =>
    packet?.cmd === 'subscribe' && seen.push(packet.subscriptions.map(({ topic }) => topic));
  const { url } = await startLibrary(t, (await startAedes(t)).url, { handlers: [{ packet }] });
  const { code, stderr } = await runCommand(['replay', file, '--target', url, '--speed', 'max']);
  assert.equal(code, 0, stderr);
  return seen;
}

/** A capture as earlier releases wrote it: both forms of a partly denied SUBSCRIBE, and no decisions. */
function olderCapture(asked, sent) {
  const encoder = new Encoder('run');
  const identity = {
    connection: 1,
    id: 'dev',
    protocolVersion: 4,
    address: '::1',
    port: 1,
    transport: 'tcp',
  };
  const party = { version: 4, identity: () => identity, priorState: () => ({ asked: [], granted: [] }) };
  const record = {
    direction: 'uplink',
    type: 'subscribe',
    outcome: 'rewritten',
    reason: 'no',
    handler: 'acl',
  };
  encoder.packet(party, { time: 1, record, bytes: subscribe(...asked), bytesAfter: subscribe(...sent) });
  return encoder.take();
}

test('a denied filter that ends an allowed one is neither granted nor replayed', async (t) => {
  const settings = { ACL_FILE: tempFile(t, 'acl.conf', 'topic read dev/status\n'), TOPIC_PREFIX: 't1/' };
  const file = await recordSubscribe(t, settings, ['status', 'dev/status']);
  assert.deepEqual(grantsIn(await runCommand(['suggest-acl', file])), ['topic read dev/status']);
  assert.deepEqual(await replayedFilters(t, file), [['dev/status']]);

  const [packet] = await tailed(file, '--type', 'subscribe');
  assert.deepEqual(brief(packet), ['status denied', 'dev/status allowed t1/dev/status']);
  assert.equal(packet.filterDecisions[0].reasonKind, 'no-grant');
  const { packets } = await played(readFileSync(file));
  assert.equal(packets[0].client.topicPrefix, 't1/');
});

test('a renamed filter beside a denied one is granted and replayed', async (t) => {
  const gate = `export default { authSubscribe(_, one) { if (one.topic === 'secret') return false; one.topic = 'new'; } }`;
  const file = await recordSubscribe(t, { HANDLERS: tempFile(t, 'gate.mjs', gate) }, ['old', 'secret']);
  assert.deepEqual(grantsIn(await runCommand(['suggest-acl', file])), ['topic read old']);
  assert.deepEqual(await replayedFilters(t, file), [['old']]);
});

test('of an older capture, a filter counts as allowed only if every possible pairing agrees', async () => {
  for (const [asked, sent, expected] of [
    [['a', 'b'], ['t1/b'], ['a denied', 'b allowed t1/b']],
    [['$share/g/a', 'b'], ['$share/g/a'], ['$share/g/a allowed $share/g/a', 'b denied']],
    [['status', 'dev/status', 'x'], ['t1/dev/status'], ['status unknown', 'dev/status unknown', 'x denied']],
    [
      ['s', 'dev/s', 'x'],
      ['t1/dev/s', 't1/x'],
      ['s denied', 'dev/s allowed t1/dev/s', 'x allowed t1/x'],
    ],
    [['x', 't1/x'], ['t1/x'], ['x unknown', 't1/x unknown']],
    [['old', 'secret'], ['new'], ['old unknown', 'secret unknown']],
  ])
    assert.deepEqual(brief((await played(olderCapture(asked, sent))).packets[0]), expected);
});

test('an ambiguous SUBSCRIBE of an older capture is reported, and neither granted nor replayed', async (t) => {
  const file = tempFile(t, 'old.pcapng', olderCapture(['status', 'dev/status'], ['t1/dev/status']));
  const suggested = await runCommand(['suggest-acl', file]);
  assert.deepEqual(grantsIn(suggested), []);
  assert.match(suggested.stderr, /which filters were denied: 1/);
  assert.deepEqual(await replayedFilters(t, file), []);
});

test('the kind of a close is guessed from the messages of earlier releases', () => {
  for (const [code, message, kind] of [
    ['handshake-failed', 'TLS failed: the client showed no certificate', 'tls-failed'],
    ['handshake-failed', 'the client asked for a WebSocket on another path than /mqtt: /mqttTLS', undefined],
    ['broker-unavailable', 'the broker is unavailable: connect ECONNREFUSED ::1:1', 'connection-refused'],
    ['client-disconnected', 'the client sent DISCONNECT: disconnect with will message', undefined],
    ['client-disconnected', 'the client sent DISCONNECT: packet too large', 'error-reported'],
  ])
    assert.equal(withGuessedKind({ code, by: 'client', message }).kind, kind);
});

test('a capture keeps the kind of a close, and gives none to a close that had none', async () => {
  const identity = { connection: 1, id: 'd', protocolVersion: 4, address: '::1', port: 1, transport: 'tcp' };
  const party = { version: 4, identity: () => identity, priorState: () => undefined };
  for (const kind of ['no-answer', undefined]) {
    const encoder = new Encoder('run');
    encoder.close(party, 1, { code: 'broker-unavailable', kind, by: 'broker', message: 'ECONNREFUSED' });
    assert.equal((await played(encoder.take())).closes[0].kind, kind);
  }
});

test('a WebSocket path that has TLS in it is no TLS failure', async (t) => {
  const recorder = new Recorder(1e6, SILENT);
  const listener = { url: 'ws://127.0.0.1:0/mqtt' };
  const { port, closes } = await startLibrary(t, 'mqtt://127.0.0.1:1', { listener, handlers: [recorder] });
  const headers = { connection: 'upgrade', upgrade: 'websocket' };
  request({ host: '127.0.0.1', port, path: '/mqttTLS', headers }, (response) => response.resume()).end();
  assert.match((await closes.first()).message, /mqttTLS/);
  assert.equal(recorder.diagnoses.size, 0);
});

conversation('decisions stay on a SUBSCRIBE that is lost after its gates', async (open) => {
  const events = [];
  const handler = {
    authSubscribe: (_client, { topic }) => topic === 'a' || { deny: 'no', kind: 'private' },
    intercept: (_client, { type }) => (type === 'subscribe' ? { drop: 'lost' } : undefined),
    packet: (_client, event) => events.push(event),
  };
  const talk = await open({ handlers: [handler] }).connects();
  await talk.device.sends(subscribe('a', 'b'));
  assert.deepEqual([events.at(-1).outcome, ...brief(events.at(-1))], ['dropped', 'a allowed a', 'b denied']);
  assert.equal(talk.denials[0].kind, 'private');
});

conversation('the filters of a SUBSCRIBE that was still with its gates are unknown', async (open) => {
  const events = [];
  const handler = { authSubscribe: () => deferred(), packet: (_client, event) => events.push(event) };
  const talk = await open({ handlers: [handler] }).connects();
  await talk.device.sends(subscribe('a'));
  talk.relay.fail(new Error('stop'));
  assert.deepEqual(brief(events.find(({ type }) => type === 'subscribe')), ['a unknown']);
});

conversation('any observer sees what an audit would deny, on that packet alone', async (open) => {
  const events = [];
  const check = { name: 'picky', authPublish: (_client, { topic }) => topic === 'a' };
  const handlers = [auditOnly(check, { logger: SILENT }), { packet: (_client, event) => events.push(event) }];
  const talk = await open({ handlers }).connects();
  await talk.device.sends(Buffer.concat([publish('b'), publish('a')]));
  assert.deepEqual(
    events.slice(-2).map(({ wouldDeny }) => wouldDeny?.handler),
    ['picky', undefined],
  );
});

test('any one annotation keeps a packet off the fast paths, which would lose it', () => {
  assert.ok(isUnremarkable({ outcome: 'forwarded' }));
  // An empty list stands in for a text, a list or an object.
  for (const name of OPTIONAL_ANNOTATIONS)
    assert.ok(!isUnremarkable({ outcome: 'forwarded', [name]: [] }), name);
});
