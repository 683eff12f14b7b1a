import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { parse } from 'yaml';
import { readSettings } from '../../dist/lib/config/environment.js';
import { run } from '../support/child.js';
import { tempFolder } from '../support/files.js';
import { needs } from '../support/programs.js';
import { CHECKOUT } from './checkout.js';
import { examples } from './docs.js';
import { CHART, parentChart, render, renderNotes, template, variablesOf } from './helm.js';
import { EVERY_OPTION, STANDALONE, VARIANTS } from './variants.js';

const HELM = needs('helm');

/** kubernetes-models has no models of the Prometheus Operator's custom resources. */
async function assertValid({ all, pod, StatefulSet }) {
  for (const manifest of all.filter(({ apiVersion }) => !apiVersion.startsWith('monitoring.'))) {
    const { [manifest.kind]: Model } = await import(
      `kubernetes-models/${manifest.apiVersion}/${manifest.kind}`
    );
    new Model(manifest).validate();
    assert.match(manifest.metadata.name, /^[a-z][a-z\d-]{0,62}$/);
  }
  const claims = StatefulSet?.spec.volumeClaimTemplates?.map(({ metadata }) => metadata) ?? [];
  const mounts = pod.spec.containers.flatMap(({ volumeMounts = [] }) => volumeMounts);
  const names = (items) => new Set(items.map(({ name }) => name));
  assert.deepEqual(names(mounts), names([...(pod.spec.volumes ?? []), ...claims]));
  const ports = pod.spec.containers.flatMap(({ ports = [] }) => ports);
  for (const key of ['name', 'containerPort'])
    assert.equal(new Set(ports.map((port) => port[key])).size, ports.length, `a port's ${key} is repeated`);
  assert.ok(!mounts.some((mount) => 'subPath' in mount), 'a subPath mount is never updated');
}

function settingsOf(container) {
  const variables = Object.entries(variablesOf(container));
  return readSettings(
    Object.fromEntries(variables.map(([key, value]) => [key, value.secretKeyRef ? 'secret' : value])),
  );
}

function assertSelects(selector, { metadata }) {
  assert.notDeepEqual(selector, {});
  assert.deepEqual({ ...metadata.labels, ...selector }, metadata.labels);
}

for (const [name, values] of Object.entries(VARIANTS)) {
  test(`${name}: lints, is valid, and has settings that the proxy accepts`, HELM, async () => {
    const lint = await run('helm', ['lint', '--strict', CHART, '-f', '-'], { input: JSON.stringify(values) });
    assert.equal(lint.code, 0, lint.stdout + lint.stderr);

    const release = await render(values);
    await assertValid(release);
    for (const { spec } of release.all.filter(({ kind }) =>
      /Service$|Set|Deployment|Budget|Policy/.test(kind),
    ))
      assertSelects(spec.podSelector?.matchLabels ?? spec.selector.matchLabels ?? spec.selector, release.pod);

    for (const proxy of release.proxies) assert.deepEqual(settingsOf(proxy).warnings, []);
  });
}

test('every container meets the restricted Pod Security Standard, and has resources', HELM, async () => {
  const { pod } = await render();
  assert.equal(pod.spec.automountServiceAccountToken, false);
  assert.equal(pod.spec.containers.length, 2);
  for (const { securityContext, resources } of pod.spec.containers) {
    const { runAsUser, runAsGroup, ...rest } = securityContext;
    assert.ok(runAsUser > 0 && runAsGroup > 0);
    assert.deepEqual(rest, {
      runAsNonRoot: true,
      readOnlyRootFilesystem: true,
      allowPrivilegeEscalation: false,
      capabilities: { drop: ['ALL'] },
      seccompProfile: { type: 'RuntimeDefault' },
    });
    assert.ok(resources.requests.cpu && resources.requests.memory && resources.limits.memory);
  }
});

