import { createRequire } from 'node:module';

export function version(): string {
  // By the package's own name, which resolves from the source and from the build alike.
  return (createRequire(import.meta.url)('mproxy/package.json') as { version: string }).version;
}
