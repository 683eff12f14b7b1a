import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { upgradeRequest } from '../../dist/lib/transport/websocket-forward.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { startLibrary } from '../support/library.js';
import { listen } from '../support/net.js';
import { startHere } from '../support/service.js';

const HEADERS = {
  Authorization: 'Bearer hunter2-header',
  Cookie: 'id=hunter2-cookie',
  'X-Other': 'hunter2-other',
};

/** A WebSocket broker that answers 403 unless the query has the right token. `requests` has those that had a token. */
async function startTokenBroker(t) {
  const { aedes } = await startAedes(t);
  const requests = [];
  const server = createServer();
  const verifyClient = ({ req }, done) => {
    if (req.url.includes('token=')) requests.push(req);
    done(req.url.includes('token=hunter2-good'), 403);
  };
  new WebSocketServer({ server, verifyClient }).on('connection', (socket) =>
    aedes.handle(createWebSocketStream(socket)),
  );
  return { requests, url: `ws://127.0.0.1:${await listen(t, server)}/broker` };
}

test('the query and the named headers reach the broker, and nothing else', async (t) => {
  const broker = await startTokenBroker(t);
  const CAPTURE_DIR = tempFolder(t);
  const settings = { TARGET: broker.url, WS_FORWARD: 'query, Authorization,cookie' };
  const proxy = await startHere(t, { ...settings, CAPTURE_DIR, INSPECTOR_PORT: 0, METRICS_PORT: 0 });
  const query = '?token=hunter2-good&sig=a%2Fb%3D+c';
  const client = await connectClient(t, proxy.urls.ws + query, { wsOptions: { headers: HEADERS } });
  await client.publishAsync('a', 'b', { qos: 1 });
  const [{ url, headers }] = broker.requests;
  assert.deepEqual(
    [url, headers.authorization, headers.cookie, headers['x-other']],
    [`/broker${query}`, HEADERS.Authorization, HEADERS.Cookie, undefined],
  );

  // One client's wrong token is no outage, and neither is the lack of one in the proxy's own checks.
  await assert.rejects(
    connectClient(t, `${proxy.urls.ws}?token=hunter2-bad`, { wsOptions: { headers: HEADERS } }),
  );
  await proxy.logged({
    code: 'broker-refused',
    reason: /refused the credentials in the WebSocket upgrade, with status 403/,
  });
  assert.equal((await fetch(new URL('/readyz', proxy.started.metrics))).status, 200);
  const check = await runCommand(['check'], settings);
  assert.deepEqual([check.code, /asks for clients' own credentials/.test(check.stdout)], [0, true]);

  const pages = [];
  for (const path of ['clients', 'packets']) {
    const response = await fetch(new URL(`/api/${path}`, proxy.started.inspector));
    assert.equal(response.status, 200);
    pages.push(await response.text());
  }
  await proxy.stop();
  const captures = readdirSync(CAPTURE_DIR).map((name) => readFileSync(join(CAPTURE_DIR, name), 'latin1'));
  assert.ok(captures.length > 0);
  for (const text of [proxy.stdout, ...pages, ...captures]) assert.doesNotMatch(text, /hunter2/);
});

test('nothing is passed on by default, and a handler that prints its peer prints no query', async (t) => {
  const broker = await startTokenBroker(t);
  let printed;
  const handlers = [{ authAccept: (peer) => Boolean((printed = inspect(peer))) }];
  const proxy = await startLibrary(t, broker.url, { handlers, listener: { url: 'ws://127.0.0.1:0/mqtt' } });
  await assert.rejects(connectClient(t, `${proxy.url}?token=hunter2-good`));
  const { code, kind, message } = await proxy.closes.first();
  assert.deepEqual([code, kind, broker.requests], ['broker-unavailable', 'upgrade-failed', []]);
  assert.match(message, /403; .* set MPROXY_WS_FORWARD/);
  assert.doesNotMatch(printed, /hunter2/);
});

test("a client's query cannot change the broker's path or its own parameters", () => {
  const urlFor = (own, query) =>
    upgradeRequest(`ws://broker:81/mqtt${own}`, ['query'], { query: () => query }).url;
  for (const [own, query, expected] of [
    ['?tenant=a', 'token=t', '?tenant=a&token=t'],
    ['?tenant=a', 'tenant=b&%74enant=c&TENANT&x=1;tenant=d&y=2', '?tenant=a&y=2'],
    ['', 'a=#/../b', '?a=%23/../b'],
    ['', '?a=\xc3\xa9', '??a=%c3%a9'],
    ['', '', ''],
  ])
    assert.equal(urlFor(own, query), `ws://broker:81/mqtt${expected}`);
});

test('a header that cannot be passed on stops the start, and its value is not shown', async () => {
  for (const [WS_FORWARD, message] of [
    ['query,Host', /WS_FORWARD: expected another header than host/],
    ['Sec-WebSocket-Key', /belongs to the proxy's own connection/],
    ['Authorization: hunter2', /expected query or the name of a header/],
    ['*', /expected query or the name of a header/],
  ]) {
    const { code, stderr } = await runCommand(['check'], { WS_FORWARD });
    assert.equal(code, 1);
    assert.match(stderr, message);
    assert.doesNotMatch(stderr, /hunter2/);
  }
});
