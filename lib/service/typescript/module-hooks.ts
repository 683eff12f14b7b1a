// The hooks that make `import` understand TypeScript. Node calls them for each module that is loaded after they are registered.

import { readFileSync } from 'node:fs';
import type { LoadHook, ResolveHook } from 'node:module';
import { fileURLToPath, pathToFileURL } from 'node:url';

export type Compiler = typeof import('./compile.js');

export interface ModuleHooks {
  readonly resolve: ResolveHook;
  readonly load: LoadHook;
}

/** Loads the compiler, which is large, and passes it to `use`. The hooks return a promise only if this does. */
type WithCompiler = <Result>(
  use: (compiler: Compiler) => Result | Promise<Result>,
) => Result | Promise<Result>;

const TYPESCRIPT = /^file:[^?#]*\.[cm]?ts(?:[?#]|$)/;

/** TypeScript lets JSON be imported with no attribute, and by the names of its fields. */
function jsonModule(path: string): string {
  const text = readFileSync(path, 'utf8');
  const fields = Object.keys(Object(JSON.parse(text)) as object)
    .filter((name) => name !== 'default')
    .map((name) => JSON.stringify(name))
    .map((name, index) => `const _${index} = json[${name}]; export { _${index} as ${name} };`);
  return `const json = JSON.parse(${JSON.stringify(text)}); export default json; ${fields.join(' ')}`;
}

export function createHooks(withCompiler: WithCompiler): ModuleHooks {
  const resolve: ResolveHook = (specifier, context, next) => {
    const { parentURL = '' } = context;
    if (!TYPESCRIPT.test(parentURL)) return next(specifier, context);
    return withCompiler(({ locate }) => {
      const path = locate(specifier, fileURLToPath(parentURL));
      return next(path === undefined ? specifier : pathToFileURL(path).href, context);
    });
  };
  const load: LoadHook = (url, context, next) => {
    if (context.format === 'json' && context.importAttributes.type === undefined)
      return { format: 'module', source: jsonModule(fileURLToPath(url)), shortCircuit: true };
    if (!TYPESCRIPT.test(url)) return next(url, context);
    const path = fileURLToPath(url);
    const format = path.endsWith('.cts') ? 'commonjs' : 'module';
    return withCompiler(({ compile }) => ({ format, source: compile(path, format), shortCircuit: true }));
  };
  return { resolve, load };
}

// `register` runs these in a thread of their own, where Node 22 cannot `require` an ES module.
export const { resolve, load } = createHooks(async (use) => use(await import('./compile.js')));
