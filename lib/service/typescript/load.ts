// Importing this file adds TypeScript support to both `import` and `require`. Node still links and runs the modules.

import { existsSync, readFileSync } from 'node:fs';
import nodeModule, { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Compiler, createHooks, type ModuleHooks } from './module-hooks.js';

type Exports = Record<string, unknown>;

const require = createRequire(import.meta.url);

function loadCompiler(): Compiler {
  return require('./compile.js') as Compiler;
}

function runCommonJs(module: NodeJS.Module, filename: string): void {
  const { compile, locate } = loadCompiler();
  const plainRequire = module.require.bind(module);
  Object.assign(module, {
    require: (specifier: string): unknown => plainRequire(locate(specifier, filename) ?? specifier),
    meta: { url: pathToFileURL(filename).href, filename, dirname: dirname(filename) },
  });
  const { _compile: run } = module as unknown as { _compile: (source: string, filename: string) => void };
  run.call(module, compile(filename, 'commonjs'), filename);
}

/** Node 26 deprecates `register` in favour of `registerHooks`, which Node 20 and its type declarations do not have. */
function registerImportHooks(): void {
  if (Number.parseInt(process.versions.node) < 26) {
    nodeModule.register('./module-hooks.js', import.meta.url);
    return;
  }
  const { registerHooks } = nodeModule as unknown as {
    registerHooks: (hooks: ModuleHooks) => void;
  };
  const { resolve, load } = createHooks((use) => use(loadCompiler()));
  // These hooks are also called for `require`. Those calls are passed on, because `runCommonJs` handles them.
  const isImport = ({ conditions }: { conditions: string[] }): boolean => conditions.includes('import');
  registerHooks({
    resolve: (specifier, context, next) =>
      isImport(context) ? resolve(specifier, context, next) : next(specifier, context),
    load: (url, context, next) => (isImport(context) ? load(url, context, next) : next(url, context)),
  });
}

process.setSourceMapsEnabled(true);
registerImportHooks();
// eslint-disable-next-line @typescript-eslint/no-deprecated -- Node 20 has no other way to extend `require`.
Object.assign(require.extensions, { '.ts': runCommonJs, '.cts': runCommonJs });

function isInModulePackage(path: string): boolean {
  const folder = dirname(path);
  const manifest = join(folder, 'package.json');
  if (existsSync(manifest)) return (JSON.parse(readFileSync(manifest, 'utf8')) as Exports).type === 'module';
  return folder !== path && isInModulePackage(folder);
}

export async function importTypeScript(path: string): Promise<Exports> {
  const isModule = path.endsWith('.ts') ? isInModulePackage(path) : path.endsWith('.mts');
  if (isModule) return (await import(pathToFileURL(path).href)) as Exports;
  const exported: unknown = require(path);
  // The compiler sets `__esModule` on a file that uses `export`. Otherwise `module.exports` is the default export.
  return (Object(exported) as Exports).__esModule === true ? (exported as Exports) : { default: exported };
}
