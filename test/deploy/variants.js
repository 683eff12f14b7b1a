// Chart values that both the rendering tests and the cluster's API server check.

import { parse } from 'yaml';
import { examples } from './docs.js';

export const STANDALONE = { mode: 'standalone', target: { url: 'mqtt://broker:1883' } };
export const PATCH = { mode: 'patch', patch: { name: 'broker', selector: { app: 'broker' } } };
export const NATIVE = {
  mode: 'patch',
  patch: { kind: 'Job', name: 'report' },
  nativeSidecar: true,
  target: { url: 'mqtts://cloud:8883' },
};
export const EVERY_OPTION = {
  tls: { secretName: 'server', clientCaSecretName: 'devices', plaintext: true },
  auth: { passwords: { secretName: 'logins' }, acl: { configMapName: 'rules' } },
  handlers: { configMapName: 'code', modules: ['a.mjs'] },
  capture: { enabled: true, claimName: 'captures' },
  env: { MPROXY_JWT_SECRET: { secretKeyRef: { name: 'jwt', key: 'secret' } } },
  envFrom: [{ configMapRef: { name: 'settings' } }],
  extraVolumes: [{ name: 'scratch', emptyDir: {} }],
  extraVolumeMounts: [{ name: 'scratch', mountPath: '/scratch' }],
  inspector: { enabled: true },
  service: {
    type: 'LoadBalancer',
    externalTrafficPolicy: 'Local',
    loadBalancerClass: 'example.com/lb',
    loadBalancerSourceRanges: ['192.0.2.0/24', '2001:db8::/32'],
    ports: { wss: 443 },
    nodePorts: { mqtt: 31883 },
    annotations: { a: 'b' },
  },
  networkPolicy: { enabled: true, clientsFrom: [{ ipBlock: { cidr: '192.0.2.0/24' } }] },
  serviceMonitor: { enabled: true, labels: { release: 'prometheus' } },
  imagePullSecrets: [{ name: 'pull' }],
  serviceAccountName: 'broker',
  podLabels: { team: 'iot' },
  podAnnotations: { a: 'b' },
  nodeSelector: { disk: 'ssd' },
  tolerations: [{ operator: 'Exists' }],
  image: { digest: `sha256:${'0'.repeat(64)}` },
  commonLabels: { owner: 'platform' },
  log: { clients: ['d1'], topics: 'a/#' },
};
const CLUSTER = { clustered: true, persistence: { enabled: true, storageClassName: 'fast' }, env: { A: 1 } };

/** Values that install a whole workload. */
export const VARIANTS = {
  'the defaults': {},
  'a cluster with every option': { ...EVERY_OPTION, replicaCount: 3, broker: CLUSTER },
  'a broker with no config file': { broker: { config: '', command: [], persistence: { enabled: true } } },
  standalone: STANDALONE,
  'standalone with every option': { ...EVERY_OPTION, ...STANDALONE, autoscaling: { enabled: true } },
  'several processes with every option': { ...EVERY_OPTION, processes: 3, shutdown: { spreadSeconds: 60 } },
  'the longest name': { fullnameOverride: 'a'.repeat(70) },
  'more containers, on loopback': {
    ...STANDALONE,
    listeners: { host: '::1' },
    strategy: { type: 'Recreate' },
    initContainers: [{ name: 'setup', image: 'setup' }],
    extraContainers: [{ name: 'app', image: 'app' }],
  },
  'a partitioned update': { strategy: { rollingUpdate: { partition: 1 } } },
  'a spread of a quarter of an hour': { ...STANDALONE, shutdown: { spreadSeconds: 900 } },
  'keys that were left empty, and a registry with a port': {
    podLabels: null,
    podAnnotations: null,
    extraVolumes: null,
    probes: null,
    service: { ports: null, nodePorts: null },
    image: { repository: 'registry:5000/mproxy' },
  },
  'a surge of half the pods': { ...STANDALONE, strategy: { rollingUpdate: { maxSurge: '50%' } } },
  ...Object.fromEntries(
    examples('values.yaml').map((text, index) => [`docs example ${index + 1}`, parse(text)]),
  ),
};
