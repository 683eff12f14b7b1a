import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { connect, createServer as createTcpServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { SignJWT } from 'jose';
import { normalisePath } from '../../dist/lib/http/request-path.js';
import { startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort, listen } from '../support/net.js';
import { passwordsOf } from '../support/passwords.js';
import { startHere } from '../support/service.js';
import { Recording } from '../support/waiting.js';

const basic = (user, password = `${user}-secret`) => ({
  authorization: `Basic ${btoa(`${user}:${password}`)}`,
});

async function setUp(t, settings = {}, start = startHere) {
  const seen = new Recording();
  const target = createServer(async (incoming, response) => {
    const { method, url, headers, socket } = incoming;
    seen.add({ method, url, headers, body: await text(incoming), closed: once(socket, 'close') });
    if (url === '/stream') response.write('start');
    else if (url === '/broken') response.write('start', () => socket.destroy());
    else if (url !== '/hang') response.writeHead(201, { 'x-from': 'target' }).end('done');
  });
  const proxy = await start(t, {
    TARGET: 'mqtt://127.0.0.1:1',
    HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}`,
    ...settings,
  });
  const open = (path, options) =>
    request({ host: '127.0.0.1', port: new URL(proxy.urls.ws).port, path, agent: false, ...options }).on(
      'error',
      () => {},
    );
  const send = async (path, { body, ...options } = {}) => {
    const outgoing = open(path, options);
    if (body) outgoing.write(body);
    const [response] = await once(outgoing.end(), 'response');
    return { status: response.statusCode, headers: response.headers, body: await text(response) };
  };
  return { seen, proxy, open, send, status: async (...args) => (await send(...args)).status };
}

test('paths are normalised, and those that servers read differently are refused', () => {
  const paths = {
    '/a//b/./c/../d?x=../y': { path: '/a/b/d', url: '/a/b/d?x=../y' },
    '/public/%2e%2E/admin/': { path: '/admin/', url: '/admin/' },
    '/../../%61pi/a%20b/c+d': { path: '/api/a b/c%2Bd', url: '/api/a%20b/c%2Bd' },
    '/': { path: '/', url: '/' },
  };
  for (const [raw, expected] of Object.entries(paths)) assert.deepEqual(normalisePath(raw), expected);
  for (const raw of [
    '/a%2fb',
    '/a\\b',
    '/a/..;/b',
    '/%252e%252e/a',
    '/a%00',
    '/%ff',
    '/a%3fb',
    'http://other/a',
    '*',
  ])
    assert.equal(normalisePath(raw), undefined, raw);
});

test("a request is forwarded as it was authorized, with the client's real address", async (t) => {
  const { send, seen } = await setUp(t, { TOPIC_PREFIX: 'tenants/%u/' });
  const spoofed = {
    'x-forwarded-for': '10.0.0.1',
    'x-http-method-override': 'DELETE',
    'x-original-url': '/admin',
    cookie: 'a=1',
  };
  const { status, headers, body } = await send('/x/../api?q=1', {
    method: 'POST',
    body: 'hello',
    headers: spoofed,
  });
  assert.deepEqual([status, headers['x-from'], body], [201, 'target', 'done']);
  const [{ method, url, body: sent, headers: got }] = seen;
  assert.deepEqual(
    [method, url, sent, got['content-length'], got['x-forwarded-for'], got.cookie],
    ['POST', '/api?q=1', 'hello', '5', '127.0.0.1', 'a=1'],
  );
  assert.deepEqual([got['x-http-method-override'], got['x-original-url']], [undefined, undefined]);
});

test("a request needs a login and a grant of its own; a device's grant of # does not count", async (t) => {
  const { status, send, seen, proxy } = await setUp(t, {
    PASSWORD_FILE: tempFile(t, 'p', passwordsOf('device', 'admin')),
    ACL_FILE: tempFile(t, 'acl', 'user device\ntopic #\nuser admin\ntopic write $http/GET/api/#'),
    HTTP_PUBLIC_PATHS: '/status,/static/*',
  });
  assert.match((await send('/api/a')).headers['www-authenticate'], /^Basic/);
  const requests = [
    ['/api/a', { headers: basic('admin', 'wrong') }, 401],
    ['/api/a', { headers: { authorization: 'Digest x' } }, 401],
    ['/api/a', { headers: basic('device') }, 403],
    ['/api/a', { headers: basic('admin'), method: 'DELETE' }, 403],
    ['/api/../other', { headers: basic('admin') }, 403],
    ['/static/../api/a', {}, 401],
    ['/static/..%2fapi', {}, 400],
    ['/status/more', {}, 401],
    ['/staticx', {}, 401],
    ['/api/a', { headers: { ...basic('admin'), connection: 'upgrade', upgrade: 'websocket' } }, 404],
    ['/mqtt', {}, 426],
    ['/api/a', { headers: basic('admin') }, 201],
    ['/status', {}, 201],
    ['/static/app.js', {}, 201],
  ];
  for (const [path, options, expected] of requests) assert.equal(await status(path, options), expected, path);
  assert.deepEqual(
    seen.map(({ url }) => url),
    ['/api/a', '/status', '/static/app.js'],
  );
  await proxy.logged({ msg: 'denied', username: 'admin', topic: '$http/DELETE/api/a' });
  assert.doesNotMatch(proxy.stdout, /-secret|Basic/);
});

test('with a login and no ACL, only a token that grants the request passes', async (t) => {
  const { status } = await setUp(t, { JWT_SECRET: 'sesame' });
  const bearer = async (claims) => ({
    headers: {
      authorization: `Bearer ${await new SignJWT({ sub: 'a', ...claims }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from('sesame'))}`,
    },
  });
  assert.deepEqual(
    [
      await status('/a', await bearer({})),
      await status('/a', await bearer({ acl: { pub: ['$http/GET/a'] } })),
    ],
    [403, 201],
  );
});

test('with a custom login, a handler must return true to allow a request, and may edit it or fail', async (t) => {
  const source = `export default { authConnect() {}, async authPublish(client, message) {
    if (message.topic === '$http/GET/fail') throw new Error('down');
    if (message.topic === '$http/PUT/edit') return (message.payload = Buffer.from(message.payload + '!')), true } }`;
  const { status, seen } = await setUp(t, { HANDLERS: tempFile(t, 'h.mjs', source) });
  assert.deepEqual(
    [await status('/other'), await status('/fail'), await status('/edit', { method: 'PUT', body: 'a' })],
    [403, 503, 201],
  );
  assert.deepEqual(
    seen.map(({ body }) => body),
    ['a!'],
  );
});

test('a deny applies to a public path, and is only logged in audit-only mode', async (t) => {
  const keys = '$http/GET/static/keys';
  for (const files of [
    { ACL_FILE: tempFile(t, 'acl', `pattern deny ${keys}`) },
    { ACL_FILE: tempFile(t, 'acl', `topic deny ${keys}`) },
    { RULES_FILE: tempFile(t, 'rules.yaml', JSON.stringify({ rules: [{ topic: keys, deny: 'no' }] })) },
  ]) {
    const settings = {
      ...files,
      HTTP_PUBLIC_PATHS: '/static/*',
      PASSWORD_FILE: tempFile(t, 'p', passwordsOf('ann')),
    };
    const { status } = await setUp(t, settings);
    assert.deepEqual(
      [await status('/static/keys'), await status('/static/KEYS/'), await status('/static/app.js')],
      [403, 403, 201],
    );
    const audited = await setUp(t, { ...settings, AUDIT_ONLY: true });
    assert.equal(await audited.status('/static/keys'), 201);
    await audited.proxy.logged({ msg: 'would deny', topic: keys });
  }
});

test('rules for all topics do not apply to a public path', async (t) => {
  const rules = [{ schema: { type: 'object' } }, { when: "client.username.startsWith('guest')", deny: 'no' }];
  const RULES_FILE = tempFile(t, 'rules.yaml', JSON.stringify({ rules }));
  const { status } = await setUp(t, { RULES_FILE, HTTP_PUBLIC_PATHS: '/status' });
  assert.deepEqual([await status('/status'), await status('/other')], [201, 403]);
});

test('address lists apply to public paths too, and bodies are bounded', async (t) => {
  assert.equal(await (await setUp(t, { DENY_CIDRS: '127.0.0.1', HTTP_PUBLIC_PATHS: '/*' })).status('/'), 403);
  const { status } = await setUp(t, { HTTP_MAX_BODY_SIZE: 4 });
  const post = (body, headers) => status('/', { method: 'POST', body, headers });
  assert.deepEqual(
    [await post('1234'), await post('12345'), await post('12345', { 'content-length': 5 })],
    [201, 413, 413],
  );
});

test('a dead or garbled target is 502, and a slow one 504', async (t) => {
  assert.equal(
    await (await setUp(t, { HTTP_TARGET: `http://127.0.0.1:${await freePort()}` })).status('/'),
    502,
  );
  assert.equal(await (await setUp(t, { HTTP_TIMEOUT: '50ms' })).status('/hang'), 504);
  const replies = [
    'nonsense\r\n\r\n',
    'HTTP/1.1 000 x\r\n\r\n',
    'HTTP/1.1 101 x\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n',
    'HTTP/1.1 502 \x7f\r\n\r\n',
  ];
  const queue = [...replies];
  const garbled = createTcpServer((socket) =>
    socket.on('error', () => {}).once('data', () => socket.end(queue.shift())),
  );
  const { status } = await setUp(t, { HTTP_TARGET: `http://127.0.0.1:${await listen(t, garbled)}` });
  for (const reply of replies) assert.equal(await status('/'), 502, reply);
});

