import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run } from '../support/child.js';

const GAUGE = new URL('../../dist/lib/memory/gauge.js', import.meta.url);

/** Prints the gauge's heap in MiB after each step. The arrays take 32 MiB each time. */
const PROGRAM = `
  import { ProcessGauge } from '${GAUGE}';
  const gauge = new ProcessGauge();
  const kept = [];
  const keepArrays = () => {
    while (kept.length < 4096) kept.push(new Array(1024).fill(0.5));
  };
  const heapAfter = (step) => (step(), gauge.read().heap / 2 ** 20);
  const dropAndCollectYoung = () => {
    kept.length = 0;
    gauge.collectYoungGarbage();
  };
  console.log(JSON.stringify({
    empty: heapAfter(() => gauge.collectGarbage()),
    young: heapAfter(keepArrays),
    youngDropped: heapAfter(dropAndCollectYoung),
    old: heapAfter(() => (keepArrays(), gauge.collectGarbage(), gauge.collectGarbage())),
    oldDropped: heapAfter(dropAndCollectYoung),
  }));
`;

test('the heap includes the young generation, which can be collected on its own', async () => {
  // The young generation is so large that the arrays leave it only in a forced collection.
  const flags = ['--min-semi-space-size=128', '--max-semi-space-size=128', '--input-type=module'];
  const { stdout, stderr } = await run(process.execPath, [...flags, '--eval', PROGRAM]);
  assert.equal(stderr, '');
  const { empty, young, youngDropped, old, oldDropped } = JSON.parse(stdout);
  for (const withArrays of [young, old, oldDropped])
    assert.ok(withArrays > empty + 30 && withArrays < empty + 36, stdout);
  assert.ok(youngDropped < empty + 4, stdout);
});
