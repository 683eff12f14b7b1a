// npm run bench -- [--repeats 5] [--seconds 1] [--scale 1] [--rows PATTERN] [--against CHECKOUT]… [workload…]
// docs/performance.md has the method.

import { execFileSync } from 'node:child_process';
import { cpus } from 'node:os';
import { basename, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { findProgram } from '../support/programs.js';
import { withScope } from '../support/scope.js';
import { atRest } from './at-rest.js';
import { LOAD_CORE } from './contenders.js';
import { quantile } from './loads.js';
import { startSink } from './peers.js';
import { storms } from './storms.js';
import { workloads } from './workloads.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    repeats: { type: 'string' },
    scale: { type: 'string', default: '1' },
    seconds: { type: 'string', default: '1' },
    rows: { type: 'string', default: '' },
    against: { type: 'string', multiple: true },
  },
});
const REPEATS = 5;
const milliseconds = Number(values.seconds) * 1000;

const significant = (value) =>
  (Number.isInteger(value) && value < 10_000 ? value : Number(value.toPrecision(3))).toLocaleString('en-US', {
    maximumFractionDigits: 4,
  });
/** Each figure's heading, its unit's size, and whether it gets a ratio to the first row. */
const COLUMNS = {
  cpu: ['CPU each, µs', 1, true],
  rate: ['a second', 1],
  p50: ['p50, µs', 1, true],
  p99: ['p99, µs', 1],
  seconds: ['time, s', 1, true],
  inside: ['devices in', 1],
  tries: ['tries', 1],
  busy: ['CPU, s', 1],
  ping: ['ping p99, ms', 1],
  worstPing: ['worst, ms', 1],
  each: ['kB a connection', 1000, true],
  start: ['start, ms', 1, true],
  memory: ['resident, MB', 1e6],
};

/**
 * Samples every row once per round, so that drift in the machine's speed affects all rows equally. Prints the medians.
 */
async function report(name, rows, repeats = REPEATS) {
  const samples = rows.map(() => []);
  for (let round = 0; round < Number(values.repeats ?? repeats); round++) {
    for (const [index, { sample }] of rows.entries()) samples[index].push(await sample());
  }
  const median = (index, key) =>
    quantile(
      samples[index].map((figures) => figures[key]),
      0.5,
    );
  const columns = Object.entries(COLUMNS).filter(([key]) => key in samples[0][0]);
  const cell = (index, [key, [, unit, hasRatio]]) =>
    significant(median(index, key) / unit) +
    (hasRatio && index > 0 ? ` (${significant(median(index, key) / median(0, key))}×)` : '');
  const table = [
    [name, ...columns.map(([, [heading]]) => heading)],
    ['---', ...columns.map(() => '---:')],
    ...rows.map(({ label }, index) => [label, ...columns.map((column) => cell(index, column))]),
  ];
  console.log(`\n${table.map((cells) => `| ${cells.join(' | ')} |`).join('\n')}`);
}

function runWorkload(name, { load, rows, isFresh, repeats, broker = startSink }) {
  return withScope(async (scope) => {
    const sink = await broker(scope);
    const prepared = [];
    for (const [label, contender, rowLoad = load] of rows) {
      if (isFresh) {
        prepared.push({
          label,
          sample: () => withScope(async (inner) => rowLoad(await contender(inner, sink.port), sink)),
        });
        continue;
      }
      const proxy = await contender(scope, sink.port);
      const sample = () => rowLoad(proxy, sink, milliseconds);
      // An unmeasured run warms up the JIT compiler.
      await rowLoad(proxy, sink, 3 * milliseconds);
      prepared.push({ label, sample });
    }
    await report(name, prepared, repeats);
  });
}

/** Prints a table for each mproxy row, comparing it with the same row of other built checkouts. */
async function compare(name, workload) {
  for (const [label, contender, load] of workload.rows.filter(([, { isOurs }]) => isOurs)) {
    const others = values.against.map((folder) => [
      basename(folder),
      (scope, target) => contender(scope, target, resolve(folder, 'dist/cmd/mproxy.js')),
      load,
    ]);
    await runWorkload(`${name}: ${label}`, {
      ...workload,
      rows: [['this checkout', contender, load], ...others],
    });
  }
}

function chosenRows({ rows, ...workload }) {
  return { ...workload, rows: rows.filter(([label]) => new RegExp(values.rows).test(label)) };
}

const missing = ['haproxy', 'nginx', 'mosquitto', 'openssl', 'taskset'].filter((name) => !findProgram(name));
if (missing.length > 0 || cpus().length < 2)
  throw new Error(`the benchmark needs Linux, two cores and ${missing.join(', ')}`);
execFileSync('taskset', ['-a', '-p', '-c', LOAD_CORE, String(process.pid)]);
console.log(
  `Node ${process.version}, ${cpus().length} × ${cpus()[0].model}; medians of ${values.repeats ?? REPEATS} runs of ${values.seconds} s, and of ${values.repeats ?? 1} for storms`,
);

await withScope(async (scope) => {
  const [all, stormy] = [workloads(scope), storms(scope, Number(values.scale))];
  const names = [...Object.keys({ ...all, ...stormy }), 'at-rest'];
  for (const name of positionals.length > 0 ? positionals : names) {
    if (!names.includes(name))
      throw new Error(`there is no workload ${name}; expected one of ${names.join(', ')}`);
    await (name === 'at-rest'
      ? report(name, atRest)
      : (values.against ? compare : runWorkload)(name, chosenRows(all[name] ?? stormy[name]())));
  }
});
