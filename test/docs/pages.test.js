import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { SETTINGS } from '../../dist/lib/config/settings.js';
import * as library from '../../dist/lib/index.js';
import { writtenPages } from './written.js';

const ROOT = new URL('../../', import.meta.url);
const read = (path) => readFileSync(new URL(path, ROOT), 'utf8');
const PAGES = [
  'README.md',
  ...readdirSync(new URL('docs', ROOT))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

test('the tables of settings and states are up to date; if not, run `npm run docs`', async () => {
  for (const [path, text] of await writtenPages()) assert.ok(readFileSync(path, 'utf8') === text, path);
  assert.equal(read('docs/configuration.md').match(/^\| `MPROXY_/gm).length, Object.keys(SETTINGS).length);
});

test('every source file that a page names exists', () => {
  for (const page of PAGES)
    for (const [, path] of read(page).matchAll(/`((?:lib|test)\/[\w./-]+|cmd\/\S+\.ts)`/g))
      assert.ok(existsSync(new URL(path, ROOT)), `${page}: ${path}`);
});

test('every variable that a page names exists', () => {
  for (const page of PAGES) {
    for (const [variable, name] of read(page).matchAll(/MPROXY_([A-Z_]*[A-Z])\b/g)) {
      assert.ok(name in SETTINGS || SETTINGS[name.replace(/_FILE$/, '')]?.isSecret, `${page}: ${variable}`);
    }
  }
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .trim()
      .replaceAll(' ', '-');
  for (const page of PAGES) {
    for (const [link, path, anchor] of read(page).matchAll(/\]\(([^#):]*)(?:#([^)]+))?\)/g)) {
      const target = new URL(path, new URL(page, ROOT));
      assert.ok(existsSync(target), `${page}: ${link}`);
      if (anchor)
        assert.ok(
          read(target)
            .match(/^#+ .*/gm)
            .map(anchorOf)
            .includes(anchor),
          `${page}: ${link}`,
        );
    }
  }
});

test('every export and every close code is documented', () => {
  for (const name of Object.keys(library))
    assert.match(read('docs/handlers.md'), new RegExp(`\\b${name}\\(`));
  const [codes] = /type CloseCode =[^;]+/.exec(read('lib/hooks/close-reason.ts'));
  for (const [, code] of codes.matchAll(/'(.+?)'/g))
    assert.ok(read('docs/limits.md').includes(`\`${code}\``), code);
});