test("the broker outlives the proxy's drain, and the grace period outlasts both", HELM, async () => {
  const values = { shutdown: { timeoutSeconds: 45 } };
  const { pod, proxy, broker } = await render(values, CHART, '--kube-version', '1.30.0');
  assert.equal(variablesOf(proxy).MPROXY_SHUTDOWN_TIMEOUT, '45s');
  assert.deepEqual(broker.lifecycle.preStop, { sleep: { seconds: 46 } });
  assert.equal(pod.spec.terminationGracePeriodSeconds, 65);

  const older = await render(values, CHART, '--kube-version', '1.29.9');
  assert.deepEqual(older.broker.lifecycle.preStop, { exec: { command: ['sleep', '46'] } });
});

test('the shutdown spread is added to every timeout that waits for a stop', HELM, async () => {
  const shutdown = { spreadSeconds: 120 };
  const { pod, proxy, broker } = await render({ shutdown }, CHART, '--kube-version', '1.30.0');
  const { SHUTDOWN_DELAY, SHUTDOWN_SPREAD, SHUTDOWN_TIMEOUT } = settingsOf(proxy).settings;
  assert.deepEqual([SHUTDOWN_DELAY, SHUTDOWN_SPREAD, SHUTDOWN_TIMEOUT], [5000, 120_000, 130_000]);
  assert.deepEqual(
    [broker.lifecycle.preStop.sleep.seconds, pod.spec.terminationGracePeriodSeconds],
    [131, 150],
  );
  const { spec } = (await render({ ...STANDALONE, shutdown })).Deployment;
  assert.deepEqual([spec.minReadySeconds, spec.progressDeadlineSeconds], [130, 730]);
});

test('processes differ only in their ports, on which each is probed and scraped', HELM, async () => {
  const one = await render(EVERY_OPTION);
  const three = await render({ ...EVERY_OPTION, processes: 3 });
  const headless = three.named('Service', 'mqtt-mproxy-headless').spec.ports;
  const common = ({ image, envFrom, volumeMounts, resources, securityContext }) => ({
    image,
    envFrom,
    volumeMounts,
    resources,
    securityContext,
  });
  assert.deepEqual(
    three.proxies.map(({ name }) => name),
    ['mproxy', 'mproxy-2', 'mproxy-3'],
  );
  for (const [index, proxy] of three.proxies.entries()) {
    const metrics = 9464 + 2 * index;
    assert.deepEqual(common(proxy), common(one.proxy));
    assert.deepEqual(variablesOf(proxy), {
      ...variablesOf(one.proxy),
      MPROXY_REUSE_PORT: 'true',
      MPROXY_METRICS_PORT: `${metrics}`,
      MPROXY_INSPECTOR_PORT: `${metrics + 1}`,
    });
    const { name } = proxy.ports.find(({ containerPort }) => containerPort === metrics);
    for (const probe of ['startup', 'liveness', 'readiness'])
      assert.equal(proxy[`${probe}Probe`].httpGet.port, metrics);
    assert.deepEqual(headless[index], { name, port: metrics, targetPort: name });
    assert.equal(three.ServiceMonitor.spec.endpoints[index].port, name);
    assert.deepEqual(three.NetworkPolicy.spec.ingress[1].ports[index], { port: metrics });
  }
  assert.deepEqual(three.proxy.ports, one.proxy.ports);
  assert.deepEqual(three.named('Service', 'mqtt-mproxy'), one.named('Service', 'mqtt-mproxy'));
});

test(
  'the Service has the listeners, the headless one has metrics, and nothing has the inspector',
  HELM,
  async () => {
    const { named, proxy, ServiceMonitor, NetworkPolicy } = await render(EVERY_OPTION);
    const service = named('Service', 'mqtt-mproxy');
    const headless = named('Service', 'mqtt-mproxy-headless');
    const ports = ({ spec }) =>
      Object.fromEntries(spec.ports.map(({ targetPort, port }) => [targetPort, port]));
    assert.deepEqual(ports(service), { mqtt: 1883, mqtts: 8883, ws: 8080, wss: 443 });
    assert.deepEqual(ports(headless), { metrics: 9464 });

    const { settings } = settingsOf(proxy);
    assert.deepEqual([settings.INSPECTOR_HOST, settings.INSPECTOR_PORT], ['127.0.0.1', 9465]);
    assert.deepEqual([settings.MQTT_HOST, settings.WS_HOST, settings.METRICS_HOST], Array(3).fill('0.0.0.0'));

    assertSelects(ServiceMonitor.spec.selector.matchLabels, headless);
    assert.equal(ServiceMonitor.spec.endpoints[0].port, headless.spec.ports[0].name);
    assert.deepEqual(NetworkPolicy.spec.ingress, [
      {
        ports: [1883, 8883, 8080, 8081].map((port) => ({ port })),
        from: EVERY_OPTION.networkPolicy.clientsFrom,
      },
      { ports: [{ port: 9464 }], from: [{ namespaceSelector: {} }] },
    ]);
  },
);

