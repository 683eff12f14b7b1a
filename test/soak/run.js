// npm run soak -- [--short] [--seed N] [faults] [storm] [limits] [costly] [large] [memory] [stalled]
//   [reload] [fuzz] [why] [defects] [promises] [mutants].
// docs/performance.md says what each part proves.

import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { run } from '../support/child.js';
import { withScope } from '../support/scope.js';
import { tryCostly } from './costly.js';
import { judgeByMosquitto } from './defects.js';
import { soak } from './faults.js';
import { rollOut } from './large.js';
import { tryLimits } from './limits.js';
import { exhaustMemory } from './memory.js';
import { findFaults, holdPromises } from './promises.js';
import { judgeRealClients } from './real-traffic.js';
import { measureReloadPause } from './reload-pause.js';
import { stallReceivers } from './stalled.js';
import { storm } from './storm.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { short: { type: 'boolean' }, seed: { type: 'string', default: '1883' } },
});
const seed = Number(values.seed);

/** Runs a script in a separate process, so that a parser that hangs is stopped by the timeout. */
async function runInChild(file, count, timeout) {
  const script = fileURLToPath(new URL(file, import.meta.url));
  const { code, stdout, stderr } = await run(process.execPath, [script, seed, count], {
    timeout,
  });
  process.stdout.write(stdout);
  assert.equal(code, 0, stderr);
}

const fuzz = (cases) => runInChild('fuzz.js', cases, 60_000 + cases);

async function defects(t) {
  const { good, damaged, hangUps, named, namedByClose, tolerated } = await judgeByMosquitto(t, {
    seed,
    cases: values.short ? 2000 : 30_000,
  });
  console.log(
    `Mosquitto hung up on ${hangUps} of ${damaged} damaged packets: ${named} were named, ${namedByClose} also by the close`,
  );
  console.log(`it let ${tolerated} with a defect pass; none of ${good} undamaged packets had one`);
  console.log(
    `none of ${await judgeRealClients(t, values.short ? 60 : 300)} packets of real clients and Mosquitto had one`,
  );
}

const PARTS = {
  faults: () => soak({ seed, seconds: values.short ? 3 : 60 }),
  storm,
  limits: tryLimits,
  costly: tryCostly,
  large: () => rollOut({ isShort: values.short }),
  memory: () => exhaustMemory({ isShort: values.short }),
  stalled: () => stallReceivers({ isShort: values.short }),
  reload: () => measureReloadPause({ isShort: values.short }),
  fuzz: () => fuzz(values.short ? 20_000 : 1_000_000),
  why: () => runInChild('why.js', values.short ? 24 : 300, 1_200_000),
  defects: () => withScope(defects),
  promises: () => holdPromises({ seed: seed + 1, worlds: values.short ? 200 : 5000 }),
  mutants: () => findFaults({ seed }),
};

/** The short soak leaves these out, unless they are named. */
const LONG_ONLY = ['stalled', 'reload', 'mutants'];
const usual = Object.keys(PARTS).filter((name) => !values.short || !LONG_ONLY.includes(name));
for (const name of positionals.length > 0 ? positionals : usual) {
  assert.ok(name in PARTS, `expected one of ${Object.keys(PARTS).join(', ')}`);
  console.log(`\n${name}, seed ${seed}`);
  await PARTS[name]();
}
