import { readFileSync } from 'node:fs';
import { parseEnv } from 'node:util';
import { readTextFile } from '../support/text-file.js';
import { PREFIX, SETTINGS } from './settings.js';

const BLANK = /[^\S\n]*(?:#.*)?(?:\n|$)/y;
/** A quoted value may span lines. A comment needs a space before it, since topics end in `#`. */
const ASSIGNMENT =
  /[^\S\n]*(?:(?:export|set)[^\S\n]+)?(\w+)[^\S\n]*=[^\S\n]*(?:"((?:[^"\\]|\\[^])*)"|'([^']*)'|(?![^\S\n]*["'“‘])(?!(?<=\s)#)(.*?)|)(?:[^\S\n]+#.*)?[^\S\n]*(?:\n|$)/y;

/** The variables of a file of `NAME=value` lines. Its errors quote nothing, since it holds secrets. */
export function readEnvFile(path: string): Record<string, string> {
  const text = readTextFile(path);
  const variables: Record<string, string> = {};
  for (let at = 0; at < text.length;) {
    BLANK.lastIndex = ASSIGNMENT.lastIndex = at;
    const [line, name, escaped, literal, bare = ''] = BLANK.exec(text) ?? ASSIGNMENT.exec(text) ?? [];
    if (line === undefined)
      throw new Error(
        `${path}:${text.slice(0, at).split('\n').length}: expected NAME=value, with any quotes straight and closed`,
      );
    if (name !== undefined) variables[name] = escaped?.replace(/\\(["\\])/g, '$1') ?? literal ?? bare;
    at += line.length;
  }
  return variables;
}

/** Sets the files' variables, the last file winning, unless `environment` has its own values. Returns warnings. */
export function applyEnvFiles(paths: readonly string[], environment: NodeJS.ProcessEnv): string[] {
  const variables = Object.fromEntries(paths.flatMap((path) => Object.entries(readEnvFile(path))));
  // Node acts on `--env-file` too, wherever it stands, and has set its own reading, in which `home/#` is `home/`.
  const byNode = paths.map((path) => parseEnv(readFileSync(path, 'utf8')) as NodeJS.ProcessEnv);
  for (const [name, value] of Object.entries(variables)) {
    const given = environment[name];
    if (!given || byNode.some((reading) => reading[name] === given)) environment[name] = value;
  }
  // Without its prefix, PASSWORD_FILE would leave the proxy open in silence.
  return Object.keys(variables)
    .filter((name) => Object.hasOwn(SETTINGS, name) && !environment[PREFIX + name])
    .map((name) => `${name} in the env file is not a setting; did you mean ${PREFIX}${name}?`);
}