test(
  'the autoscaler aims at most of a core for each process, or at a share of the request',
  HELM,
  async () => {
    const targetOf = async (autoscaling, processes = 1) =>
      (await render({ ...STANDALONE, processes, autoscaling: { enabled: true, ...autoscaling } }))
        .HorizontalPodAutoscaler.spec.metrics[0].resource.target;
    assert.deepEqual(await targetOf({}), { type: 'AverageValue', averageValue: '700m' });
    assert.equal((await targetOf({}, 3)).averageValue, '2100m');
    assert.equal((await targetOf({ targetCPU: '0.55' }, 2)).averageValue, '1100m');
    assert.deepEqual(await targetOf({ targetCPUUtilizationPercentage: 80 }), {
      type: 'Utilization',
      averageUtilization: 80,
    });
  },
);

test("the broker's soft descriptor limit is raised as far as the hard one lets it", HELM, async () => {
  const [shell, flag, script, program] = (await render({})).broker.command;
  const limits = 'ulimit -Sn 1024 && ulimit -Hn 2000 && exec "$@"';
  const { stdout } = await run('sh', ['-c', limits, 'sh', shell, flag, script, 'sh', '-c', 'ulimit -Sn']);
  assert.deepEqual([program, stdout], ['mosquitto', '2000\n']);
});

test("`helm upgrade --reuse-values` works, which keeps a released chart's defaults", HELM, async (t) => {
  const chart = tempFolder(t);
  cpSync(CHART, chart, { recursive: true });
  for (const values of [{}, { ...STANDALONE, autoscaling: { enabled: true } }]) {
    const expected = variablesOf((await render(values)).proxy);
    // The older charts set the log level in `env`, and it stays there.
    const withLevel = { ...expected, MPROXY_LOG_LEVEL: 'info' };
    const releases = { '76418b7': withLevel, '82d32a7': withLevel, '93abdf5': withLevel, febf5b8: expected };
    for (const [release, variables] of Object.entries(releases)) {
      cpSync(join(CHECKOUT, `test/compat/values-${release}.yaml`), join(chart, 'values.yaml'));
      const rendered = await render(values, chart);
      await assertValid(rendered);
      assert.deepEqual(variablesOf(rendered.proxy), variables);
      assert.doesNotMatch((await template(values, chart)).stdout, /WARNING/);
    }
  }
  cpSync(join(CHECKOUT, 'test/compat/values-93abdf5.yaml'), join(chart, 'values.yaml'));
  const { named } = await render({ dashboard: { enabled: true } }, chart);
  assert.equal(named('ConfigMap', 'mqtt-mproxy-dashboard').metadata.labels.grafana_dashboard, '1');
});

test('an autoscaler owns the replica count of a Deployment with no broker', HELM, async () => {
  assert.equal((await render({ ...STANDALONE, replicaCount: 4 })).Deployment.spec.replicas, 4);
  const release = await render({ ...STANDALONE, autoscaling: { enabled: true } });
  const { apiVersion, kind, metadata, spec } = release.Deployment;
  assert.deepEqual(release.HorizontalPodAutoscaler.spec.scaleTargetRef, {
    apiVersion,
    kind,
    name: metadata.name,
  });
  assert.deepEqual(
    [spec.replicas, release.broker, release.named('ConfigMap', 'mqtt-mproxy-broker')],
    [undefined, undefined, undefined],
  );
});

