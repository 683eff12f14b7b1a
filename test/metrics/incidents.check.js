// Stages each incident against a proxy of its own, all at once, under one real Prometheus with the shipped alerts.
// Only the rules' durations are changed: time runs 15 times as fast.

import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'mqtt';
import { parse } from 'yaml';
import { startMosquitto } from '../support/brokers.js';
import { CONNECT, packet, string } from '../support/bytes.js';
import { createAuthority, selfSigned, servingTls } from '../support/certificates.js';
import { start } from '../support/child.js';
import { connectClient } from '../support/clients.js';
import { COMMAND, environment, serving } from '../support/command.js';
import { tempFile } from '../support/files.js';
import { freePort } from '../support/net.js';
import { as, passwordsOf } from '../support/passwords.js';
import { poll } from '../support/polling.js';
import { needs } from '../support/programs.js';
import { rawClient } from '../support/raw.js';
import { startWebhook } from '../support/webhook.js';
import { ALERTS_FILE, DASHBOARD_FILE, startPrometheus } from './prometheus.js';

const SPEED = 15;
const MINUTE = 60_000 / SPEED;
/** The alerts on floods and storms need 20 minutes of history by the time that they fire. */
const CALM_TIME = 18 * MINUTE;
const PATIENCE = 20 * MINUTE;

/** Keeps 64 kB of heap for each message, for as long as its client is connected. */
const LEAKY_HANDLER = `export default {
  authPublish(client, { topic }) {
    if (topic === 'leak') (client.state.kept ??= []).push(new Array(8192).fill(0.5));
  },
};`;

/** One Prometheus job: a broker, its proxies and their devices. */
class Site {
  metricsPorts = [];

  constructor(t, broker) {
    this.t = t;
    this.broker = broker;
  }

  async newMetricsPort() {
    const port = await freePort();
    this.metricsPorts.push(port);
    return port;
  }

  async startProxy(settings = {}, [program, ...args] = [process.execPath]) {
    const METRICS_PORT = settings.METRICS_PORT ?? (await this.newMetricsPort());
    const env = environment({ TARGET: this.broker.url, LOG_LEVEL: 'info', METRICS_PORT, ...settings });
    return serving(start(this.t, program, [...args, COMMAND], { env }));
  }

  /** Runs `action` at intervals. Returns a function that stops it. */
  every(milliseconds, action) {
    const timer = setInterval(action, milliseconds);
    const stop = () => clearInterval(timer);
    this.t.after(stop);
    return stop;
  }

  /** MQTT.js clients that reconnect by themselves, and report at QoS 1. They take the ports in turn. */
  devices(count, ports, options = {}) {
    const servers = ports.map((port) => ({ host: '127.0.0.1', port }));
    const clients = Array.from({ length: count }, () =>
      connect({ servers, protocol: 'mqtt', reconnectPeriod: 500, ...options }).on('error', () => {}),
    );
    let turn = 0;
    this.every(200, () => {
      const client = clients[turn++ % count];
      if (client.connected) client.publish('sensors/a', '21.5', { qos: 1 });
    });
    const end = () => clients.forEach((client) => client.end(true));
    this.t.after(end);
    return { end, drop: () => clients.forEach((client) => client.stream.destroy()) };
  }
}

/**
 * Each sets up a healthy site. It returns how the incident begins and ends, and the alert that must name it: its name
 * and some of its labels.
 */
