import { setTimeout as sleep } from 'node:timers/promises';

/** Calls `ask` until its result is truthy, and resolves to that. Use it only where there is no event to wait for. */
export async function poll(ask, timeout = 30_000) {
  for (let attempt = 0; attempt < timeout / 50; attempt++) {
    const answer = await ask();
    if (answer) return answer;
    await sleep(50);
  }
  throw new Error(`gave up waiting: ${ask}`);
}
