import { existsSync } from 'node:fs';
import { delimiter, isAbsolute, join } from 'node:path';

/** The full path of a system program, or undefined. Debian keeps servers in sbin, which a user's PATH may lack. */
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/local/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** Options for a test that needs system programs, or files by their full path: it skips without them, but fails in CI. */
export function needs(...names) {
  const missing = names
    .filter((name) => !(isAbsolute(name) ? existsSync(name) : findProgram(name)))
    .join(', ');
  if (missing && process.env.CI) throw new Error(`CI must install ${missing}`);
  return missing ? { skip: `needs ${missing}` } : {};
}