const INCIDENTS = {
  async 'a certificate about to expire'(site, t) {
    const lasting = selfSigned(t, '/CN=localhost', 'rsa:2048', 'DNS:localhost');
    const expiring = createAuthority(t).issue();
    const served = { certFile: tempFile(t, 'cert', lasting.cert), keyFile: tempFile(t, 'key', lasting.key) };
    await site.startProxy(servingTls(served));
    const install = (source) =>
      ['certFile', 'keyFile'].forEach((file) => copyFileSync(source[file], served[file]));
    return {
      alert: { alertname: 'MproxyCertificateExpiring', kind: 'server' },
      begin: () => install(expiring),
      end: () => install(lasting),
    };
  },

  async 'a failed ACL reload'(site, t) {
    const ACL_FILE = tempFile(t, 'acl', 'topic #\n');
    site.devices(3, [(await site.startProxy({ ACL_FILE })).port]);
    return {
      alert: { alertname: 'MproxyReloadFailed', file: 'acl' },
      begin: () => writeFileSync(ACL_FILE, 'topik #\n'),
      end: () => writeFileSync(ACL_FILE, 'topic sensors/#\n'),
    };
  },

  async 'a frozen broker'(site) {
    site.devices(3, [(await site.startProxy()).port]);
    return {
      alert: { alertname: 'MproxyBrokerFrozen' },
      begin: () => site.broker.process.kill('SIGSTOP'),
      end: () => site.broker.process.kill('SIGCONT'),
    };
  },

  async 'a tenant that floods, and is limited'(site, t) {
    const PASSWORD_FILE = tempFile(t, 'passwords', passwordsOf('quiet', 'loud'));
    const proxy = await site.startProxy({ PASSWORD_FILE, MAX_PUBLISH_RATE_PER_USER: 20 });
    site.devices(3, [proxy.port], as('quiet'));
    const loud = await connectClient(t, proxy.url, as('loud'));
    const flood = () => loud.publish('a', '', { qos: 1 }, (error) => error || flood());
    return {
      alert: { alertname: 'MproxyClientThrottled', limit: 'publish-rate-per-user' },
      begin: flood,
      end: () => loud.end(true),
    };
  },

  async 'a tenant that floods, with no limit'(site, t) {
    const proxy = await site.startProxy();
    site.devices(3, [proxy.port]);
    const batch = Buffer.concat(Array(500).fill(packet(0x30, string('a'), Buffer.from('x'))));
    let stop;
    return {
      alert: { alertname: 'MproxyMessageFlood' },
      begin() {
        const loud = rawClient(t, proxy.port, CONNECT[4]);
        stop = site.every(100, () => loud.write(batch));
      },
      end: () => stop(),
    };
  },

  async 'a broker that is down'(site, t) {
    site.devices(3, [(await site.startProxy()).port]);
    return {
      alert: { alertname: 'MproxyBrokerDown', target: site.broker.url },
      begin: () => site.broker.stop(),
      end: () => startMosquitto(t, '', site.broker.port),
    };
  },

  async "a broker that refuses the proxy's credentials"(site, t) {
    const passwords = tempFile(t, 'passwords', passwordsOf('proxy'));
    const broker = await startMosquitto(t, `password_file ${passwords}\nallow_anonymous false`);
    const settings = { TARGET: broker.url, TARGET_USERNAME: 'proxy', TARGET_PASSWORD: 'proxy-secret' };
    site.devices(3, [(await site.startProxy(settings)).port]);
    const allowOnly = (user) => {
      writeFileSync(passwords, passwordsOf(user));
      broker.process.kill('SIGHUP');
    };
    return {
      alert: { alertname: 'MproxyBrokerRefusesCredentials', target: broker.url },
      begin: () => allowOnly('another'),
      end: () => allowOnly('proxy'),
    };
  },

  async 'a broker that refuses new devices'(site, t) {
    const passwords = tempFile(t, 'passwords', passwordsOf('old'));
    const broker = await startMosquitto(t, `password_file ${passwords}\nallow_anonymous false`);
    const proxy = await site.startProxy({ TARGET: broker.url });
    site.devices(3, [proxy.port], as('old'));
    return {
      alert: { alertname: 'MproxyBrokerRejectsClients' },
      begin: () => site.devices(10, [proxy.port], as('new', { reconnectOnConnackError: true })),
      end() {
        writeFileSync(passwords, passwordsOf('old', 'new'));
        broker.process.kill('SIGHUP');
      },
    };
  },

  async 'a login back end that is down'(site, t) {
    const hook = await startWebhook(t, () => ({ result: 'allow' }));
    const devices = site.devices(3, [(await site.startProxy({ AUTH_URL: hook.url })).port], as('a'));
    return {
      alert: { alertname: 'MproxyLoginBackendDown', method: 'webhook' },
      begin() {
        hook.server.close().closeAllConnections();
        devices.drop();
      },
      end: () => hook.server.listen(Number(new URL(hook.url).port), '127.0.0.1'),
    };
  },

  async 'an ACL back end that is down'(site, t) {
    const hook = await startWebhook(t, () => ({ result: 'allow' }));
    const devices = site.devices(3, [
      (await site.startProxy({ ACL_URL: hook.url, ACL_CACHE_TTL: `${MINUTE}ms` })).port,
    ]);
    return {
      alert: { alertname: 'MproxyHandlerFailing', handler: 'acl' },
      begin() {
        hook.answer = () => 503;
        devices.drop();
      },
      end: () => (hook.answer = () => ({ result: 'allow' })),
    };
  },

  async 'a reconnect storm'(site) {
    const devices = site.devices(150, [(await site.startProxy()).port]);
    let stop;
    return {
      alert: { alertname: 'MproxyReconnectStorm' },
      begin: () => (stop = site.every(MINUTE, devices.drop)),
      end: () => stop(),
    };
  },

  async 'memory running out'(site, t) {
    const HANDLERS = tempFile(t, 'leaky.mjs', LEAKY_HANDLER);
    const node = [process.execPath, '--max-old-space-size=128', '--max-semi-space-size=2'];
    const proxy = await site.startProxy({ HANDLERS }, node);
    site.devices(3, [proxy.port]);
    let greedy;
    return {
      alert: { alertname: 'MproxyMemoryPressure' },
      async begin() {
        greedy = rawClient(t, proxy.port, CONNECT[4]);
        await greedy.packets.first();
        greedy.write(Buffer.concat(Array(4000).fill(packet(0x30, string('leak'), Buffer.alloc(8000)))));
      },
      end: () => greedy.destroy(),
    };
  },

  async 'descriptors running out'(site) {
    // The limit is above what 256 descriptors allow, so it is the descriptors that run short.
    const proxy = await site.startProxy({ MAX_CONNECTIONS: 1000 }, [
      'prlimit',
      '--nofile=256',
      process.execPath,
    ]);
    site.devices(3, [proxy.port]);
    let crowd;
    return {
      alert: { alertname: 'MproxyConnectionsExhausted' },
      begin: () => (crowd = site.devices(96, [proxy.port])),
      end: () => crowd.end(),
    };
  },

  async 'a proxy that has died'(site) {
    const proxy = await site.startProxy();
    return {
      alert: { alertname: 'MproxyDown' },
      begin: () => proxy.stop(),
      end: () => site.startProxy({ METRICS_PORT: site.metricsPorts[0] }),
    };
  },

  async 'healthy traffic'(site, t) {
    const proxy = await site.startProxy({
      PASSWORD_FILE: tempFile(t, 'passwords', passwordsOf('a')),
      ACL_FILE: tempFile(t, 'acl', 'user a\ntopic sensors/#\n'),
      METRICS_TOPICS: 'sensors/#',
      MAX_PUBLISH_RATE: 100,
    });
    site.devices(50, [proxy.port], as('a'));
    await (await connectClient(t, proxy.url, as('a'))).subscribeAsync('sensors/#', { qos: 1 });
    // Sensors that connect for each report, a mistyped password, a denied message and a port scan are all ordinary.
    site.every(100, async () => {
      const sensor = connect(proxy.url, { reconnectPeriod: 0, ...as('a') }).on('error', () => {});
      sensor.publish('forbidden', '', { qos: 1 }, () => sensor.end());
    });
    site.every(MINUTE, () => {
      connectClient(t, proxy.url, as('a', { password: 'typo' })).catch(() => {});
      rawClient(t, proxy.port).end();
    });
    return { begin: () => sleep(10 * MINUTE) };
  },

  async 'a gradual restart'(site) {
    const old = await site.startProxy({ SHUTDOWN_SPREAD: `${2 * MINUTE}ms`, SHUTDOWN_TIMEOUT: '1m' });
    const next = { MQTT_PORT: await freePort(), METRICS_PORT: await site.newMetricsPort() };
    site.devices(300, [old.port, next.MQTT_PORT]);
    return {
      async begin() {
        const proxy = await site.startProxy(next);
        await old.stop('SIGTERM');
        await proxy.logged({ msg: 'connected' }, 300);
        await sleep(8 * MINUTE);
      },
    };
  },
};

