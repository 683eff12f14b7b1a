// Loads each decoding library on first use. Decoding is synchronous, so this uses `require` instead of `import()`.

import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);

export function lazily<Value>(create: () => Value): () => Value {
  let value: Value | undefined;
  return () => (value ??= create());
}

const changedLibraries = new Set<string>();

/**
 * Throws unless `probe` finds a library's internals as we expect them. Each library that is checked in this way is
 * pinned in package.json, and one file uses its internals.
 */
export function requireInternals(library: string, probe: () => boolean): void {
  let cause: unknown;
  try {
    if (probe()) return;
  } catch (error) {
    cause = error;
  }
  const message = `the internals of ${library} have changed; install the version that mproxy's package.json names`;
  // Also emit a warning, because a decoder's error is shown only with its payload, and not at all for a guessed
  // format.
  if (!changedLibraries.has(library)) process.emitWarning(message, { code: 'MPROXY_LIBRARY_CHANGED' });
  changedLibraries.add(library);
  throw new Error(message, { cause });
}

// cborg's package exports support only `import`, so it is required by its resolved path.
export const cborg = lazily(
  () => require(fileURLToPath(import.meta.resolve('cborg'))) as typeof import('cborg'),
);
export const msgpack = lazily(() => require('@msgpack/msgpack') as typeof import('@msgpack/msgpack'));
export const protobuf = lazily(() => require('protobufjs') as typeof import('protobufjs'));
export const protobufFolder = lazily(() => dirname(require.resolve('protobufjs/package.json')));