test('when one side aborts, the other is closed', async (t) => {
  const { open, send, seen } = await setUp(t, { HTTP_TIMEOUT: '10m' });
  for (const path of ['/hang', '/stream']) {
    const outgoing = open(path).end();
    if (path === '/stream') await once(outgoing, 'response');
    const { closed } = await seen.first(({ url }) => url === path);
    outgoing.destroy();
    await closed;
  }
  await assert.rejects(send('/broken'), /aborted|socket hang up/);
});

test("auditing an ACL does not open what a handler's login keeps closed", async (t) => {
  const HANDLERS = tempFile(t, 'h.mjs', 'export default { authConnect() {} }');
  const { status } = await setUp(t, { HANDLERS, ACL_FILE: tempFile(t, 'acl', ''), AUDIT_ONLY: true });
  assert.equal(await status('/admin', { method: 'DELETE' }), 403);
});

test('odd but legal replies and requests get through', async (t) => {
  const target = createServer((incoming, response) => {
    const location = { '/bad': 'http://[bad', '/own': `http://${incoming.headers.host}//login` }[
      incoming.url
    ];
    if (location) response.writeHead(302, { location }).end();
    else incoming.pipe(response.writeHead(200, { trailer: 'x-sum', 'transfer-encoding': 'chunked' }));
  });
  const { send, proxy } = await setUp(t, { HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}` });
  assert.deepEqual(
    [(await send('/bad')).headers.location, (await send('/own')).headers.location],
    ['http://[bad', '/login'],
  );
  assert.equal(
    (await send('/', { method: 'POST', body: 'echo', headers: { connection: 'upgrade', upgrade: 'h2c' } }))
      .body,
    'echo',
  );
  const old = connect(new URL(proxy.urls.ws).port, '127.0.0.1');
  old.write('GET / HTTP/1.0\r\n\r\n');
  assert.match(await text(old), /^HTTP\/1.1 200/);
});

test('pipelined requests that are aborted leak no socket', async (t) => {
  const { proxy, seen } = await setUp(t, { HTTP_TIMEOUT: '10m' });
  const client = connect(new URL(proxy.urls.ws).port, '127.0.0.1');
  client.write('GET /hang HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(3));
  const requests = await seen.atLeast(3);
  client.destroy();
  await Promise.all(requests.map(({ closed }) => closed));
});

test('a deny applies to every spelling that routers treat as its path', async (t) => {
  const rules = ['write $http/+/api/#', 'deny $http/GET/api/keys', 'deny $http/POST/api/Caf%C3%A9/'];
  const acl = [{ permission: 'deny', action: 'all', topic: '$http/GET/api/own' }];
  const { status } = await setUp(t, {
    ACL_FILE: tempFile(t, 'acl', rules.map((rule) => `pattern ${rule}\n`).join('')),
    JWT_SECRET: 'secret',
  });
  const token = await new SignJWT({ sub: 'a', acl })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from('secret'));
  const expected = {
    403: [
      'GET /api/keys/',
      'GET /api/KEYS',
      'HEAD /api/keys',
      'GET /api/keys.json',
      'POST /api/caf%C3%A9',
      'GET /api/Own/',
      'GET /API/other',
    ],
    201: ['GET /api/keys/1', 'GET /api/keysmith', 'PUT /api/keys', 'GET /api/Other/'],
    400: ['POST /api/keys?a=b&_method=GET'],
  };
  for (const [code, requests] of Object.entries(expected)) {
    for (const [method, path] of requests.map((line) => line.split(' ')))
      assert.equal(
        await status(path, { method, headers: { authorization: `Bearer ${token}` } }),
        Number(code),
        path,
      );
  }
});

test('audit-only mode lets an unknown Authorization scheme through', async (t) => {
  const { status } = await setUp(t, { PASSWORD_FILE: tempFile(t, 'p', ''), AUDIT_ONLY: true });
  assert.equal(await status('/', { headers: { authorization: 'Digest a=b, c=d' } }), 201);
});

test('headers that Connection lists are removed in both directions, and only log lines are printed', async (t) => {
  const target = createServer(({ headers }, response) => {
    response.writeHead(200, { connection: 'X-Back', 'x-back': '1' }).end(JSON.stringify(headers));
  });
  const { send, proxy } = await setUp(
    t,
    { HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}` },
    startProxy,
  );
  const { headers, body } = await send('/', {
    headers: { connection: 'close, X-Hop, x-forwarded-for', 'x-hop': '1' },
  });
  const seen = JSON.parse(body);
  assert.deepEqual(
    [headers['x-back'], seen['x-hop'], seen['x-forwarded-for']],
    [undefined, undefined, '127.0.0.1'],
  );
  assert.equal((await proxy.stop('SIGTERM')).stderr, '');
  assert.deepEqual(
    proxy.lines().filter(({ level, msg }) => level === 'warn' && msg !== 'broker unreachable'),
    [],
  );
});

