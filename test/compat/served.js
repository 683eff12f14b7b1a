// Collects the names that only a running proxy shows, such as log fields, metrics and API fields. It runs traffic and
// failures that trigger one of each.

import { once } from 'node:events';
import { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTcpServer } from 'node:net';
import { startAedes } from '../support/brokers.js';
import { CONNECT } from '../support/bytes.js';
import { createAuthority, servingTls } from '../support/certificates.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, serving, startProxy } from '../support/command.js';
import { tempFile, tempFolder } from '../support/files.js';
import { freePort, listen } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { rawClient, startSilentBroker } from '../support/raw.js';
import { JWT_SECRET, renewingClient } from '../support/renewing-client.js';
import { startHere } from '../support/service.js';
import { startWebhook } from '../support/webhook.js';
import { paths } from './declared.js';

const HANDLER = `export default { async authPublish(_client, message) {
  if (message.topic === 'fail') throw new Error('down');
  if (message.topic === 'old') message.topic = 'new';
  if (message.topic === 'cut') process.emitWarning('odd', { code: 'ODD' }), void Promise.reject(new Error('stray'));
  return message.topic !== 'denied';
} };`;

/** A CONNECT whose flags announce a user name that is missing. */
const BAD_CONNECT = "10 0d 00 04 'MQTT' 04 82 00 3c 00 01 'd'";

const FILTERS = 'client=a&connection=1&topic=a&type=publish&outcome=denied';
const PAGES = [
  `packets?${FILTERS}&limit=1`,
  `stream?${FILTERS}&recent=1&rate=1`,
  `capture.pcapng?${FILTERS}`,
  'packets.csv?direction=uplink&hide=acks&from=2h',
  'packets?with=answers',
  'stream?recent=all',
  'why?client=a',
  'why?topic=new',
  'topic?topic=new',
];

/** The fields of each log line, prefixed with its `msg` up to the first colon. */
const logged = (proxy) => proxy.lines().flatMap((line) => paths(line, `${line.msg.split(':')[0]}: `));

async function inspectorNames({ inspector, metrics }) {
  const text = async (path) => (await fetch(`${inspector}api/${path}`)).text();
  const api = [];
  const route = [];
  for (const path of ['overview', 'clients', 'topics', 'diagnoses', 'packets', 'packets/1', 'why?topic=new'])
    api.push(...paths(JSON.parse(await text(path)), `${path.split('?')[0]} `));
  for (const url of [
    ...PAGES.map((page) => new URL(`api/${page}`, inspector)),
    new URL('healthz', metrics),
    new URL('readyz', metrics),
  ]) {
    const { ok, body } = await fetch(url);
    await body.cancel();
    if (ok) route.push(url.pathname + url.search);
  }
  // A parameter's allowed values are taken from its error message for an invalid value.
  for (const name of ['type', 'direction', 'outcome', 'hide', 'with']) {
    const [, words = ''] = /one or more of (.*)"/.exec(await text(`packets?${name}=0`)) ?? [];
    route.push(...words.split(', ').map((word) => `GET /api/packets?${name}=${word}`));
  }
  // Spreadsheets and scripts depend on a column's position too.
  const columns = (await text('packets.csv')).split('\n')[0].split(',');
  return { api, route, csv: columns.map((name, index) => `${index + 1} ${name}`) };
}

