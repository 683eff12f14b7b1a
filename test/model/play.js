import fc from 'fast-check';
import { withScope } from '../support/scope.js';
import { Game } from './game.js';
import { RARE_WORLDS } from './rare-worlds.js';
import { startRig } from './rig.js';
import { worlds } from './worlds.js';

/** The worlds that `npm run test:slow` plays. */
export const CI_RUN = { seed: 1883, numRuns: 200 };

/** A world that hangs takes its whole patience each time that it is tried, so the search for a smaller one is limited. */
const SHRINKING_TIME = 60_000;

/**
 * Plays the rare worlds and then generated ones, and resolves to counts of what happened in them. If a promise is broken,
 * it throws with the smallest world that it can find to show it. `patience` is how many milliseconds of silence count as
 * a hang. The other options are those of `fc.assert`, whose `numRuns` includes the rare worlds.
 */
export async function playWorlds(build, { patience = 30_000, ...options }) {
  const counts = {};
  const count = (what, times = 1) => (counts[what] = (counts[what] ?? 0) + times);
  let giveUpAt = Infinity;

  const play = async (t, world) => {
    if (Date.now() > giveUpAt) return;
    count('worlds');
    const rig = await startRig(t, build, world);
    const game = new Game(t, rig, world, { patience, count });
    try {
      await game.play();
    } catch (error) {
      giveUpAt = Math.min(giveUpAt, Date.now() + SHRINKING_TIME);
      const log = rig.log.join('').split('\n').slice(-12).join('\n');
      error.message += `\nThe step: ${fc.stringify(game.step)}\nThe end of the proxy's log:\n${log}`;
      throw error;
    }
  };
  await fc.assert(
    fc.asyncProperty(worlds, (world) => withScope((t) => play(t, world))),
    { ...options, examples: RARE_WORLDS.map((world) => [world]) },
  );
  return counts;
}
