// `npm run test:cluster`: builds the image, starts a real Kubernetes, and runs the scenarios of this folder in it.
//
//   npm run test:cluster -- patch job       runs only patch.check.js and job.check.js
//   npm run test:cluster -- --up            starts a cluster, prints its folder, and keeps it until Ctrl-C
//   npm run test:cluster -- --in FOLDER job runs scenarios in that cluster
//   npm run test:cluster -- --images FILE   reuses the images in FILE, and builds them only if it does not exist

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { CHECKOUT, succeed } from '../deploy/checkout.js';
import { Child } from '../support/child.js';
import { tempFolder } from '../support/files.js';
import { needs } from '../support/programs.js';
import { withScope } from '../support/scope.js';
import { saveImages } from './images.js';

const HERE = join(CHECKOUT, 'test/cluster');
const PROGRAMS = [
  ...['etcd', 'kube-apiserver', 'kube-controller-manager', 'kube-scheduler', 'kubelet', 'kube-proxy'],
  ...[
    'coredns',
    'kubectl',
    'helm',
    'containerd',
    'ctr',
    'runc',
    '/usr/lib/cni/bridge',
    'iptables',
    'conntrack',
  ],
  ...['ip', 'nsenter', 'podman', 'catatonit', 'mosquitto', 'mosquitto_pub', 'openssl'],
];

const { values: flags, positionals: scenarios } = parseArgs({
  options: { up: { type: 'boolean' }, in: { type: 'string' }, images: { type: 'string' } },
  allowPositionals: true,
});

// An interrupted run still stops its cluster, and removes its files and cgroups.
const interrupted = Promise.race(['SIGINT', 'SIGTERM'].map((signal) => once(process, signal)));

/** The arguments of `nsenter` that run a command on the cluster's node, where it can reach pods and Services. */
function onNode(folder, ...command) {
  const pid = readFileSync(join(folder, 'pid'), 'utf8').trim();
  return ['--target', pid, '--net', '--mount', '--pid', `--wdns=${CHECKOUT}`, ...command];
}

async function startCluster(t) {
  const archive = resolve(flags.images ?? join(tempFolder(t), 'images.tar'));
  if (!existsSync(archive)) await withScope((scope) => saveImages(scope, archive));

  const folder = tempFolder(t);
  chmodSync(folder, 0o700);
  // It is detached so that Ctrl-C does not reach it, and it stops in order when its input is closed.
  const cluster = new Child(join(HERE, 'cluster.sh'), [folder], { detached: true });
  t.after(async () => {
    cluster.process.stdin.on('error', () => {}).end();
    const { code, stderr } = await cluster.ended(120_000);
    assert.equal(code, 0, stderr);
  });
  await cluster.until(() => cluster.stdout.includes('the cluster is up'), 300_000);
  await succeed('nsenter', onNode(folder, 'ctr', '--namespace', 'k8s.io', 'images', 'import', archive));
  return folder;
}

async function runScenarios(folder) {
  const files =
    scenarios.length > 0
      ? scenarios.map((name) => `${name}.check.js`)
      : readdirSync(HERE).filter((name) => name.endsWith('.check.js'));
  const options = ['--test', '--test-concurrency=3', '--test-reporter=spec'];
  const tests = spawn(
    'nsenter',
    onNode(folder, process.execPath, ...options, ...files.map((file) => join(HERE, file))),
    { stdio: 'inherit', env: { ...process.env, CLUSTER_FOLDER: folder } },
  );
  const [code] = await Promise.race([once(tests, 'exit'), interrupted]);
  return code === 0 ? 0 : 1;
}

const { skip } = needs(...PROGRAMS);
assert.ok(!skip, `The cluster ${skip}. See .ci/run for where they come from.`);

await withScope(async (t) => {
  const folder = flags.in ? resolve(flags.in) : await startCluster(t);
  if (flags.up) {
    console.log(`Run scenarios with: npm run test:cluster -- --in ${folder} NAME`);
    console.log(
      `Look around with: nsenter ${onNode(folder).join(' ')} env KUBECONFIG=${folder}/kubeconfig bash`,
    );
    await interrupted;
  } else {
    process.exitCode = await runScenarios(folder);
  }
});
