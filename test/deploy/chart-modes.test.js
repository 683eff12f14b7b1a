// Patch mode, native sidecars, and the values that the chart refuses or warns of.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { SETTINGS } from '../../dist/lib/config/settings.js';
import { needs } from '../support/programs.js';
import { CHART, render, renderNotes, template, variablesOf } from './helm.js';
import { NATIVE, PATCH, STANDALONE } from './variants.js';

const HELM = needs('helm');
const MONITORED = { serviceMonitor: { enabled: true }, networkPolicy: { enabled: true } };

const PATCH_METADATA = {
  name: 'broker',
  namespace: 'iot',
  annotations: { 'kubectl.kubernetes.io/last-applied-configuration': '' },
};

const names = (items) => items.map(({ name }) => name);

test(
  "a patch has only the proxy's containers and volumes, and its objects select the pods",
  HELM,
  async () => {
    const release = await render({
      ...PATCH,
      ...MONITORED,
      processes: 10,
      tls: { secretName: 's', plaintext: true },
    });
    const { workload, pod, proxies, proxy, named, NetworkPolicy } = release;
    assert.deepEqual(workload, {
      apiVersion: 'apps/v1',
      kind: 'StatefulSet',
      metadata: PATCH_METADATA,
      spec: { template: { spec: { containers: proxies, volumes: pod.spec.volumes } } },
    });
    assert.equal(variablesOf(proxy).MPROXY_TARGET, 'mqtt://127.0.0.1:1883');
    assert.deepEqual(
      proxy.ports.map(({ containerPort }) => containerPort),
      [21883, 28883, 28080, 28081, 29464],
    );

    const ports = proxies.flatMap(({ ports }) => ports);
    for (const { name } of [...ports, ...pod.spec.volumes]) assert.match(name, /^mproxy-.{1,8}$/);
    const service = named('Service', 'mqtt-mproxy').spec;
    const headless = named('Service', 'mqtt-mproxy-headless').spec;
    assert.deepEqual(
      service.ports.map(({ port }) => port),
      [1883, 8883, 8080, 8081],
    );
    assert.deepEqual(
      [...service.ports, ...headless.ports].map(({ targetPort }) => targetPort),
      names(ports),
    );
    for (const selector of [service.selector, headless.selector, NetworkPolicy.spec.podSelector.matchLabels])
      assert.deepEqual(selector, PATCH.patch.selector);
    assert.equal(release.PodDisruptionBudget, undefined);
  },
);

test('a patch takes the ports that it is given, the usual ones too', HELM, async () => {
  const values = { ...PATCH, listeners: { mqtt: { port: 1883 } }, target: { url: 'mqtt://127.0.0.1:1884' } };
  assert.equal(variablesOf((await render(values)).proxy).MPROXY_MQTT_PORT, '1883');
});

test(
  'a removal names the workload and nothing of it, and orphans only what came with the patch',
  HELM,
  async () => {
    const monitoring = { prometheusRule: { enabled: true }, dashboard: { enabled: true } };
    const { all, workload } = await render(
      { ...PATCH, ...MONITORED, ...monitoring },
      CHART,
      '--set=patch.remove=true',
    );
    assert.deepEqual(workload, {
      apiVersion: 'apps/v1',
      kind: 'StatefulSet',
      metadata: PATCH_METADATA,
    });
    for (const { kind, metadata } of all.filter((manifest) => manifest !== workload))
      assert.equal(metadata.ownerReferences?.length, 1, kind);
  },
);

test("a native sidecar listens on loopback, and leaves the pod's readiness alone", HELM, async () => {
  const { pod, proxy, all } = await render({ ...NATIVE, patch: { kind: 'CronJob', name: 'report' } });
  assert.deepEqual([pod.spec.initContainers, pod.spec.containers], [[proxy], undefined]);
  assert.deepEqual([proxy.restartPolicy, proxy.readinessProbe], ['Always', undefined]);
  const { MPROXY_MQTT_HOST, MPROXY_WS_HOST, MPROXY_METRICS_HOST, MPROXY_SHUTDOWN_DELAY } = variablesOf(proxy);
  assert.deepEqual(
    [MPROXY_MQTT_HOST, MPROXY_WS_HOST, MPROXY_METRICS_HOST, MPROXY_SHUTDOWN_DELAY],
    ['127.0.0.1', '127.0.0.1', '0.0.0.0', '0s'],
  );
  assert.deepEqual(
    all.map(({ kind }) => kind),
    ['ConfigMap', 'CronJob'],
  );
});

