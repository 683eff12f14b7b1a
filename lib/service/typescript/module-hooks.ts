// Node calls these for each module that is loaded once they are registered. They never wait, so that they work both
// with `register`, which runs them in a thread of their own, and with `registerHooks`, which runs them in this one.

import { readFileSync } from 'node:fs';
import { createRequire, type LoadHook, type ResolveHook } from 'node:module';
import { fileURLToPath, pathToFileURL } from 'node:url';

const TYPESCRIPT = /^file:[^?#]*\.[cm]?ts(?:[?#]|$)/;

/** The compiler is large, so a thread loads it only once it has a file to compile. */
export function loadCompiler(): typeof import('./compile.js') {
  return createRequire(import.meta.url)('./compile.js') as typeof import('./compile.js');
}

export const resolve: ResolveHook = (specifier, context, next) => {
  const { parentURL = '' } = context;
  if (!TYPESCRIPT.test(parentURL)) return next(specifier, context);
  const path = loadCompiler().locate(specifier, fileURLToPath(parentURL));
  return next(path === undefined ? specifier : pathToFileURL(path).href, context);
};

/** TypeScript lets JSON be imported with no attribute, and by the names of its fields. */
function jsonModule(path: string): string {
  const text = readFileSync(path, 'utf8');
  const fields = Object.keys(Object(JSON.parse(text)) as object)
    .filter((name) => name !== 'default')
    .map((name) => JSON.stringify(name))
    .map((name, index) => `const _${index} = json[${name}]; export { _${index} as ${name} };`);
  return `const json = JSON.parse(${JSON.stringify(text)}); export default json; ${fields.join(' ')}`;
}

export const load: LoadHook = (url, context, next) => {
  if (context.format === 'json' && context.importAttributes.type === undefined)
    return { format: 'module', source: jsonModule(fileURLToPath(url)), shortCircuit: true };
  if (!TYPESCRIPT.test(url)) return next(url, context);
  const path = fileURLToPath(url);
  const format = path.endsWith('.cts') ? 'commonjs' : 'module';
  return { format, source: loadCompiler().compile(path, format), shortCircuit: true };
};
