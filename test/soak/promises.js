// Runs the model test on many more worlds (random configurations) than `test:slow` does. It also checks the model test
// itself: for each mutant of the build, some world must fail.

import assert from 'node:assert/strict';
import { MUTANTS, mutatedBuild, editOf } from '../model/mutants.js';
import { CI_RUN, playWorlds } from '../model/play.js';
import { load } from '../model/rig.js';
import { withScope } from '../support/scope.js';

const MAX_WORLDS = 3000;

export async function holdPromises({ seed, worlds }) {
  console.log(await playWorlds(await load(), { seed, numRuns: worlds }));
}

/** Resolves to the number of the first world that fails with this mutant, and the failure's message. */
async function firstFailure(t, mutant, seed) {
  const build = await load(mutatedBuild(t, mutant));
  const failure = await playWorlds(build, { seed, numRuns: MAX_WORLDS, endOnFailure: true }).then(
    () => assert.fail(`${MAX_WORLDS} worlds did not show that ${mutant.fault}`),
    (error) => error,
  );
  // Any other error means that the mutant, or the test, is broken.
  const { cause } = failure;
  assert.ok(cause instanceof assert.AssertionError || cause.message.startsWith('gave up waiting'), cause);
  return { world: Number(/\d+/.exec(failure.message)), symptom: cause.message.split('\n')[0] };
}

export async function findFaults({ seed }) {
  // An edit that no longer fits the code should be reported at once, and not after many minutes.
  for (const mutant of MUTANTS) editOf(mutant);
  const worlds = [];
  for (const mutant of MUTANTS) {
    const { world, symptom } = await withScope((t) => firstFailure(t, mutant, seed));
    worlds.push(world);
    console.log(`${mutant.fault}: world ${world}, ${symptom}`);
  }
  // A world that also fails without a mutant would prove nothing about it.
  await playWorlds(await load(), { seed, numRuns: Math.max(...worlds) });
  const foundEarly = worlds.filter((world) => world <= CI_RUN.numRuns).length;
  console.log(`The first ${CI_RUN.numRuns} worlds found ${foundEarly} of ${MUTANTS.length} faults.`);
}
