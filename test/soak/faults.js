// Sends numbered messages through Mosquitto while injecting faults, and checks that none is lost or reordered.

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../support/random.js';
import { withScope } from '../support/scope.js';
import { fateOf, Publisher, Subscriber } from './devices.js';
import { startBroker, startCable, startGuardedProxy } from './rig.js';

/** Allows for compiled code and filled caches. A leak of 1 kB per connection or 50 bytes per message exceeds it. */
const HEAP_SLACK = 1.5e6;

async function eventually(holds, seconds) {
  for (const deadline = Date.now() + seconds * 1000; !(await holds()) && Date.now() < deadline;)
    await sleep(50);
  return holds();
}

function account(publishers, subscribers, isExpected) {
  const totals = {
    acknowledged: 0,
    unacknowledged: 0,
    lost: 0,
    deniedButDelivered: 0,
    qos2Duplicates: 0,
    outOfOrder: 0,
    qos1Duplicates: 0,
  };
  for (const { id, qos, sent, acknowledged } of publishers) {
    totals.acknowledged += acknowledged;
    totals.unacknowledged += sent - acknowledged;
    for (const subscriber of subscribers) {
      const arrivals = subscriber.received.get(id) ?? [];
      const distinct = new Set(arrivals);
      const firsts = [...distinct];
      for (let number = 0; number < sent; number++)
        totals.lost += isExpected(number) && !distinct.has(number);
      totals.deniedButDelivered += firsts.filter((number) => !isExpected(number)).length;
      totals.outOfOrder += firsts.filter((number, index) => number < firsts[index - 1]).length;
      totals[`qos${qos}Duplicates`] += arrivals.length - firsts.length;
    }
  }
  return totals;
}

/** Runs one round of traffic, during which each of `faults` is injected at least once. */
function round({ name, port, seconds, random, faults, isExpected }) {
  return withScope(async (scope) => {
    const subscribers = [4, 5].map((version) => new Subscriber(`${name}-sub${version}`, version, port));
    scope.after(() => subscribers.forEach((device) => device.stop()));
    assert.ok(await eventually(() => subscribers.every(({ isSubscribed }) => isSubscribed), 20));
    const publishers = [4, 5].flatMap((version) =>
      [1, 2].map((qos) => new Publisher(`${name}-v${version}q${qos}`, version, port, qos)),
    );
    scope.after(() => publishers.forEach((device) => device.stop()));
    const traffic = setInterval(() => publishers.forEach((device) => device.publishMore()), 10);
    scope.after(() => clearInterval(traffic));

    const all = Object.values({
      ...faults,
      'cut a publisher': () => random.pick(publishers).cut(),
      'cut a subscriber': () => random.pick(subscribers).cut(),
      async 'freeze a subscriber'() {
        const socket = random.pick(subscribers).socket.pause();
        await sleep(random.below(800));
        socket.resume();
      },
    });
    let strikes = 0;
    for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline;) {
      for (const fault of random.shuffled(all)) {
        await sleep(50 + random.below(250));
        await fault();
        strikes++;
      }
    }

    clearInterval(traffic);
    const totals = () => account(publishers, subscribers, isExpected);
    await eventually(() => totals().unacknowledged + totals().lost === 0, 60);
    // Give denied messages time to arrive too, in case any got through.
    await sleep(300);
    const connections = [...publishers, ...subscribers].reduce((sum, device) => sum + device.connections, 0);
    return { faults: strikes, connections, ...totals() };
  });
}

/** Each round gets a broker of its own, so that no earlier session queues its messages. */
function withBroker(work) {
  return withScope(async (scope) => {
    const broker = await startBroker(scope);
    const cable = await startCable(scope, broker.port);
    return work(scope, cable.port, { 'restart the broker': broker.restart, 'cut the cable': cable.cut });
  });
}

export async function soak({ seed, seconds }) {
  const results = {};
  const run = async (name, port, faults, isExpected = (number) => fateOf(number) === 'allowed') => {
    results[name] = await round({ name, port, seconds, random: new Random(seed), faults, isExpected });
  };
  await withBroker((_scope, port, faults) => run('control', port, faults, () => true));
  const usage = await withBroker(async (scope, port, faults) => {
    const proxy = await startGuardedProxy(scope, port);
    await run('restarted', proxy.port, { ...faults, ...proxy.faults, ...proxy.restarts });
    await proxy.restarts['stop the proxy']();
    // A file watcher has no timer while it checks its file, so take the sample with the most timers.
    const [fresh] = [await proxy.usage(), await proxy.usage(), await proxy.usage()].sort(
      (a, b) => b.timers - a.timers,
    );
    const settled = async () => {
      let now;
      await eventually(
        async () => (
          (now = await proxy.usage()),
          now.descriptors <= fresh.descriptors && now.timers <= fresh.timers
        ),
        65,
      );
      return now;
    };
    await run('warming', proxy.port, { ...faults, ...proxy.faults });
    const warm = await settled();
    await run('lasting', proxy.port, { ...faults, ...proxy.faults });
    return { fresh, warm, after: await settled() };
  });
  console.table(results);
  console.table(usage);

  for (const [name, totals] of Object.entries(results)) {
    assert.ok(totals.acknowledged > 100, `${name} carried too little traffic to prove anything`);
    for (const fault of ['unacknowledged', 'lost', 'deniedButDelivered', 'qos2Duplicates', 'outOfOrder']) {
      assert.equal(totals[fault], 0, `${name}: ${fault}`);
    }
  }
  const { fresh, warm, after } = usage;
  assert.ok(
    after.descriptors <= fresh.descriptors && after.timers <= fresh.timers,
    'descriptors or timers leaked',
  );
  assert.ok(after.heap <= warm.heap + HEAP_SLACK, 'the heap grew');
}
