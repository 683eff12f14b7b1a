import { createRequire } from 'node:module';

export function version(): string {
  // The package's own name resolves from both the source and the build, which a relative path would not.
  return (createRequire(import.meta.url)('mproxy/package.json') as { version: string }).version;
}
