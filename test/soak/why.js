// node test/soak/why.js SEED HISTORIES. Many more histories than `test:slow` plays. A wrong `observed` finding, or a
// saved capture that disagrees, fails the history in which it occurs.

import assert from 'node:assert/strict';
import { playHistories } from '../why/random-histories.js';

const MIN_RIGHT_SHARE = 0.95;
/** In fewer histories than this, one with a replica can decide the share. */
const MIN_HISTORIES = 100;

const [seed, histories] = process.argv.slice(2).map(Number);
const { questions, predictions, journeys, savedAnswers, savedUnknown, answers, discarded } =
  await playHistories({ seed, histories });

function tally(list) {
  const counts = new Map();
  for (const { code } of list) counts.set(code, (counts.get(code) ?? 0) + 1);
  return Array.from(counts, ([code, count]) => `${code} ${count}`).join(', ');
}

const withCertainty = (wanted) => answers.filter(({ certainty }) => certainty === wanted);
const likely = withCertainty('likely');
const wrong = likely.filter(({ isRight }) => !isRight);
const share = 1 - wrong.length / likely.length;
console.log(
  `${predictions} predictions and ${journeys} journeys in ${histories} histories agreed with Mosquitto`,
);
console.log(`of ${questions} questions, the first finding was:`);
console.log(`  observed in ${withCertainty('observed').length}, and none was wrong`);
console.log(
  `  likely in ${likely.length}, and ${(100 * share).toFixed(1)}% were right (wrong: ${tally(wrong)})`,
);
console.log(`  unknown in ${withCertainty('unknown').length}`);
console.log(
  `of ${savedAnswers} answers from saved captures, ${savedUnknown} were unknown, and the rest equalled the live ones`,
);
console.log(`${discarded.length} plays went wrong after a step of over a second, and were repeated`);
for (const fault of discarded) console.log(`  ${fault.split('\n')[0]}`);
console.log(tally(answers));
if (process.env.SHOW_WRONG) for (const { text } of wrong) console.log(text);
assert.ok(histories < MIN_HISTORIES || share >= MIN_RIGHT_SHARE, 'too many likely findings are wrong');
