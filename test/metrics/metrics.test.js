import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { test } from 'node:test';
import { DurationHistogram, EventCounters } from '../../dist/lib/metrics/counters.js';
import { startAedes } from '../support/brokers.js';
import { connectClient } from '../support/clients.js';
import { runCommand, startProxy } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { poll } from '../support/polling.js';
import { ask, scrape } from './scrape.js';

const RULES = `export default {
  name: 'the "rules"',
  async authConnect() {},
  authPublish(client, { topic }) {
    if (topic === 'private/throws') throw new Error('private');
    return topic !== 'private/denied';
  },
};`;

async function startMetered(t, settings = {}) {
  const broker = await startAedes(t);
  const HANDLERS = tempFile(t, 'rules.mjs', RULES);
  return startProxy(t, { TARGET: broker.url, METRICS_PORT: 0, HANDLERS, ...settings });
}

test('counts packets and their bytes by direction and type', async (t) => {
  const proxy = await startMetered(t);
  const client = await connectClient(t, proxy.url);
  for (let sent = 0; sent < 3; sent++) await client.publishAsync('a/b', 'hello', { qos: 1 });

  // Use the second scrape, to show that scraping does not change the counts.
  await scrape(proxy);
  const series = await scrape(proxy);
  assert.equal(series['mproxy_packets_total{direction="uplink",type="publish"}'], 3);
  assert.equal(series['mproxy_packet_bytes_total{direction="uplink",type="publish"}'], 3 * 14);
  assert.equal(series['mproxy_packets_total{direction="downlink",type="puback"}'], 3);
  assert.equal(series['mproxy_packet_bytes_total{direction="downlink",type="puback"}'], 3 * 4);
});

test('counts connections that are open, accepted, closed and rejected', async (t) => {
  const proxy = await startMetered(t);
  assert.equal((await scrape(proxy)).mproxy_connections_open, 0);
  const [leaving] = await Promise.all([1, 2, 3].map(() => connectClient(t, proxy.url)));
  await leaving.endAsync();
  connect(proxy.port, '127.0.0.1').end('GET / HTTP/1.1\r\n\r\n').resume();

  const closed = 'mproxy_connections_closed_total{reason="client-disconnected",by="client"}';
  const rejected = 'mproxy_connections_rejected_total{reason="not-mqtt",by="client"}';
  const series = await poll(() => scrape(proxy).then((now) => now[closed] && now[rejected] && now));
  assert.deepEqual(
    [
      series.mproxy_connections_open,
      series.mproxy_connections_accepted_total,
      series[closed],
      series[rejected],
    ],
    [2, 3, 1, 1],
  );
});

test('counts denials and hook failures by handler, with no client id or topic in the labels', async (t) => {
  const proxy = await startMetered(t);
  const client = await connectClient(t, proxy.url, { clientId: 'private-id', username: 'private-user' });
  await client.publishAsync('private/denied', '', { qos: 1 });
  await client.publishAsync('private/denied', '', { qos: 1 });
  client.publish('private/throws', '');
  await client.closed;

  const series = await scrape(proxy);
  assert.equal(series['mproxy_denials_total{action="publish",handler="the \\"rules\\""}'], 2);
  assert.equal(series['mproxy_hook_failures_total{hook="authPublish",handler="the \\"rules\\""}'], 1);
  assert.equal(series['mproxy_connections_closed_total{reason="hook-failed",by="proxy"}'], 1);
  assert.doesNotMatch((await ask(proxy, '/metrics')).body, /private/);
});

test('times the broker and async gates, but not sync ones', async (t) => {
  const proxy = await startMetered(t);
  const client = await connectClient(t, proxy.url);
  await client.publishAsync('a', '', { qos: 1 });

  const series = await scrape(proxy);
  assert.equal(series.mproxy_broker_connect_duration_seconds_count, 1);
  assert.ok(series.mproxy_broker_connect_duration_seconds_sum > 0);
  assert.equal(series['mproxy_gate_duration_seconds_bucket{gate="authConnect",le="+Inf"}'], 1);
  assert.equal(series['mproxy_gate_duration_seconds_count{gate="authPublish"}'], undefined);
});

