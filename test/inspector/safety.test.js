import assert from 'node:assert/strict';
import { once } from 'node:events';
import { request } from 'node:http';
import { test } from 'node:test';
import { createInspector } from '../../dist/lib/inspector/inspector.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { connectPuppet, startInspected, startPuppetBroker } from './support.js';

/** Unlike fetch, this sends any Host header. */
async function ask(port, path, headers, method = 'GET') {
  const [response] = await once(
    request({ host: '127.0.0.1', port, path, headers, method, agent: false }).end(),
    'response',
  );
  return response.resume();
}

/** The responses of all the API's routes, as one string. */
async function everything({ api, get }) {
  const { packets } = await get('packets');
  const paths = [
    'overview',
    'clients',
    'topics',
    'diagnoses',
    'packets',
    'capture.pcapng',
    ...packets.map(({ id }) => `packets/${id}`),
  ];
  return (await Promise.all(paths.map(async (path) => (await fetch(`${api}/${path}`)).text()))).join('\n');
}

test('on loopback it accepts loopback names on any port, and no other Host', async (t) => {
  const { port } = await startInspected(t);
  for (const host of ['localhost:1234', 'LOCALHOST', '127.0.0.1:80', '[::1]:1234'])
    assert.equal((await ask(port, '/api/clients', { host })).statusCode, 200, host);
  for (const host of ['other.example', `localhost.other.example:${port}`, 'a@localhost', '127.0.0.1.example'])
    for (const path of ['/', '/api/clients'])
      assert.equal((await ask(port, path, { host })).statusCode, 403, host);
});

test("another origin's page can neither read nor disconnect", async (t) => {
  const { port, url, get } = await startInspected(t);
  await connectClient(t, url);
  const [{ connection }] = (await get('clients')).clients;
  const host = 'localhost:1234';
  for (const origin of ['https://other.example', 'http://localhost:4321', 'null']) {
    assert.equal((await ask(port, '/api/packets', { host, origin })).statusCode, 403);
    assert.equal((await ask(port, `/api/clients/${connection}`, { host, origin }, 'DELETE')).statusCode, 403);
  }
  const own = await ask(port, `/api/clients/${connection}`, { host, origin: `http://${host}` }, 'DELETE');
  assert.equal(own.statusCode, 204);
  assert.match(own.headers['content-security-policy'], /^default-src 'none'; script-src 'self';/);
});

test('with a token, every route needs it, and beyond loopback any Host is accepted', async (t) => {
  const { port } = await startInspected(t, { host: '0.0.0.0', token: 'open sesame' });
  const host = 'inspector.example';
  for (const path of [
    'overview',
    'clients',
    'clients/1',
    'topics',
    'diagnoses',
    'packets',
    'stream',
    'capture.pcapng',
  ])
    for (const headers of [{ host }, { host, authorization: 'Bearer open' }])
      assert.equal((await ask(port, `/api/${path}`, headers)).statusCode, 401, path);
  assert.equal(
    (await ask(port, '/api/clients', { host, authorization: 'Bearer open sesame' })).statusCode,
    200,
  );
});

test('it does not start beyond loopback without a token, nor with one that no header can carry', async () => {
  assert.throws(() => createInspector({ host: '0.0.0.0', bufferSize: 1 << 16 }), /needs a token/);
  const open = await runCommand([], { INSPECTOR_PORT: 0, INSPECTOR_HOST: '0.0.0.0' });
  assert.equal(open.code, 1);
  assert.match(open.stderr, /needs MPROXY_INSPECTOR_TOKEN/);
  const odd = await runCommand([], { INSPECTOR_PORT: 0, INSPECTOR_TOKEN: 'sésame' });
  assert.equal(odd.code, 1);
  assert.match(odd.stderr, /TOKEN: expected printable ASCII/);
  assert.doesNotMatch(odd.stderr, /sésame/);
});

test('the command serves only the files of the page, never logs the token, and stops with a viewer attached', async (t) => {
  const TARGET = (await startPuppetBroker(t)).url;
  const proxy = await startProxy(t, { TARGET, INSPECTOR_PORT: 0, INSPECTOR_TOKEN: 'sesame' });
  const { port } = new URL(proxy.started.inspector);
  assert.equal((await ask(port, '/main.js')).statusCode, 200);
  assert.equal((await ask(port, '/../inspector.js')).statusCode, 404);
  const stream = await ask(port, '/api/stream', { authorization: 'Bearer sesame' });
  assert.equal(stream.on('error', () => {}).statusCode, 200);
  const { code, stdout, stderr } = await proxy.stop('SIGTERM');
  assert.equal(code, 0);
  assert.doesNotMatch(stdout + stderr, /sesame|"error"/);
});

test('passwords and authentication data are in no view, as text or as hex', async (t) => {
  const auth = (data) => ({ authenticationMethod: 'SCRAM', authenticationData: Buffer.from(data) });
  const broker = await startPuppetBroker(t, { properties: auth('secret-of-connack') });
  const swap = {
    authConnect: (_client, request) => void (request.password = Buffer.from('secret-for-broker')),
  };
  const proxy = await startInspected(t, { target: broker.url, handlers: [swap] });
  const login = {
    username: 'ann',
    password: Buffer.from('secret-of-device'),
    properties: auth('secret-of-connect'),
  };
  const device = await connectPuppet(t, proxy.url, { clientId: 'a', protocolVersion: 5, ...login });
  device.send({ cmd: 'auth', reasonCode: 0x19, properties: auth('secret-of-auth') });
  await broker.peers[0].next('auth');

  const text = await everything(proxy);
  assert.match(text, /"password":"\*{8}"/);
  assert.equal(text.match(/"authenticationData":"\*{8}"/g).length, 4);
  assert.doesNotMatch(text, new RegExp(`secret|${Buffer.from('secret').toString('hex')}`));
});

test("a client's headers and handlers' state are in no view", async (t) => {
  const remember = { authConnect: (client) => void (client.state.key = `secret ${client.headers.cookie}`) };
  const proxy = await startInspected(t, { listeners: ['ws://127.0.0.1:0/mqtt'], handlers: [remember] });
  await connectClient(t, proxy.url, { clientId: 'browser', wsOptions: { headers: { cookie: 'secret' } } });
  const text = await everything(proxy);
  assert.match(text, /"transport":"ws"/);
  assert.doesNotMatch(text, /secret/);
});
