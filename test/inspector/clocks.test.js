// Time passes between any two readings of a clock, since a process does not run all the time.

import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import timers from 'node:timers/promises';
import { TimeSlicer, runThenPause } from '../../dist/lib/inspector/store/time-slicer.js';
import { systemClock } from '../../dist/lib/support/clock.js';

const TASK_TIME = 10;

test('work rests as long as its task took, and sets no timer in the past, wherever the rest ends', async (t) => {
  let [now, tick] = [0, 0];
  t.mock.method(performance, 'now', () => (now += tick));
  // A timer may fire early.
  const sleep = t.mock.method(timers, 'setTimeout', async (delay) => void (now += delay * 0.9)).mock;
  syncBuiltinESMExports();
  t.after(() => {
    sleep.restore();
    syncBuiltinESMExports();
  });

  for (tick = 0.25; tick < TASK_TIME; tick += 0.25) {
    const taskEnd = runThenPause(() => (now += TASK_TIME));
    await new TimeSlicer().yieldToRelay();
    const rest = now - taskEnd;
    assert.ok(rest >= TASK_TIME && rest <= TASK_TIME + 8 * tick, `a rest of ${rest} ms`);
  }
  const shortest = Math.min(...sleep.calls.map(({ arguments: [delay] }) => delay));
  // Node 24 warns of a negative one, on standard error.
  assert.ok(shortest > 0 && shortest < TASK_TIME, `a timer of ${shortest} ms`);
});

test("the clock follows a change of the system's time, and takes no pause for one", (t) => {
  let [now, change, pauses] = [1000, 0, []];
  const read = () => (now += pauses.shift() ?? 0);
  t.mock.method(performance, 'now', read);
  t.mock.method(Date, 'now', () => Math.floor(read()) + change);
  const clock = systemClock();
  clock();
  for (const pauseBefore of [0, 1, 2]) {
    now += 0.3;
    const earlier = clock();
    pauses = [...Array(pauseBefore).fill(0), 5];
    const [paused, later] = [clock(), clock()];
    assert.ok(earlier <= paused && paused <= later, `${earlier}, ${paused}, ${later}`);
    assert.equal(later, now);
  }
  for (change of [3_600_000, -500]) assert.ok(Math.abs(clock() - Date.now()) < 1);
});
