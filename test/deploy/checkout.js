import assert from 'node:assert/strict';
import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from '../support/child.js';
import { tempFolder } from '../support/files.js';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

/** The environment without the additions of `npm run`, which would point a child at this checkout and its tools. */
export const OUTSIDE_ENVIRONMENT = {
  ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(?:npm_|MPROXY_|GIT_)/.test(name))),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !folder.startsWith(CHECKOUT))
    .join(':'),
};

/** Runs a program, which may be slow, and asserts that it succeeds. Resolves to its output. */
export async function succeed(program, args, options) {
  const result = await run(program, args, { env: OUTSIDE_ENVIRONMENT, timeout: 600_000, ...options });
  assert.equal(result.code, 0, `${program} ${args.join(' ')}\n${result.stdout}${result.stderr}`);
  return result.stdout;
}

/** Copies the files that git would commit to a temporary folder, so there is no build and no node_modules. */
export async function copyOfCheckout(t) {
  const folder = tempFolder(t);
  const listing = await succeed('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: CHECKOUT,
  });
  for (const file of listing.split('\0'))
    if (file && existsSync(join(CHECKOUT, file))) cpSync(join(CHECKOUT, file), join(folder, file));
  return folder;
}
