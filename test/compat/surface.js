// Every name that users' programs can rely on, as this checkout has them. `npm run compat` adds them to released.txt.

import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { withScope } from '../support/scope.js';
import { declared } from './declared.js';
import { served } from './served.js';

const LIST = new URL('released.txt', import.meta.url);

/** Each name is a line such as `variable MPROXY_TARGET`. */
export async function surface(t) {
  const kinds = [declared(), ...(await served(t))].flatMap(Object.entries);
  return new Set(kinds.flatMap(([kind, names]) => names.map((name) => `${kind} ${name}`)));
}

export function released() {
  return readFileSync(LIST, 'utf8').trimEnd().split('\n');
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const names = new Set([...released(), ...(await withScope(surface))]);
  writeFileSync(LIST, `${[...names].sort().join('\n')}\n`);
}