async function play(t, prometheus, job, { alert, begin, end }) {
  const firing = `ALERTS{alertstate="firing", job="${job}"}`;
  const everFired = async () =>
    (await prometheus.query(`count by (alertname) (last_over_time(${firing}[1h]))`)).map(
      ({ metric }) => metric.alertname,
    );
  const alerts = async () => (await sleep(500), prometheus.query(firing));
  const waitFor = async (what, isReached) => {
    const since = performance.now();
    let current;
    while (!isReached((current = await alerts())))
      assert.ok(performance.now() - since < PATIENCE, `it never ${what}: ${JSON.stringify(current)}`);
    t.diagnostic(`${job}: ${what} after ${((performance.now() - since) / MINUTE).toFixed(1)} scaled minutes`);
    return current;
  };

  assert.deepEqual(await everFired(), []);
  await begin();
  if (alert) {
    const [{ metric }] = await waitFor('fired', (current) => current.length > 0);
    assert.deepEqual(metric, { ...metric, ...alert });
    // Let the incident last, so that a wrong alert has the time to fire too.
    await sleep(4 * MINUTE);
    await end();
    await waitFor('cleared', (current) => current.length === 0);
  }
  assert.deepEqual(await everFired(), alert ? [alert.alertname] : []);
}

async function checkDashboard(prometheus, start) {
  const { panels, templating } = JSON.parse(readFileSync(DASHBOARD_FILE, 'utf8'));
  const filled = (query) =>
    query.replaceAll('$__rate_interval', `${2 * MINUTE}ms`).replace(/\$(?:namespace|job|instance)\b/g, '.*');
  for (const { title, targets = [] } of panels) {
    for (const { expr, legendFormat } of targets) {
      const range = { query: filled(expr), start, end: Date.now() / 1000, step: 2 };
      const { result } = await prometheus.api('query_range', range);
      const series = result.find(({ values }) => values.some(([, value]) => Number.isFinite(Number(value))));
      assert.ok(series, `${title} shows nothing: ${expr}`);
      for (const [, label] of legendFormat.matchAll(/\{\{(\w+)\}\}/g))
        assert.ok(label in series.metric, `${title} has no ${label}`);
    }
  }
  for (const { query } of templating.list.filter(({ type }) => type === 'query')) {
    const [, selector, label] = /^label_values\((.+), (\w+)\)$/.exec(filled(query));
    const values = await prometheus.api(`label/${label}/values`, { 'match[]': selector });
    // Only Kubernetes has namespaces, and the panels must work without one.
    assert.equal(values.length > 0, label !== 'namespace', query);
  }
}

