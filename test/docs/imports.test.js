import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { test } from 'node:test';
import { CHECKOUT } from '../deploy/checkout.js';

const stem = (path) => relative(CHECKOUT, path).replace(/\.(?:js|tsx?)$/, '');

/**
 * The one exception. The files in lib/relay/link are the parts of one object, a Link, and each part refers back to
 * it. Importing its type is clearer than declaring a partial view of it in each file, and is no circle at run time.
 */
const LINK_TYPE_IMPORT = /^import type \{[^}]*\} from '\.\/link\.js';$/m;

function sourceOf(path) {
  const text = readFileSync(path, 'utf8');
  return dirname(stem(path)) === 'lib/relay/link' ? text.replace(LINK_TYPE_IMPORT, '') : text;
}

function importsByFile() {
  const files = ['cmd', 'lib']
    .flatMap((top) =>
      readdirSync(join(CHECKOUT, top), { recursive: true }).map((name) => join(CHECKOUT, top, name)),
    )
    .filter((path) => /\.tsx?$/.test(path));
  const importsOf = (path) =>
    [...sourceOf(path).matchAll(/(?:from |import[ (])'(\.[^']+)'/g)].map(([, name]) =>
      stem(join(dirname(path), name)),
    );
  return new Map(files.map((path) => [stem(path), importsOf(path)]));
}

// The usual tools for import cycles ignore type imports, but those tie files together just as much for a reader.
test('no files import each other in a circle, even for a type', () => {
  const imports = importsByFile();
  // This import is type-only, so finding it shows that such imports are followed.
  assert.ok(imports.get('lib/relay/link/link').includes('lib/relay/link/reporter'));
  const clear = new Set();
  function walk(file, way) {
    assert.ok(!way.includes(file), [...way.slice(way.indexOf(file)), file].join(' → '));
    if (clear.has(file)) return;
    for (const next of imports.get(file) ?? []) walk(next, [...way, file]);
    clear.add(file);
  }
  for (const file of imports.keys()) walk(file, []);
});