test('an ordinary container on loopback has no readiness probe and no Service either', HELM, async () => {
  const { proxy, named } = await render({ ...PATCH, listeners: { host: '::1' } });
  assert.deepEqual([proxy.readinessProbe, named('Service', 'mqtt-mproxy')], [undefined, undefined]);
  assert.equal(variablesOf(proxy).MPROXY_METRICS_HOST, '::');
});

test(
  "with a selector, embedded mode renders its objects, on ports that are not the broker's",
  HELM,
  async () => {
    const { named, ServiceMonitor, NetworkPolicy } = await render({
      mode: 'embedded',
      embedded: { selector: { app: 'broker' } },
      ...MONITORED,
    });
    const { selector, ports } = named('Service', 'mqtt-mproxy').spec;
    assert.deepEqual(
      [selector, NetworkPolicy.spec.podSelector.matchLabels],
      [{ app: 'broker' }, { app: 'broker' }],
    );
    assert.deepEqual(
      ports.map(({ targetPort }) => targetPort),
      ['mproxy-mqtt', 'mproxy-ws'],
    );
    assert.ok(ServiceMonitor);
  },
);

test("only the proxy gets an API token, and only to check the cluster's tokens", HELM, async () => {
  const { pod, proxy, broker } = await render({
    env: { MPROXY_OIDC_ISSUER: 'https://a.example, kubernetes' },
  });
  assert.equal(pod.spec.automountServiceAccountToken, false);
  assert.ok(names(proxy.volumeMounts).includes('mproxy-token'));
  assert.ok(!names(broker.volumeMounts).includes('mproxy-token'));
  const other = await render({ env: { MPROXY_OIDC_ISSUER: 'https://kubernetes.example' } });
  assert.ok(!names(other.pod.spec.volumes).includes('mproxy-token'));
});

test('the log values go into a file, so that a change leaves the pods as they are', HELM, async () => {
  const { pod, named } = await render({
    log: { level: 'warn', clients: ["it's", 12_345_678], topics: '$SYS/#,a b' },
  });
  assert.equal(
    named('ConfigMap', 'mqtt-mproxy-log').data['log.env'],
    `MPROXY_LOG_LEVEL=warn\nMPROXY_LOG_CLIENTS='it'\\''s,12345678'\nMPROXY_LOG_TOPICS='$SYS/#,a b'\n`,
  );
  assert.deepEqual(pod, (await render()).pod);
});

test('a bare `off` in env arrives in a form that its setting accepts', HELM, async () => {
  const accepts = ({ parse }, text) => {
    try {
      return parse(text) !== text || text === 'off';
    } catch {
      return false;
    }
  };
  const ofChart = variablesOf((await render()).proxy);
  const switches = Object.entries(SETTINGS).filter(
    ([name, setting]) => accepts(setting, 'off') && !(`MPROXY_${name}` in ofChart),
  );
  const env = Object.fromEntries(switches.map(([name]) => [`MPROXY_${name}`, false]));
  const variables = variablesOf((await render({ env })).proxy);
  assert.equal(variables.MPROXY_MAX_CONNECT_RATE, 'off');
  for (const [name, { parse }] of switches)
    assert.doesNotThrow(() => parse(variables[`MPROXY_${name}`]), name);
});

