import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT } from '../deploy/checkout.js';

const stem = (path) => relative(CHECKOUT, path).replace(/\.(?:js|tsx?)$/, '');

function importsByFile() {
  const files = ['cmd', 'lib']
    .flatMap((top) =>
      readdirSync(join(CHECKOUT, top), { recursive: true }).map((name) => join(CHECKOUT, top, name)),
    )
    .filter((path) => /\.tsx?$/.test(path));
  const importsOf = (path) =>
    [...readFileSync(path, 'utf8').matchAll(/(?:from |import[ (])'(\.[^']+)'/g)].map(([, name]) =>
      stem(join(dirname(path), name)),
    );
  return new Map(files.map((path) => [stem(path), importsOf(path)]));
}

// The usual tools for import cycles ignore type imports, but those tie files together just as much for a reader.
test('no files import each other in a circle, even for a type', () => {
  const imports = importsByFile();
  assert.ok(imports.get('lib/relay/link/link').includes('lib/relay/link/link-owner'));
  const clear = new Set();
  function walk(file, way) {
    assert.ok(!way.includes(file), [...way.slice(way.indexOf(file)), file].join(' → '));
    if (clear.has(file)) return;
    for (const next of imports.get(file) ?? []) walk(next, [...way, file]);
    clear.add(file);
  }
  for (const file of imports.keys()) walk(file, []);
});
