// node test/soak/why.js SEED HISTORIES. Many more histories than `test:slow` plays.

import { playHistories } from '../why/random-histories.js';

const [seed, histories] = process.argv.slice(2).map(Number);
const { questions, predictions, journeys, codes, discarded } = await playHistories({ seed, histories });
console.log(
  `${predictions} predictions and ${journeys} journeys in ${histories} histories agreed with Mosquitto`,
);
console.log(
  `of ${questions} questions, none got a wrong first finding, and ${codes.unknown ?? 0} got unknown`,
);
console.log(`${discarded.length} plays went wrong after a step of over a second, and were repeated`);
for (const fault of discarded) console.log(`  ${fault.split('\n')[0]}`);
console.log(
  Object.entries(codes)
    .map(([code, count]) => `${code} ${count}`)
    .join(', '),
);
