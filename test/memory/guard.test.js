// The memory guard's decisions, on a simulated process. Its limit is 1,000 MiB, unless a test sets another.

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { MemoryGuard } from '../../dist/lib/memory/guard.js';

const MiB = 2 ** 20;

/** Amounts are in MiB. What connections retain is on the heap or in Buffers, as `where` says. */
function simulate(t, where, limit = 1000) {
  const connections = new Set();
  const amounts = { own: 20, garbage: 0, youngGarbage: 0, native: 0, closing: 0 };
  const state = { ...amounts, readings: 0, collections: 0, time: 0, closed: [] };
  const gauge = {
    heapLimit: (where === 'heap' ? limit : 1000) * MiB,
    containerLimit: where === 'heap' ? Infinity : limit * MiB,
    read() {
      state.readings++;
      const retained = [...connections].reduce((sum, one) => sum + one.retainedBytes, 0);
      const allocated = retained + (state.own + state.garbage + state.youngGarbage + state.closing) * MiB;
      return where === 'heap'
        ? { heap: allocated, allocated, resident: 0 }
        : { heap: 20 * MiB, allocated, resident: allocated + state.native * MiB };
    },
    collectGarbage() {
      state.collections++;
      // Like malloc, the simulation keeps freed memory resident.
      state.native += state.garbage;
      state.garbage = 0;
      this.collectYoungGarbage();
    },
    collectYoungGarbage() {
      state.youngGarbage = 0;
    },
  };
  const guard = new MemoryGuard(gauge, () => state.time);
  guard.watch(connections);
  t.after(() => guard.unwatch(connections));
  return Object.assign(state, {
    guard,
    connect(name, retained) {
      const connection = {
        retainedBytes: retained * MiB,
        receivedBytes: 0,
        evict(_message, code) {
          assert.equal(code, 'memory-pressure');
          connections.delete(connection);
          state.closed.push(name);
          state.closing += retained;
        },
      };
      connections.add(connection);
      return connection;
    },
    poll(milliseconds = 10) {
      state.time += milliseconds;
      guard.poll();
    },
    async endTurn() {
      await nextTurn();
      await nextTurn();
      state.garbage += state.closing;
      state.closing = 0;
    },
  });
}

for (const where of ['heap', 'container']) {
  test(`${where}: the largest connections are closed, no more than needed, and the proxy recovers`, async (t) => {
    const world = simulate(t, where);
    for (const size of [0.001, 100, 210, 120, 200, 150]) world.connect(size, size);
    world.poll();
    assert.deepEqual(world.closed, [210, 200]);
    assert.match(world.guard.refusal, new RegExp(`800 MiB of the ${where}'s 1000 MiB`));

    world.own += 40;
    world.poll();
    assert.deepEqual(world.closed, [210, 200], 'memory that is about to be freed is not asked for twice');

    await world.endTurn();
    world.poll(2000);
    assert.equal(world.guard.refusal, undefined);
    assert.deepEqual(world.closed, [210, 200]);
  });

  test(`${where}: no connection is closed because of garbage`, (t) => {
    const world = simulate(t, where);
    world.connect('large', 200, 200);
    world.garbage = 740;
    world.poll();
    assert.deepEqual([world.collections, world.closed, world.guard.refusal], [1, [], undefined]);
  });

  test(`${where}: no collection is forced while memory is fine`, (t) => {
    const world = simulate(t, where);
    world.connect('large', 400);
    for (; world.garbage < 250; world.garbage++) world.poll(1000);
    assert.equal(world.collections, 0);
  });

  test(`${where}: an application's own memory closes no connection, and forces few collections`, (t) => {
    const world = simulate(t, where);
    world.own = 820;
    world.connect('small', 0.01);
    world.connect('busy', 1, 500);
    for (let second = 0; second < 300; second++) world.poll(1000);
    assert.deepEqual(world.closed, []);
    assert.match(world.guard.refusal, /short of memory/);
    assert.ok(world.collections < 20, `${world.collections} collections`);
    world.own = 100;
    world.poll();
    assert.equal(world.guard.refusal, undefined);
  });

  test(`${where}: growth that no connection accounts for closes the clients that are busiest now`, (t) => {
    const world = simulate(t, where);
    world.connect('busy earlier, and idle now', 0).receivedBytes = 500 * MiB;
    const senders = [0.01, 10, 40, 20, 30].map((sent) => [world.connect(sent, 0), sent]);
    world.own = 790;
    world.poll();
    world.own += 40;
    world.poll();
    assert.deepEqual(world.closed, []);
    for (const [connection, sent] of senders) connection.receivedBytes += sent * MiB;
    world.own += 40;
    world.poll(5000);
    assert.deepEqual(world.closed, [40, 30]);

    world.garbage += 40;
    world.poll();
    assert.deepEqual(world.closed, [40, 30], 'garbage closes no more clients');
    world.own += 40;
    world.poll();
    assert.deepEqual(world.closed, [40, 30, 20], 'real growth does, even in the same turn of the event loop');
  });

  test(`${where}: a client that fills a small limit at 2 MiB per millisecond is closed in time`, (t) => {
    // The starting point decides where the readings fall.
    for (let own = 20; own < 40; own++) {
      const world = Object.assign(simulate(t, where, 128), { own });
      const client = world.connect('greedy', 0);
      while (world.closed.length === 0 && world.own < 128) {
        client.receivedBytes += MiB / 4;
        world.own += 2;
        world.poll(1);
      }
      assert.ok(world.own <= 0.9 * 128, `starting from ${own} MiB, usage reached ${world.own} MiB`);
    }
  });

  test(`${where}: far from the limit, usage is read once in 10 ms`, (t) => {
    const world = simulate(t, where);
    while (world.time < 1000) world.poll(1);
    assert.equal(world.readings, 100);
  });

  test(`${where}: short-lived garbage forces no full collection`, (t) => {
    const world = simulate(t, where);
    world.own = 500;
    for (let round = 0; round < 20; round++) {
      world.youngGarbage += 100;
      world.poll();
    }
    assert.deepEqual([world.collections, world.guard.refusal], [0, undefined]);
  });
}

test('resident memory that malloc has kept closes no connection, but resident memory that still grows does', (t) => {
  const world = simulate(t, 'container');
  world.connect('large', 50);
  world.native = 800;
  for (let second = 0; second < 60; second++) world.poll(1000);
  assert.deepEqual([world.collections, world.closed, world.guard.refusal], [1, [], undefined]);

  world.native += 30;
  world.own += 10;
  world.poll();
  assert.deepEqual(world.closed, ['large']);
  assert.match(world.guard.refusal, /910 MiB of the container's/);
});
