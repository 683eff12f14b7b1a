// These tests let time pass between any two readings of the clock, as it does when a process is descheduled.

import assert from 'node:assert/strict';
import { syncBuiltinESMExports } from 'node:module';
import { test } from 'node:test';
import timers from 'node:timers/promises';
import { TimeSlicer, runThenPause } from '../../dist/lib/inspector/store/time-slicer.js';
import { systemClock } from '../../dist/lib/support/clock.js';

const TASK_TIME = 10;

test('sliced work pauses as long as a long task took, and never sets a negative timer', async (t) => {
  let now = 0;
  let tick = 0;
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
  // Node 24 prints a warning for a negative timeout.
  assert.ok(shortest > 0 && shortest < TASK_TIME, `a timer of ${shortest} ms`);
});

test("the clock follows a change of the system's time, and does not mistake a pause for one", (t) => {
  let now = 1000;
  let change = 0;
  let pauses = [];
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