test("a change to the broker's config replaces the pod", HELM, async () => {
  const before = await render();
  const after = await render({ broker: { extraConfig: 'max_keepalive 600' } });
  assert.match(
    after.ConfigMap.data['mosquitto.conf'],
    /^listener 1884 127\.0\.0\.1\n.*\nmax_keepalive 600\n$/s,
  );
  assert.notDeepEqual(after.pod, before.pod);
});

test('numbers and booleans in env arrive as they were written', HELM, async () => {
  const env = { LARGE: 33_554_432, ZERO: 0, OFF: false, TEXT: 'a: "b"', MPROXY_LOG_LEVEL: null };
  const { LARGE, ZERO, OFF, TEXT, MPROXY_LOG_LEVEL } = variablesOf((await render({ env })).proxy);
  assert.deepEqual(
    [LARGE, ZERO, OFF, TEXT, MPROXY_LOG_LEVEL],
    ['33554432', '0', 'false', 'a: "b"', undefined],
  );
});

test("the docs' parent chart gets the proxy in its own pod, with or without a Service", HELM, async (t) => {
  const selected = await render({}, parentChart(t));
  await assertValid(selected);
  assertSelects(selected.Service.spec.selector, selected.pod);
  assert.ok(selected.named('ConfigMap', 'mqtt-mproxy-log'));
  assert.deepEqual(
    selected.proxy.ports.map(({ name }) => name),
    ['mproxy-mqtt', 'mproxy-ws', 'mproxy-stats'],
  );

  const { mproxy } = parse(examples('my-broker/values.yaml')[0]);
  const values = JSON.stringify({ mproxy: { ...mproxy, embedded: undefined } });
  const release = await render({}, parentChart(t, { 'values.yaml': values }));
  await assertValid(release);
  assert.deepEqual(
    release.all.map(({ metadata }) => metadata.name),
    ['broker'],
  );
  assert.deepEqual(
    release.proxy.ports.map(({ name }) => name),
    ['mqtt', 'ws', 'metrics'],
  );
  assert.equal(release.pod.spec.containers.length, 2);
  assert.equal(variablesOf(release.proxy).MPROXY_TARGET, 'mqtt://127.0.0.1:1884');
  assert.ok(variablesOf(release.proxy).MPROXY_PASSWORD_FILE);
});

test('a parent chart needs no volumes of the proxy, and `log` then arrives as variables', HELM, async (t) => {
  const [workload] = examples('my-broker/templates/broker.yaml');
  const include = /^.*"mproxy\.volumes".*$/m;
  const ownVolume = '        - { name: data, emptyDir: {} }';
  for (const replacement of [ownVolume, `${ownVolume}\n$&`]) {
    const parent = parentChart(t, {
      'values.yaml':
        'mproxy: { mode: embedded, log: { clients: [d1, d2] }, env: { MPROXY_LOG_LEVEL: warn } }',
      'templates/broker.yaml': workload.replace(include, replacement),
    });
    const { pod, proxy } = await render({}, parent);
    assert.deepEqual([proxy.args, proxy.volumeMounts, pod.spec.volumes.length], [undefined, undefined, 1]);
    const { LOG_LEVEL, LOG_CLIENTS } = settingsOf(proxy).settings;
    assert.deepEqual([LOG_LEVEL, LOG_CLIENTS], ['warn', ['d1', 'd2']]);
  }
});

test('a parent chart can read the defaults that depend on the mode', HELM, async (t) => {
  const parent = parentChart(t, {
    'templates/broker/network/values.yaml': 'kind: Values\nvalues: {{ toJson .Values.mproxy }}',
  });
  const read = async (mproxy) => (await render({ mproxy }, parent)).Values.values;
  const released = parse(readFileSync(join(CHECKOUT, 'test/compat/values-93abdf5.yaml'), 'utf8'));
  const values = await read({});
  for (const key of ['listeners', 'metrics', 'inspector']) assert.deepEqual(values[key], released[key]);
  assert.equal(values.shutdown.delaySeconds, released.shutdown.delaySeconds);

  const { listeners, shutdown } = await read({
    listeners: { mqtt: { port: 2883 } },
    shutdown: { delaySeconds: 0 },
  });
  assert.deepEqual([listeners.mqtt.port, shutdown.delaySeconds], [2883, 0]);
});

