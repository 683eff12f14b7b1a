// Each case is a TypeScript handler that reports its result as its name. One proxy loads all the handlers of a project.

import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { runCommand, startProxy } from '../support/command.js';
import { tempFolder } from '../support/files.js';
import { startSilentBroker } from '../support/raw.js';

const IMPORTED = {
  'one.ts': 'export const one = 1; export type One = 1;',
  'folder/index.ts': "export { one } from '../one.js';",
  'counter.ts': 'export let count = 0; export const add = (): number => ++count;',
  'waits.mts': 'export const waited: number = await Promise.resolve(1);',
  'data.json': '{ "one": 1, "not a name": 2 }',
  'plain.cjs': 'module.exports = () => 1;',
  'plain.d.cts': 'export = Number;',
};

/** What a handler does, what it then computes, and what that must be. */
const IN_ANY_PROJECT = [
  ['enum A { x = 3 } const enum B { y = 4 } namespace C { export const z = 5; }', '[A.x, B.y, C.z]', '3,4,5'],
  ["import { one, One } from './one.js'; import { Gone } from 'absent'; let x: One | Gone;", 'one', '1'],
  ["import * as a from './one'; import * as b from './one.ts';", 'a.one + b.one', '2'],
  ["import { one } from './folder'; import * as aliased from '@/one.js';", 'one + aliased.one', '2'],
  ["import { add, count } from './counter.js'; const before = count; add();", '[before, count]', '0,1'],
  ["import data, { one } from './data.json';", "data['not a name'] + one", '3'],
  ["import plain from './plain.cjs'; import path from 'path';", 'plain() + path.sep', '1/'],
  ["import { createProxy, Handler } from 'mproxy';", 'typeof createProxy', 'function'],
  ['let ends = 0; { using it = { [Symbol.dispose]: () => ends++ }; }', 'ends', '1'],
  ['', "import.meta.url.endsWith('.ts')", 'true'],
  ['interface A {\n  a: 1;\n}\nenum B { a, b }', String.raw`/\.ts:(\d+)/.exec(Error().stack)[1]`, '5'],
];

const DECORATED =
  'let told; const note = (_: unknown, it: unknown) => { told = it; }; class A { @note m() {} }';
const REDECLARED = 'class A { x = 1 } class B extends A { x!: number }';

const PROJECTS = {
  module: {
    options: {},
    cases: [
      ["import { waited } from './waits.mjs';", 'waited + (await Promise.resolve(1))', '2'],
      [DECORATED, 'told.kind', 'method'],
      [REDECLARED, 'new B().x', 'undefined'],
    ],
  },
  commonjs: {
    options: { experimentalDecorators: true, target: 'es2020' },
    cases: [
      ["import path = require('path');", "require(path.join(__dirname, 'one.js')).one", '1'],
      ['', "(await import('./waits.mjs')).waited", '1'],
      [DECORATED, 'told', 'm'],
      [REDECLARED, 'new B().x', '1'],
    ],
  },
};

function project(t, files) {
  const folder = tempFolder(t);
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return folder;
}

function childrenOf(pid) {
  const threads = readdirSync(`/proc/${pid}/task`);
  return threads.map((thread) => readFileSync(`/proc/${pid}/task/${thread}/children`, 'utf8')).join('');
}

for (const [type, { options, cases: own }] of Object.entries(PROJECTS)) {
  test(`handlers in TypeScript mean what they would in a project of type ${type}`, async (t) => {
    const cases = [...IN_ANY_PROJECT, ...own];
    const handlers = Object.fromEntries(
      cases.map(([code, value], index) => [
        `${index}.ts`,
        `${code}\nexport default async () => ({ name: '${index}=' + (${value}), authPublish: () => true });`,
      ]),
    );
    handlers['last.cts'] = "export = { name: 'last', authPublish: (): boolean => true };";
    const cwd = project(t, {
      ...IMPORTED,
      ...handlers,
      'package.json': JSON.stringify({ type }),
      'tsconfig.json': '{ "extends": "./base.json", /* as people write it */ }',
      'base.json': JSON.stringify({ compilerOptions: { ...options, paths: { '@/*': ['./*'] } } }),
    });
    mkdirSync(join(cwd, 'node_modules'));
    symlinkSync(fileURLToPath(new URL('../..', import.meta.url)), join(cwd, 'node_modules/mproxy'));

    const TARGET = (await startSilentBroker(t)).url;
    const proxy = await startProxy(t, { TARGET, HANDLERS: Object.keys(handlers).join() }, { cwd });
    const expected = [...cases.map(([, , result], index) => `${index}=${result}`), 'last'];
    assert.deepEqual(proxy.started.auth.split(', '), expected);
    assert.doesNotMatch(proxy.stdout + proxy.stderr, /Warning/);
    if (process.platform === 'linux') assert.equal(childrenOf(proxy.process.pid), '');
  });
}

test('a handler that fails to load is reported with its file and line, or with the missing name', async (t) => {
  const handlers = {
    'own.mts': 'type A = 1;\n\nconst x: = 1;',
    'other.ts': "import './broken.js';",
    'name.mts': "import { two } from './one.js'; export default two;",
    'awaits.ts': 'async function f() { await 1; }\nexport default await (f());',
    'loops.cts': 'for await (const _ of []);',
    'named.ts': 'export const authPublish = (): boolean => false;',
  };
  const cwd = project(t, { ...IMPORTED, ...handlers, 'broken.ts': '\nlet a b;' });
  const HANDLERS = Object.keys(handlers).map((name) => join(cwd, name));
  const { code, stderr } = await runCommand([], { HANDLERS: HANDLERS.join() });
  assert.equal(code, 1);
  for (const cause of [
    /own\.mts:3:10: /,
    /broken\.ts:2:7: /,
    /export named 'two'/,
    /named\.ts: .* no default/,
    /awaits\.ts:2:16: CommonJS has no top-level await/,
    /loops\.cts:1:5: CommonJS has no top-level await/,
  ])
    assert.match(stderr, cause);
});
