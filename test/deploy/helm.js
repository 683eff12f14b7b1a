import assert from 'node:assert/strict';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { run } from '../support/child.js';
import { tempFolder } from '../support/files.js';
import { CHECKOUT } from './checkout.js';
import { examples } from './docs.js';

export const CHART = join(CHECKOUT, 'helm/mproxy');

/** Runs `helm template` for the release `mqtt` in the namespace `iot`. It needs no cluster. */
export function template(values, chart = CHART, ...flags) {
  const args = ['template', 'mqtt', chart, '--namespace', 'iot', '--values', '-', ...flags];
  return run('helm', args, { input: JSON.stringify(values) });
}

/** The rendered manifests. `all` lists them in order, and a key such as `Service` has the first of that kind. */
export async function render(values = {}, ...rest) {
  const { code, stdout, stderr } = await template(values, ...rest);
  assert.equal(code, 0, stderr);
  const all = parseAllDocuments(stdout, { version: '1.1' }).map((document) => {
    assert.deepEqual(document.errors, []);
    return document.toJS();
  });
  const byKind = Object.fromEntries(all.toReversed().map((manifest) => [manifest.kind, manifest]));
  const workload = all.find(({ kind }) => /(Set|Deployment|Job)$/.test(kind));
  const pod = (workload?.spec?.jobTemplate ?? workload)?.spec?.template;
  const containers = [...(pod?.spec.initContainers ?? []), ...(pod?.spec.containers ?? [])];
  const proxies = containers.filter(({ name }) => name.startsWith('mproxy'));
  const broker = containers.find(({ name }) => name === 'broker');
  const named = (kind, name) => all.find((one) => one.kind === kind && one.metadata.name === name);
  return { ...byKind, all, workload, pod, containers, proxies, proxy: proxies[0], broker, named };
}

/** A container's variables, by name. */
export function variablesOf(container) {
  return Object.fromEntries(
    (container.env ?? []).map(({ name, value, valueFrom }) => [name, value ?? valueFrom]),
  );
}

/** Only an install prints the notes, so a copy of the chart renders them into a manifest. */
export async function renderNotes(t, values) {
  const chart = tempFolder(t);
  cpSync(CHART, chart, { recursive: true });
  const manifest = 'kind: Notes\ntext: {{ include (print .Template.BasePath "/NOTES.txt") . | toJson }}\n';
  writeFileSync(join(chart, 'templates/notes.yaml'), manifest);
  return (await render(values, chart)).Notes.text;
}

/** Writes the docs' parent chart, with `files` added or replaced, and returns its folder. */
export function parentChart(t, files = {}) {
  const parent = tempFolder(t);
  cpSync(CHART, join(parent, 'charts/mproxy'), { recursive: true });
  const ofDocs = ['Chart.yaml', 'values.yaml', 'templates/broker.yaml'].map((file) => [
    file,
    examples(`my-broker/${file}`)[0],
  ]);
  for (const [file, text] of [...ofDocs, ...Object.entries(files)]) {
    mkdirSync(dirname(join(parent, file)), { recursive: true });
    writeFileSync(join(parent, file), text);
  }
  return parent;
}
