// Each library is loaded when its first payload comes. Decoding is synchronous, so this is `require`.

import { createRequire } from 'node:module';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);

export function lazily<Made>(make: () => Made): () => Made {
  let made: Made | undefined;
  return () => (made ??= make());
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
  // A decoder's error is shown only with its payload, or not at all if the format was a guess, so the log is told too.
  if (!changedLibraries.has(library)) process.emitWarning(message, { code: 'MPROXY_LIBRARY_CHANGED' });
  changedLibraries.add(library);
  throw new Error(message, { cause });
}

// By its path, since it offers itself to `import` alone.
export const cborg = lazily(
  () => require(fileURLToPath(import.meta.resolve('cborg'))) as typeof import('cborg'),
);
export const msgpack = lazily(() => require('@msgpack/msgpack') as typeof import('@msgpack/msgpack'));
export const protobuf = lazily(() => require('protobufjs') as typeof import('protobufjs'));
export const protobufFolder = lazily(() => dirname(require.resolve('protobufjs/package.json')));