const OPTIONS = { ...needs('prometheus', 'mosquitto', 'openssl', 'prlimit'), concurrency: true };

test('every incident fires the alert that names it, and no other', OPTIONS, async (t) => {
  const staged = await Promise.all(
    Object.entries(INCIDENTS).map(async ([job, setUp]) => {
      const site = new Site(t, await startMosquitto(t));
      return { job, site, incident: await setUp(site, t) };
    }),
  );
  const jobs = Object.fromEntries(staged.map(({ job, site }) => [job, site.metricsPorts]));
  const prometheus = await startPrometheus(t, jobs, SPEED);
  const startedAt = Date.now() / 1000;
  await poll(async () => (await prometheus.query('mproxy_build_info')).length === staged.length);
  await sleep(CALM_TIME);
  await Promise.all(
    staged.map(({ job, incident }) => t.test(job, (own) => play(own, prometheus, job, incident))),
  );

  await t.test('every alert was staged, and could be evaluated', async () => {
    const shipped = parse(readFileSync(ALERTS_FILE, 'utf8')).groups[0].rules.map(({ alert }) => alert);
    const expected = staged.flatMap(({ incident }) => incident.alert?.alertname ?? []);
    assert.deepEqual(shipped.toSorted(), expected.toSorted());
    const { groups } = await prometheus.api('rules');
    assert.deepEqual(
      groups[0].rules.filter(({ health }) => health !== 'ok'),
      [],
    );
  });
  await t.test('every query of the dashboard has data', () => checkDashboard(prometheus, startedAt));
});
