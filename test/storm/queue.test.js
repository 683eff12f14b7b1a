import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { queueStats } from '../../dist/lib/queue/stats.js';
import { WaiterGroup, Queue } from '../../dist/lib/queue/queue.js';
import { fakeClock, settle } from '../relay/conversation.js';

const range = (length) => Array.from({ length }, (_, index) => index);

/** A queue whose only slot is taken. */
function busyQueue() {
  const queue = new Queue('password', () => 1);
  const [served, missed] = [[], []];
  queue.take({}, 0);
  return {
    served,
    missed,
    join(name, waiter = {}, patience = 4000) {
      queue.take(waiter, patience).then(
        () => served.push(name),
        ({ dropReason }) => missed.push(`${name} ${dropReason}`),
      );
    },
    serve(count) {
      for (let turn = 0; turn < count; turn++) queue.free();
      return settle();
    },
  };
}

test('while waits are short, all are served in order, even those who have left', async (t) => {
  const pass = fakeClock(t);
  const { join, serve, served } = busyQueue();
  for (const name of range(40)) join(name, { hasLeft: name % 2 === 0 });
  await pass(200);
  await serve(40);
  assert.deepEqual(served, range(40));
});

test('under overload the newest go first, disconnected clients are dropped, and FIFO order resumes afterwards', async (t) => {
  const pass = fakeClock(t);
  const { join, serve, served, missed } = busyQueue();
  join('a');
  await pass(250);
  join('b');
  join('c', { hasLeft: true });
  join('d');
  await serve(3);
  join('e');
  join('f');
  await serve(2);
  assert.deepEqual([served.join(''), missed], ['dbaef', ['c left']]);
});

test('the oldest entries are served even if newer ones keep arriving', async (t) => {
  const pass = fakeClock(t);
  const { join, serve, served } = busyQueue();
  for (const name of 'abc') join(name);
  await pass(250);
  for (const name of range(3 * 16)) {
    join(name);
    await serve(1);
  }
  assert.deepEqual(served.filter(isNaN), ['a', 'b', 'c']);
});

test('if no slot is freed, each waiter is dropped when it disconnects or times out', async (t) => {
  const pass = fakeClock(t);
  const { join, missed } = busyQueue();
  const [first, second] = [{}, {}];
  join('patient');
  join('party', new WaiterGroup([first, second]));
  first.hasLeft = true;
  await pass(1000);
  assert.deepEqual(missed, []);
  second.hasLeft = true;
  await pass(100);
  assert.deepEqual(missed, ['party left']);
  await pass(3000);
  assert.deepEqual(missed, ['party left', 'patient timeout']);
});

test('a full queue turns the oldest away', async () => {
  const { join, serve, served, missed } = busyQueue();
  for (const name of range(10_002)) join(name, {}, 60_000);
  await serve(10_000);
  assert.deepEqual([served.length, missed], [10_000, ['0 full', '1 full']]);
});

test('whatever happens, no slot is lost or granted twice, and the statistics add up', async (t) => {
  const pass = fakeClock(t);
  const count = queueStats['acl-webhook'];
  const turnedAway = () => Object.values(count.turnedAway).reduce((sum, some) => sum + some);
  const steps = fc.array(
    fc.tuple(fc.constantFrom('join', 'join', 'leave', 'end', 'fail', 'wait'), fc.nat(600)),
    {
      size: 'medium',
    },
  );
  const holds = async (places, script) => {
    const queue = new Queue('acl-webhook', () => places);
    const [waiters, running, before] = [[], [], turnedAway()];
    let [started, missed] = [0, 0];
    const task = () => new Promise((end, fail) => (started++, running.push({ end, fail })));
    for (const [step, number] of [...script, ['wait', 1200]]) {
      if (step === 'join') {
        waiters.push({});
        queue.run(waiters.at(-1), 2 * number, task).catch((error) => error && missed++);
      } else if (step === 'leave') Object.assign(waiters[number % waiters.length] ?? {}, { hasLeft: true });
      else if (step === 'wait') await pass(number);
      else running.shift()?.[step]();
      await settle();
      assert.ok(queue.length > 0 ? running.length === places : running.length <= places);
      assert.deepEqual([count.waiting, turnedAway() - before], [waiters.length - started - missed, missed]);
    }
    await pass(100);
    assert.equal(count.waiting, 0);
  };
  await fc.assert(fc.asyncProperty(fc.integer({ min: 1, max: 3 }), steps, holds), { seed: 20, numRuns: 100 });
});