async function metricNames({ metrics }) {
  const samples = [...(await (await fetch(metrics)).text()).matchAll(/^(mproxy_\w+)(\{.*\})?/gm)];
  return samples.flatMap(([, name, labels = '']) => [
    name,
    ...(labels.match(/\w+(?==")/g) ?? []).map((label) => `${name} ${label}`),
    // No type lists the values of these labels.
    ...(name.startsWith('mproxy_queue') ? labels.match(/\w+="[^"]*"/g).map((pair) => `${name} ${pair}`) : []),
  ]);
}

async function enforcingProxyNames(t, broker) {
  const target = createServer((_request, response) => response.end());
  const files = {
    PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
    HANDLERS: tempFile(t, 'handler.mjs', HANDLER),
    RULES_FILE: tempFile(t, 'rules.yaml', 'rules:\n- { name: all, last: true }'),
    CAPTURE_DIR: tempFolder(t),
  };
  const proxy = await startProxy(t, {
    ...files,
    TARGET: broker.url,
    HTTP_TARGET: `http://127.0.0.1:${await listen(t, target)}`,
    HTTP_PUBLIC_PATHS: '/*',
    METRICS_PORT: 0,
    INSPECTOR_PORT: 0,
    INSPECTOR_CONTROLS: true,
  });
  rmSync(files.CAPTURE_DIR, { recursive: true });
  const client = await connectClient(t, proxy.url, as('a', { will: { topic: 'will', payload: '' } }));
  await client.subscribeAsync(['#', 'gone']);
  await client.unsubscribeAsync('gone');
  for (const [topic, payload] of Object.entries({ old: 'text', denied: Buffer.of(255), cut: '{"a": 1, "b' }))
    await client.publishAsync(topic, payload, { qos: 1, retain: true, dup: true });
  await client.messages.atLeast(2);
  for (const [path, body] of [
    ['clients/1/deliver', { topic: 'own' }],
    ['faults', { action: 'drop', client: 'nobody' }],
  ])
    await fetch(`${proxy.started.inspector}api/${path}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(body),
    });
  for (let count = 0; count < 30; count++) client.publish('denied', '');
  client.publish('fail', '');
  for (const bytes of ["'GET / HTTP/1.1'", BAD_CONNECT]) await rawClient(t, proxy.port, bytes).ended;
  for (const path of ['/', '/a;b']) await fetch(new URL(path, proxy.urls.ws.replace('ws', 'http')));
  appendFileSync(files.HANDLERS, '\n');
  writeFileSync(files.RULES_FILE, 'broken');
  proxy.process.kill('SIGHUP');
  for (const msg of ['closed', 'reloaded', /^reload failed/, /^a handler has/, /^the capture drops/])
    await proxy.logged({ msg });

  const names = { ...(await inspectorNames(proxy.started)), metric: await metricNames(proxy.started) };
  await proxy.stop('SIGTERM');
  return { ...names, log: logged(proxy) };
}

/** A proxy in audit-only mode, whose webhook answers 404, and one of whose clients violates the protocol. */
async function auditingProxyNames(t, broker) {
  const hook = await startWebhook(t, () => 404);
  const proxy = await startHere(t, {
    TARGET: broker.url,
    AUTH_URL: hook.url,
    ACL_URL: hook.url,
    AUDIT_ONLY: true,
  });
  const session = { clientId: 'away', clean: false };
  const earlier = await connectClient(t, broker.url, session);
  await earlier.subscribeAsync('queued');
  await earlier.endAsync();
  await (await connectClient(t, proxy.url, as('a', session))).publishAsync('queued', '');
  await proxy.logged({ msg: 'delivery may be lost' });
  await proxy.logged({ msg: 'would deny', action: 'publish' });
  rawClient(t, proxy.port, `${CONNECT[4]} 30 03 00 01 '+'`);
  await proxy.logged({ msg: 'closed' });
  await proxy.stop();
  const webhook = hook.questions.flatMap((asked) => paths(asked, 'action' in asked ? 'acl ' : 'login '));
  return { webhook, log: logged(proxy) };
}

/** A proxy that starts before its broker, and whose only check is a custom handler. */
async function lateBrokerNames(t) {
  const port = await freePort();
  const proxy = await startHere(t, {
    TARGET: `mqtt://127.0.0.1:${port}`,
    HANDLERS: tempFile(t, 'own.mjs', 'export default { authConnect() {} };'),
    METRICS_PORT: 0,
  });
  await proxy.logged({ msg: 'broker unreachable' });
  const broker = createTcpServer((socket) => socket.destroy());
  await once(broker.listen(port, '127.0.0.1'), 'listening');
  t.after(() => broker.close());
  await poll(async () => (await fetch(new URL('readyz', proxy.started.metrics))).ok);
  await proxy.logged({ msg: 'broker reachable' });
  await proxy.stop();
  return { log: logged(proxy) };
}

/** A proxy on TLS that throttles a client, and whose broker first refuses its credentials and later freezes. */
async function troubledBrokerNames(t) {
  let isAllowed = false;
  const broker = await startAedes(t, {
    authenticate: (_client, _user, _password, done) => done(null, isAllowed),
    authorizePublish: (_client, _packet, done) =>
      void proxy.logged({ msg: 'broker not answering' }).then(() => done()),
  });
  const proxy = await startHere(t, {
    ...servingTls(createAuthority(t).issue()),
    TARGET: broker.url,
    TARGET_USERNAME: 'proxy',
    MAX_PUBLISH_RATE: 1,
    METRICS_PORT: 0,
    METRICS_TOPICS: '#',
  });
  const connect = () => connectClient(t, proxy.url, as('a', { rejectUnauthorized: false }));
  await connect().catch(() => (isAllowed = true));
  const client = await connect();
  await Promise.all(['a', 'b'].map((topic) => client.publishAsync(topic, '', { qos: 1 })));
  await proxy.logged({ msg: 'broker answers again' });
  const metric = await metricNames(proxy.started);
  await proxy.stop();
  return { metric, log: logged(proxy) };
}

/** A proxy that traces a client, whose env file is then edited, and whose client renews its login. */
async function tracingProxyNames(t, broker) {
  const path = tempFile(t, '.env', 'MPROXY_LOG_CLIENTS=d');
  const env = environment({ TARGET: broker.url, LOG_LEVEL: 'info', JWT_SECRET, JWT_AUTH_METHODS: 'JWT' });
  const proxy = await serving(start(t, process.execPath, [COMMAND, '--env-file', path], { env }));
  await renewingClient(t, proxy.port, ['before'], ['after']);
  await proxy.logged({ msg: 'login renewed' });
  writeFileSync(path, 'MPROXY_LOG_TOPICS=a\nMPROXY_LOG_LEVEL=warn\nMPROXY_MAX_CONNECTIONS=5');
  proxy.process.kill('SIGHUP');
  await proxy.logged({ msg: 'log settings changed' });
  return { log: logged(proxy) };
}

/** For each proxy, its names by kind. */
export async function served(t) {
  return Promise.all([
    enforcingProxyNames(t, await startAedes(t)),
    auditingProxyNames(t, await startAedes(t)),
    lateBrokerNames(t),
    troubledBrokerNames(t),
    tracingProxyNames(t, await startSilentBroker(t)),
  ]);
}
