// Many more worlds than `test:slow` plays. Then the test itself is tested: with each safeguard taken out of a copy of
// the build, some world must fail.

import assert from 'node:assert/strict';
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { playWorlds } from '../model/play.js';
import { load } from '../model/rig.js';
import { tempFolder } from '../support/files.js';
import { withScope } from '../support/scope.js';

const inCheckout = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
const MAX_WORLDS = 3000;

/** What goes wrong, and the edit of a built file that makes it so. */
const FAULTS = [
  [
    'a rename writes past a deny',
    'handlers/rules/gates.js',
    'judgeBrokersName(client, "publish", message)',
    'undefined',
  ],
  [
    'a rename reads past a deny',
    'handlers/rules/gates.js',
    'judgeBrokersName(client, "deliver", { topic, qos, retain })',
    'undefined',
  ],
  [
    'an audit drops what a rule fails on',
    'handlers/rules/rule-set.js',
    'return this.refuse(run, rule, error.message)',
    'return { deny: error.message }',
  ],
  [
    'a shared group loses what a rule withholds',
    'handlers/rules/gates.js',
    'judgeShared(set, client, asked, subscription, standing.allowance)',
    '[]',
  ],
  [
    'an UNSUBSCRIBE misses a conditional rename',
    'handlers/rules/standing.js',
    'subscriptions.get(asked)?.sent ?? this.likelyNameOf(asked)',
    'this.likelyNameOf(asked)',
  ],
  [
    'a will outlives the rule that forbids it',
    'handlers/rules/gates.js',
    'standing.will = copyOf(message)',
    'standing.will = undefined',
  ],
  [
    'a subscription outlives its rename',
    'handlers/rules/standing.js',
    'for (const asked of all)',
    'for (const asked of [])',
  ],
  ['a shared subscription outlives its grant', 'handlers/acl/guard.js', 'of shared?.all ?? []', 'of []'],
  [
    'check --file applies deliver rules twice',
    'service/check/dry-run.js',
    'moves.follow(recorded)',
    '(arguments[1].after?.topic ?? recorded)',
  ],
  ['a name escapes its prefix', 'names/levels.js', '!isSafeLevel(value, dialect) || ', ''],
];

function mutated(t, [, file, sound, faulty]) {
  const root = tempFolder(t);
  cpSync(inCheckout('dist'), join(root, 'dist'), { recursive: true });
  cpSync(inCheckout('package.json'), join(root, 'package.json'));
  symlinkSync(inCheckout('node_modules'), join(root, 'node_modules'));
  const path = join(root, 'dist/lib', file);
  const [before, after, ...others] = readFileSync(path, 'utf8').split(sound);
  assert.ok(after !== undefined && others.length === 0, `${file} must have this once: ${sound}`);
  writeFileSync(path, before + faulty + after);
  return load(pathToFileURL(`${root}/dist/`));
}

export async function holdPromises({ seed, worlds }) {
  console.log(await playWorlds(await load(), { seed, numRuns: worlds }));
}

export async function findFaults({ seed }) {
  for (const fault of FAULTS) {
    const failure = await withScope(async (t) =>
      playWorlds(await mutated(t, fault), { seed, numRuns: MAX_WORLDS, endOnFailure: true }).then(
        () => assert.fail(`${MAX_WORLDS} worlds did not show that ${fault[0]}`),
        (error) => error,
      ),
    );
    assert.ok(failure.cause instanceof assert.AssertionError, failure.cause);
    console.log(`${fault[0]}: world ${/\d+/.exec(failure.message)}, ${failure.cause.message.split('\n')[0]}`);
  }
}
