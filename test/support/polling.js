import { setTimeout as sleep } from 'node:timers/promises';

/** For what sends no event, such as a probe: asks until the answer is truthy, and resolves to it. */
export async function poll(ask, timeout = 30_000) {
  for (let attempt = 0; attempt < timeout / 50; attempt++) {
    const answer = await ask();
    if (answer) return answer;
    await sleep(50);
  }
  throw new Error(`gave up waiting: ${ask}`);
}