test('a histogram is cumulative, in seconds, and counts a bound into its own bucket', () => {
  const histogram = new DurationHistogram();
  for (const milliseconds of [0, 1, 1.5, 59_997.5]) histogram.observe(milliseconds);
  const series = Object.fromEntries(
    histogram.samples('wait').map(({ metricName, labels, value }) => [labels.le ?? metricName, value]),
  );
  assert.deepEqual(
    ['0.0001', '0.0005', '0.001', '0.0025', '10', '+Inf', 'wait_count', 'wait_sum'].map((key) => series[key]),
    [1, 1, 2, 3, 3, 4, 4, 60],
  );
});

test('counts the log lines that a blocked output loses', async (t) => {
  const proxy = await startMetered(t, { LOG_PAYLOAD_BYTES: '64KiB' });
  const client = await connectClient(t, proxy.url);
  assert.equal((await scrape(proxy)).mproxy_log_lines_dropped_total, 0);
  proxy.process.stdout.pause();
  for (let sent = 0; sent < 100; sent++) await client.publishAsync('a', 'x'.repeat(65_536), { qos: 1 });
  assert.ok((await scrape(proxy)).mproxy_log_lines_dropped_total > 0);
});

test("serves Prometheus's text format, with Node's own metrics", async (t) => {
  const { status, headers, body } = await ask(await startMetered(t), '/metrics');
  assert.equal(status, 200);
  assert.equal(headers.get('content-type'), 'text/plain; version=0.0.4; charset=utf-8');
  assert.match(body, /^process_resident_memory_bytes [1-9]/m);
  assert.match(body, /^nodejs_heap_size_used_bytes [1-9]/m);
  assert.doesNotMatch(body, /nodejs_active_/);
  const version = (await runCommand(['--version'])).stdout.trim();
  assert.ok(body.includes(`mproxy_build_info{version="${version}"} 1`));
});

test('the docs list every metric with its type, and no other', async (t) => {
  const { body } = await ask(await startMetered(t), '/metrics');
  const docs = readFileSync(new URL('../../docs/metrics.md', import.meta.url), 'utf8');
  const pairs = (text, pattern) => [...text.matchAll(pattern)].map(([, name, type]) => `${name} ${type}`);
  assert.deepEqual(
    pairs(docs, /^\| `(mproxy_\w+)` +\| (\w+)/gm),
    pairs(body, /^# TYPE (mproxy_\w+) (\w+)/gm),
  );
});

test('loads prom-client at the first scrape, and no sooner', async (t) => {
  const spy = `import { Session } from 'node:inspector';
    export default ({ logger }) => ({
      connect() {
        const loaded = [];
        const session = new Session();
        session.connect();
        session.on('Debugger.scriptParsed', ({ params }) => loaded.push(params.url)).post('Debugger.enable');
        session.disconnect();
        logger.info({ isLoaded: loaded.some((path) => path.includes('prom-client')) }, 'modules');
      },
    });`;
  const proxy = await startMetered(t, { HANDLERS: tempFile(t, 'spy.mjs', spy) });
  await ask(proxy, '/readyz');
  await connectClient(t, proxy.url);
  assert.equal((await proxy.logged({ msg: 'modules' })).isLoaded, false);
  await scrape(proxy);
  await connectClient(t, proxy.url);
  assert.equal((await proxy.logged({ msg: 'modules' }, 2)).isLoaded, true);
});

test('has no hook that runs for every packet', () => {
  assert.deepEqual(
    Object.keys(new EventCounters().handler).filter((hook) => /^(?:packet$|publish$|auth)/.test(hook)),
    [],
  );
});
