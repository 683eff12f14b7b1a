// What a scenario does with the cluster. Scenarios run on the node, so their clients reach Services by name.

import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdtempSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { CHECKOUT, OUTSIDE_ENVIRONMENT, succeed } from '../deploy/checkout.js';
import { CHART } from '../deploy/helm.js';
import { run, start } from '../support/child.js';
import { connectClient } from '../support/clients.js';

const CLUSTER = process.env.CLUSTER_FOLDER;
assert.ok(CLUSTER, 'run this with `npm run test:cluster`');

/** How long a scenario waits for the cluster. It only ends a test that has hung. */
const TIMEOUT_SECONDS = 240;
export const TIMEOUT = `--timeout=${TIMEOUT_SECONDS}s`;

/** Every pod shares one small node, so it requests little. */
const TEST_VALUES = ['--set=image.repository=localhost/mproxy', '--set=resources.requests.cpu=50m'];

/** The least that the `restricted` standard asks of a container. */
export const CONFINED = {
  runAsNonRoot: true,
  runAsUser: 1000,
  allowPrivilegeEscalation: false,
  capabilities: { drop: ['ALL'] },
  seccompProfile: { type: 'RuntimeDefault' },
};

/** Calls `attempt` until it returns something truthy without throwing, and resolves to that. */
export async function eventually(attempt) {
  const deadline = Date.now() + TIMEOUT_SECONDS * 1000;
  for (;;) {
    let cause;
    try {
      const result = await attempt();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (Date.now() > deadline) throw new Error(`gave up waiting: ${attempt}`, { cause });
    await sleep(1000);
  }
}

/** A namespace that enforces the `restricted` Pod Security Standard, and is deleted when the test `t` ends. */
export class Namespace {
  name = `test-${randomBytes(4).toString('hex')}`;
  /** Where commands run. It looks like a clone, as the guide expects. */
  folder = mkdtempSync(join(CLUSTER, 'namespace-'));
  #t;
  #options;

  static async create(t) {
    const namespace = new Namespace(t);
    const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
    await namespace.apply({
      apiVersion: 'v1',
      kind: 'Namespace',
      metadata: { name: namespace.name, labels },
    });
    t.after(() => namespace.#delete());
    await namespace.kubectl('config', 'set-context', '--current', '--namespace', namespace.name);
    await namespace.kubectl('wait', '--for=create', 'serviceaccount/default', TIMEOUT);
    return namespace;
  }

  constructor(t) {
    this.#t = t;
    for (const name of ['helm', 'dist']) symlinkSync(join(CHECKOUT, name), join(this.folder, name));
    this.write('kubeconfig', readFileSync(join(CLUSTER, 'kubeconfig')));
    const env = {
      PATH: OUTSIDE_ENVIRONMENT.PATH,
      HOME: CLUSTER,
      KUBECONFIG: join(this.folder, 'kubeconfig'),
      REGISTRY: 'localhost',
    };
    this.#options = { cwd: this.folder, env };
  }

  /** Writes a file where commands run. */
  write(name, content) {
    writeFileSync(join(this.folder, name), content, { mode: 0o600 });
  }

  /** Runs commands as a user would type them, and fails at the first that fails. */
  shell(commands, { input = '', env } = {}) {
    const options = { ...this.#options, input, env: { ...this.#options.env, ...env } };
    return succeed('bash', ['--norc', '-euo', 'pipefail', '-c', commands], options);
  }

  /** Runs a command that may fail, and resolves to `{ code, stdout, stderr }`. */
  attempt(program, ...args) {
    return run(program, args, { ...this.#options, timeout: TIMEOUT_SECONDS * 1000 });
  }

  /** Starts a command that runs until the test ends. */
  start(program, ...args) {
    return start(this.#t, program, args, this.#options);
  }

  kubectl(...args) {
    return succeed('kubectl', args, this.#options);
  }

  async get(...args) {
    return JSON.parse(await this.kubectl('get', '--output=json', ...args));
  }

  apply(...items) {
    const input = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
    return succeed('kubectl', ['apply', '--filename=-'], { ...this.#options, input });
  }

  /** Creates or replaces a Secret. */
  secret(name, stringData) {
    return this.apply({ apiVersion: 'v1', kind: 'Secret', metadata: { name }, stringData });
  }

  configMap(name, data) {
    return this.apply({ apiVersion: 'v1', kind: 'ConfigMap', metadata: { name }, data });
  }

  /** Makes a volume that outlives pods, for the claims of a storage class with this namespace's name. */
  persistentVolume() {
    const node = { key: 'kubernetes.io/hostname', operator: 'Exists' };
    return this.apply({
      apiVersion: 'v1',
      kind: 'PersistentVolume',
      metadata: { name: this.name },
      spec: {
        storageClassName: this.name,
        capacity: { storage: '10Gi' },
        accessModes: ['ReadWriteOnce'],
        local: { path: mkdtempSync(join(this.folder, 'volume-')) },
        nodeAffinity: { required: { nodeSelectorTerms: [{ matchExpressions: [node] }] } },
      },
    });
  }

  /** Installs or upgrades a release, and waits until it is ready. */
  helm(release, chart, values, ...flags) {
    const args = ['upgrade', '--install', release, chart, '--values=-', '--wait', TIMEOUT, ...flags];
    return succeed('helm', args, { ...this.#options, input: JSON.stringify(values) });
  }

  /** Installs or upgrades the proxy's chart, as the release `mqtt`. */
  install(values, chart = CHART) {
    return this.helm('mqtt', chart, values, ...TEST_VALUES);
  }

  rolledOut(workload) {
    return this.kubectl('rollout', 'status', workload, TIMEOUT);
  }

  async pods(selector = 'app.kubernetes.io/name=mproxy') {
    return (await this.get('pods', '--selector', selector)).items;
  }

  /** A value that changes if a pod is replaced or one of its containers restarts. */
  async containerIds(selector) {
    const statuses = (await this.pods(selector)).flatMap(({ status }) => [
      ...(status.initContainerStatuses ?? []),
      ...status.containerStatuses,
    ]);
    assert.notDeepEqual(statuses, []);
    return statuses.map(({ containerID }) => containerID).sort();
  }

  /** The lines of a proxy's log. */
  async log(pod, container = 'mproxy') {
    const text = await this.kubectl('logs', pod, '--container', container);
    return text
      .split('\n')
      .filter(Boolean)
      .map((line) => JSON.parse(line));
  }

  host(service = 'mqtt-mproxy') {
    return `${service}.${this.name}.svc`;
  }

  /** Connects an MQTT 5 client to the proxy's Service, or to `url`. */
  connect({ url = `mqtt://${this.host()}:1883`, ...options } = {}) {
    return connectClient(this.#t, url, { protocolVersion: 5, connectTimeout: 10_000, ...options });
  }

  /** Keeps trying, since a Service leads to a pod only a moment after the pod is ready. */
  connectWhenServed(options) {
    return eventually(() => this.connect(options));
  }

  async #delete() {
    if (!this.#t.passed) {
      const report = `kubectl get pods; kubectl events | tail -20
        for pod in $(kubectl get pods --output=name); do kubectl logs "$pod" --all-containers --prefix --tail=15; done`;
      const { stdout, stderr } = await this.attempt('bash', '-c', report);
      console.error(`${this.#t.name}\n${stdout}${stderr}`);
    }
    await this.kubectl('delete', 'namespace', this.name, '--wait=false');
  }
}