test('a client that sends all of a refused upload before it reads still gets its status', async (t) => {
  const { proxy } = await setUp(t);
  const size = 32_000_000;
  const socket = connect(new URL(proxy.urls.ws).port, '127.0.0.1').pause();
  socket.write(`POST / HTTP/1.1\r\nHost: x\r\nContent-Length: ${size}\r\n\r\n`);
  await new Promise((resolve, reject) =>
    socket.on('error', reject).write(Buffer.alloc(size), (error) => (error ? reject(error) : resolve())),
  );
  assert.match(await text(socket), /^HTTP\/1.1 413/);
});

test("a reader that is slower than the target's timeout gets its whole download", async (t) => {
  const size = 64_000_000;
  const target = createServer(({ url }, response) => url === '/large' && response.end(Buffer.alloc(size)));
  const { open, status } = await setUp(t, {
    HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}`,
    HTTP_TIMEOUT: '500ms',
  });
  const [response] = await once(open('/large').end(), 'response');
  // Two requests to a silent target time out, one after the other, while this client reads nothing.
  assert.deepEqual([await status('/hang'), await status('/hang')], [504, 504]);
  let received = 0;
  for await (const { length } of response) received += length;
  assert.equal(received, size);
});

test("a rule's deny applies to every spelling of its path too, and no rename hides it", async (t) => {
  const rules = '- { rename: "site/${topic}" }\n- { topic: $http/GET/api/keys, deny: closed }\n';
  const { status } = await setUp(t, {
    RULES_FILE: tempFile(t, 'rules.yaml', `rules:\n${rules}`),
    TARGET_DIALECT: 'rabbitmq',
  });
  for (const path of ['/api/keys', '/api/keys/', '/api/KEYS', '/api/keys.json'])
    assert.equal(await status(path), 403, path);
  for (const path of ['/api/keys/1', '/api.keys']) assert.equal(await status(path), 201, path);
});