test('the ordinary values of a chart reach their objects', HELM, async () => {
  const digest = `sha256:${'a'.repeat(64)}`;
  const relabelings = [{ targetLabel: 'site', replacement: 'north' }];
  const { all, pod, proxy, broker, StatefulSet, ServiceMonitor } = await render({
    image: { digest },
    broker: { image: { digest } },
    commonLabels: { team: 'iot' },
    strategy: { type: 'OnDelete' },
    initContainers: [{ name: 'setup', image: 'setup' }],
    extraContainers: [{ name: 'exporter', image: 'exporter' }],
    serviceMonitor: { enabled: true, namespace: 'monitoring', relabelings },
  });
  assert.deepEqual(
    [proxy.image, broker.image],
    [`mproxy:0.1.0@${digest}`, `eclipse-mosquitto:2.0.22@${digest}`],
  );
  for (const { metadata } of [...all, pod]) assert.equal(metadata.labels.team, 'iot');
  assert.equal(StatefulSet.spec.selector.matchLabels.team, undefined);
  assert.deepEqual(StatefulSet.spec.updateStrategy, { type: 'OnDelete' });
  assert.deepEqual(
    [names(pod.spec.initContainers), names(pod.spec.containers)],
    [['setup'], ['broker', 'mproxy', 'exporter']],
  );
  assert.deepEqual(
    [
      ServiceMonitor.metadata.namespace,
      ServiceMonitor.spec.namespaceSelector,
      ServiceMonitor.spec.endpoints[0].relabelings,
    ],
    ['monitoring', { matchNames: ['iot'] }, relabelings],
  );
});

test('the released modes warn of a value that has no effect, and still render', HELM, async (t) => {
  for (const [values, warning] of [
    [
      { ...STANDALONE, broker: { persistence: { enabled: true } } },
      'broker.persistence.enabled has no effect with mode=standalone',
    ],
    [
      { ...STANDALONE, replicaCount: 5, autoscaling: { enabled: true } },
      'replicaCount has no effect with autoscaling',
    ],
    [
      { mode: 'embedded', service: { type: 'NodePort' } },
      'service.type has no effect without embedded.selector',
    ],
    [{ service: { ports: { wss: 443 } } }, 'service.ports.wss has no effect while that listener is off'],
    [{ listeners: { mqtt: { tlsPort: 9883 } } }, 'listeners.mqtt.tlsPort has no effect without tls'],
    [
      { tls: { secretName: 's' }, listeners: { mqtt: { port: 2883 } } },
      'listeners.mqtt.port has no effect with tls',
    ],
    [{ log: { level: 'debug' }, env: { MPROXY_LOG_LEVEL: 'info' } }, 'log.level has no effect while env'],
    [{ podLabels: { 'app.kubernetes.io/name': 'other' } }, 'podLabels cannot change app.kubernetes.io/name'],
  ]) {
    const notes = await renderNotes(t, values);
    assert.ok(notes.includes(`WARNING: ${warning}`), notes);
  }
});

