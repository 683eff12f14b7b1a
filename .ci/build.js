// Compiles the source into dist, and bundles what an install should not have to fetch.
// It does not check types, so that no test waits for that: `npm run typecheck` does.
//
//   --watch    builds again whenever the source changes
//   --release  starts from an empty dist, and adds the type declarations, which take ten times as long as the rest

import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  watch,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import * as esbuild from 'esbuild';

const SOURCE_FOLDERS = ['cmd', 'lib'];
const PAGE = join('lib/inspector/page');
/** Each of these only re-exports packages, so a change to our other source cannot outdate its bundle. */
const LIBRARIES = [
  join('cmd/demo/libraries.ts'),
  join('lib/metrics/prom-client.ts'),
  join('lib/service/typescript/compiler.ts'),
  join('lib/support/byte-order-mark.ts'),
];
/** A library's bundle is kept while it is newer than its own entry point and all of these. */
const LIBRARY_INPUTS = ['.ci/build.js', 'package-lock.json', 'node_modules/.package-lock.json'];
const COPIED = [join('cmd/demo/rules.yaml')];
/** What bundled CommonJS expects, and an ES module lacks. */
const COMMONJS_NAMES = `import { createRequire } from 'node:module';
const require = createRequire(import.meta.url), __filename = import.meta.filename, __dirname = import.meta.dirname;`;
const COMMON_OPTIONS = { format: 'esm', outbase: '.', outdir: 'dist', write: false };

const outputOf = (source) => join('dist', source.replace(/\.ts$/, '.js'));
const modifiedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
const entriesIn = (folder) => readdirSync(folder, { recursive: true, withFileTypes: true });
const pathOf = (entry) => join(entry.parentPath, entry.name);

/** Each step of the build returns its files as pairs of a path and its text. */
function filesOf({ outputFiles }) {
  return outputFiles.map(({ path, text }) => [relative('.', path), text]);
}

/** One module and one source map for each source file. */
async function compile() {
  const entryPoints = SOURCE_FOLDERS.flatMap(entriesIn)
    .map(pathOf)
    .filter((path) => path.endsWith('.ts') && !path.startsWith(PAGE + sep) && !LIBRARIES.includes(path));
  const options = { entryPoints, platform: 'node', target: 'es2023', sourcemap: true, sourcesContent: false };
  return filesOf(await esbuild.build({ ...COMMON_OPTIONS, ...options }));
}

function notice(folder) {
  const { name, version } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const files = readdirSync(folder).filter((file) => /^licen[cs]e|notice/i.test(file));
  if (files.length === 0) throw new Error(`${name} cannot be bundled, since it has no licence file`);
  const texts = files.map((file) => readFileSync(join(folder, file), 'utf8').trim());
  return [`${name} ${version}`, ...texts].join('\n\n');
}

/** Each bundle ends with the licences of the packages in it, so that they go wherever it goes. */
async function bundle(options) {
  const common = { ...COMMON_OPTIONS, bundle: true, minify: true, metafile: true };
  const result = await esbuild.build({ ...common, ...options });
  return filesOf(result).map(([path, text]) => {
    const { inputs } = result.metafile.outputs[path.replaceAll(sep, '/')];
    const folders = Object.keys(inputs).flatMap(
      (input) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? [],
    );
    const notices = [...new Set(folders)].sort().map(notice).join('\n\n---\n\n').replaceAll('*/', '* /');
    return [path, notices ? `${text}/*! This file contains:\n\n${notices}\n*/\n` : text];
  });
}

function bundlePage() {
  return bundle({
    entryPoints: ['main.tsx', 'style.css', 'index.html', 'icon.svg'].map((file) => join(PAGE, file)),
    loader: { '.html': 'copy', '.svg': 'copy' },
  });
}

function bundleOutdatedLibraries() {
  const entryPoints = LIBRARIES.filter(
    (source) => modifiedAt(outputOf(source)) <= Math.max(...[source, ...LIBRARY_INPUTS].map(modifiedAt)),
  );
  return bundle({
    entryPoints,
    platform: 'node',
    external: ['mqtt-packet', 'ws'],
    banner: { js: COMMONJS_NAMES },
  });
}

function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, text);
}

/** Otherwise a test could still import a module whose source has been moved or deleted. */
function removeAllBut(paths) {
  const kept = new Set(paths);
  for (const path of entriesIn('dist')
    .filter((entry) => entry.isFile())
    .map(pathOf)) {
    if (!kept.has(path.replace(/\.d\.ts$/, '.js'))) rmSync(path);
  }
}

async function build() {
  const [modules, page, libraries] = await Promise.all([compile(), bundlePage(), bundleOutdatedLibraries()]);
  const copies = COPIED.map((source) => [outputOf(source), readFileSync(source, 'utf8')]);
  const files = new Map([...modules, ...page, ...copies]);
  // Unchanged files are left alone, so that a test that is running never reads half of one.
  for (const [path, text] of files) {
    if (!existsSync(path) || readFileSync(path, 'utf8') !== text) write(path, text);
  }
  for (const [path, text] of libraries) write(path, text);
  removeAllBut([...files.keys(), ...LIBRARIES.map(outputOf)]);
  chmodSync('dist/cmd/mproxy.js', 0o755);
}

function writeDeclarations() {
  const tsc = fileURLToPath(import.meta.resolve('typescript/bin/tsc'));
  execFileSync(process.execPath, [tsc, '--noCheck', '--emitDeclarationOnly'], { stdio: 'inherit' });
}

/** On Linux, Node 20's recursive watch loses a file that an editor replaces, so each folder is watched by itself. */
function watchSource(onChange) {
  const subfolders = SOURCE_FOLDERS.flatMap(entriesIn).filter((entry) => entry.isDirectory());
  return [...SOURCE_FOLDERS, ...subfolders.map(pathOf)].map((folder) => watch(folder, onChange));
}

async function buildOnEveryChange() {
  for (;;) {
    // Watching starts first, so that a change during the build leads to another build.
    let watchers;
    const changed = new Promise((resolve) => (watchers = watchSource(resolve)));
    const start = performance.now();
    try {
      await build();
      console.log(`Built in ${Math.round(performance.now() - start)} ms. Waiting for changes.`);
    } catch (error) {
      // esbuild has already printed its own errors.
      console.error(error.errors ? 'The build failed. Waiting for changes.' : error);
    }
    await changed;
    for (const watcher of watchers) watcher.close();
  }
}

const { values: flags } = parseArgs({
  options: { watch: { type: 'boolean' }, release: { type: 'boolean' } },
});
if (flags.release) {
  rmSync('dist', { recursive: true, force: true });
  writeDeclarations();
}
await (flags.watch ? buildOnEveryChange() : build());
