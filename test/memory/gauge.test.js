import assert from 'node:assert/strict';
import { test } from 'node:test';
import { run } from '../support/child.js';

const GAUGE = new URL('../../dist/lib/memory/gauge.js', import.meta.url);

/** Prints how many MiB the gauge's heap has gained with 32 MiB of new arrays, and again once they are garbage. */
const PROGRAM = `
  import { ProcessGauge } from '${GAUGE}';
  const gauge = new ProcessGauge();
  gauge.collectGarbage();
  const before = gauge.read().heap;
  const gain = () => (gauge.read().heap - before) / 2 ** 20;
  globalThis.kept = Array.from({ length: 4096 }, () => new Array(1024).fill(0.5));
  const held = gain();
  globalThis.kept.length = 0;
  gauge.collectYoungGarbage();
  console.log(JSON.stringify({ held, collected: gain() }));
`;

test('the heap includes the young generation, which can be collected on its own', async () => {
  // The young generation is so large that the arrays never leave it.
  const flags = ['--min-semi-space-size=128', '--max-semi-space-size=128', '--input-type=module'];
  const { stdout, stderr } = await run(process.execPath, [...flags, '--eval', PROGRAM]);
  assert.equal(stderr, '');
  const { held, collected } = JSON.parse(stdout);
  assert.ok(held >= 30, `${held} MiB while the arrays are in use`);
  assert.ok(collected < 4, `${collected} MiB afterwards`);
});