for (const [values, reason] of [
  [{ replicaCount: 2 }, /not clustered: each replica would be a broker of its own/],
  [{ autoscaling: { enabled: true } }, /autoscaling needs mode=standalone/],
  [{ autoscaling: { minReplicas: 11 } }, /minReplicas is above/],
  [{ mode: 'standalone' }, /needs target\.url/],
  [{ listeners: { mqtt: { enabled: false }, websocket: { enabled: false } } }, /Every listener is off/],
  [{ tls: { clientCaSecretName: 'devices' } }, /needs tls\.secretName/],
  [{ handlers: { configMapName: 'code' } }, /need each other/],
  [{ shutdown: { delaySeconds: 10 } }, /must be below shutdown\.timeoutSeconds/],
  [{ env: { MPROXY_METRICS_PORT: 'off' } }, /env\.MPROXY_METRICS_PORT is set by the chart/],
  [{ broker: { port: 1883 } }, /broker and mqtt ports are both 1883/],
  [{ processes: 0 }, /processes/],
  [{ processes: 2, inspector: { enabled: true, port: 9466 } }, /inspector and metrics-2 ports are both 9466/],
  [{ processes: 2, metrics: { port: 65535 } }, /metrics-2 port would be 65537/],
  [{ processes: 2, env: { MPROXY_MQTT_SOCKET: '/run/mqtt' } }, /needs processes=1/],
  [{ auth: { passwords: { secretname: 'logins' } } }, /secretname/],
  [{ target: { url: 'broker:1883' } }, /target.url/],
  [{ listeners: { websocket: { tlsPort: 443 } } }, /tlsPort/],
]) {
  test(`refuses ${JSON.stringify(values)}`, HELM, async () => {
    const { code, stderr } = await template(values);
    assert.notEqual(code, 0);
    assert.match(stderr, reason);
  });
}

test('the notes say where to connect, and warn of each insecure setting', HELM, async (t) => {
  const warnings = async (values) => (await renderNotes(t, values)).match(/(?<=WARNING: )\w+/g) ?? [];
  const mutualTls = { secretName: 'server', clientCaSecretName: 'devices' };
  const { auth } = EVERY_OPTION;
  assert.match(await renderNotes(t, {}), /^ {2}ws:\/\/mqtt-mproxy\.iot\.svc:8080\/mqtt$/m);
  assert.deepEqual(await warnings({}), ['authentication']);
  assert.deepEqual(await warnings({ auth: { acl: auth.acl } }), ['authentication']);
  assert.deepEqual(await warnings({ tls: { ...mutualTls, plaintext: true } }), ['authentication']);
  assert.deepEqual(await warnings({ tls: mutualTls, service: { type: 'LoadBalancer' } }), []);
  assert.deepEqual(await warnings({ env: EVERY_OPTION.env }), []);
  assert.deepEqual(await warnings({ auth, env: { MPROXY_AUDIT_ONLY: true } }), ['MPROXY_AUDIT_ONLY']);
  assert.deepEqual(await warnings({ auth, service: { type: 'NodePort' } }), ['ports']);
  assert.deepEqual(await warnings({ auth, shutdown: { spreadSeconds: 30 } }), ['shutdown']);
  assert.match(
    await renderNotes(t, { processes: 2, inspector: { enabled: true } }),
    /mproxy tail --url \S+:9465 --url \S+:9467$/m,
  );
});

test("the chart's appVersion is the package's version", () => {
  const { appVersion } = parse(readFileSync(join(CHART, 'Chart.yaml'), 'utf8'));
  assert.equal(appVersion, JSON.parse(readFileSync(join(CHECKOUT, 'package.json'), 'utf8')).version);
});
