import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import timers from 'node:timers/promises';
import { Pace, thenRest } from '../../dist/lib/inspector/record/pace.js';

const TASK_TIME = 10;

test('work rests as long as its task took, and sets no timer in the past, wherever the rest ends', async (t) => {
  let [now, tick] = [0, 0];
  // Time passes between any two readings, as it does in a process that is not running all the time.
  t.mock.method(performance, 'now', () => (now += tick));
  const sleep = t.mock.method(timers, 'setTimeout', async () => {}).mock;
  syncBuiltinESMExports();
  t.after(() => {
    sleep.restore();
    syncBuiltinESMExports();
  });

  for (tick = 0.25; tick < TASK_TIME; tick += 0.25) {
    const taskEnd = thenRest(() => (now += TASK_TIME));
    await new Pace().giveWay();
    assert.ok(now >= taskEnd + TASK_TIME, `a rest of ${now - taskEnd} ms`);
  }
  const shortest = Math.min(...sleep.calls.map(({ arguments: [delay] }) => delay));
  // Node 24 warns of a negative one, on standard error.
  assert.ok(shortest > 0 && shortest < TASK_TIME, `a timer of ${shortest} ms`);
});