for (const [values, reason, ...flags] of [
  [{ mode: 'patch' }, /needs patch\.name/],
  [{ mode: 'patch', patch: { name: 'broker' } }, /needs patch\.selector/],
  [{ patch: PATCH.patch }, /need mode=patch, but the mode is sidecar/],
  [{ ...PATCH, patch: { ...PATCH.patch, kind: 'Job' } }, /would keep the Job from completing/],
  [{ ...PATCH, listeners: { mqtt: { port: 1883 } } }, /broker and mqtt ports are both 1883/],
  [
    { ...PATCH, replicaCount: 3, nodeSelector: { a: 'b' } },
    /nodeSelector\.a has no effect.*\nreplicaCount has no effect/,
  ],
  [{ ...PATCH, replicaCount: 0 }, /replicaCount has no effect/],
  [{ ...PATCH, broker: { port: 1885 } }, /broker\.port has no effect.*target\.url/],
  [{ ...PATCH, broker: { config: 'listener 1883' } }, /broker\.config has no effect/],
  [
    { ...NATIVE, service: { type: 'LoadBalancer' } },
    /service\.type has no effect while the proxy listens on loopback/,
  ],
  [
    { ...NATIVE, probes: { readiness: { periodSeconds: 1 } } },
    /probes\.readiness\.periodSeconds has no effect/,
  ],
  [{ ...NATIVE, target: {} }, /nativeSidecar needs target\.url/],
  [NATIVE, /needs Kubernetes 1\.29/, '--kube-version=1.28.0'],
  [{ nativeSidecar: true }, /nativeSidecar needs mode=patch or mode=embedded/],
  [
    { ...PATCH, listeners: { host: '127.0.0.1' }, networkPolicy: { enabled: true } },
    /would close the application's own ports/,
  ],
  [
    { mode: 'embedded', serviceMonitor: { enabled: true } },
    /serviceMonitor\.enabled needs embedded\.selector/,
  ],
  [{ mode: 'embedded', networkPolicy: { enabled: true } }, /networkPolicy\.enabled needs embedded\.selector/],
  [{ log: { clients: 'a\nMPROXY_AUDIT_ONLY=true' } }, /log.clients/],
  [{ log: { topics: 'a/+, home#' } }, /home#", which is not a topic filter/],
  [{ log: { topics: ['a/#/b'] } }, /not a topic filter/],
  [{ image: { repository: 'registry:5000/mproxy:0.1.0' } }, /includes a tag or a digest/],
]) {
  test(`refuses ${JSON.stringify(values)}`, HELM, async () => {
    const { code, stderr } = await template(values, CHART, ...flags);
    assert.notEqual(code, 0);
    assert.match(stderr, reason);
  });
}

for (const [values, reason] of [
  [
    { service: { externalTrafficPolicy: 'Local' } },
    /externalTrafficPolicy needs service\.type=NodePort or LoadBalancer/,
  ],
  [{ service: { nodePorts: { mqtt: 31883 } } }, /nodePorts needs service\.type/],
  [
    { service: { type: 'NodePort', loadBalancerSourceRanges: ['10.0.0.0/8'] } },
    /needs service\.type=LoadBalancer/,
  ],
  [{ service: { loadBalancerClass: 'a' } }, /loadBalancerClass needs service\.type=LoadBalancer/],
  [{ service: { type: 'LoadBalancer', loadBalancerSourceRanges: ['10.0.0.1'] } }, /loadBalancerSourceRanges/],
  [{ service: { ports: { ws: 1883 } } }, /service\.ports gives two listeners the port 1883/],
  [{ service: { type: 'NodePort', nodePorts: { mqtt: 31000, ws: 31000 } } }, /two listeners the port 31000/],
  [{ fullnameOverride: '1st' }, /must start with a letter/],
  [{ podLabels: { team: 'two words' } }, /podLabels/],
  [{ podDisruptionBudget: { maxUnavailable: '150%' } }, /maxUnavailable/],
  [{ probes: { liveness: { successThreshold: 2 } } }, /liveness\.successThreshold must be 1/],
  [
    { resources: { requests: { memory: '1.1G' } } },
    /requests\.memory is 1\.1G, which is above its limit of 1Gi/,
  ],
  [{ broker: { resources: { limits: { cpu: 0.01 } } } }, /broker\.resources\.requests\.cpu is 50m/],
  [{ resources: { limits: { memory: '1GB' } } }, /limits\.memory is 1GB, but must be a Kubernetes quantity/],
  [
    { extraVolumeMounts: [{ name: 'data', mountPath: '/data' }] },
    /volume data is mounted, but extraVolumes has none/,
  ],
  [{ extraVolumes: [{ name: 'broker-data', emptyDir: {} }] }, /second volume named broker-data/],
  [{ extraVolumeMounts: [{ name: 'broker-data', mountPath: '/etc/mproxy/log' }] }, /second mount at/],
  [
    {
      extraVolumes: [{ name: 'data', emptyDir: {} }],
      broker: { extraVolumeMounts: [{ name: 'data', mountPath: '/mosquitto/data' }] },
    },
    /give the broker two mounts at \/mosquitto\/data/,
  ],
  [{ resources: { limit: { memory: '2Gi' } } }, /limit/],
  [{ env: { TOKEN: { secretKeyRef: { name: 'jwt' } } } }, /TOKEN.secretKeyRef/],
  [{ extraContainers: [{ name: 'broker', image: 'a' }] }, /second container named broker/],
  [{ strategy: { type: 'Recreate' } }, /Recreate does not exist for the StatefulSet/],
  [{ strategy: { rollingUpdate: { maxSurge: 1 } } }, /maxSurge does not exist for the StatefulSet/],
  [
    { ...STANDALONE, strategy: { type: 'Recreate', rollingUpdate: { maxSurge: 1 } } },
    /needs strategy\.type=RollingUpdate/,
  ],
  [{ ...STANDALONE, strategy: { rollingUpdate: { maxSurge: '0%' } } }, /no pod could be replaced/],
]) {
  test(`refuses ${JSON.stringify(values)}, as the API server would`, HELM, async () => {
    const { code, stderr } = await template(values);
    assert.notEqual(code, 0);
    assert.match(stderr, reason);
  });
}
