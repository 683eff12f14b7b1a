// Implements `--env-file`. Node's own parser is not used, because it cuts a value such as `home/#` at the `#`.

import { readFileSync, statSync } from 'node:fs';
import { parseEnv } from 'node:util';
import { describeError } from '../support/errors.js';
import { readBytes, readTextFile } from '../support/text-file.js';
import { readValue, type Scope, SYNTAX_ERROR } from './env-file-value.js';
import type { Setting } from './setting.js';
import { PREFIX, SETTINGS } from './settings.js';

/** An empty line or a comment. In systemd's env files, a comment may also start with `;`. */
const BLANK = /[^\S\n]*(?:[#;].*)?(?:\n|$)/y;
/** The start of a line: `NAME=`, or `NAME` alone, which is Docker's syntax for keeping the environment's value. */
const NAME = /[^\S\n]*(?:(?:export|set)[^\S\n]+)?(\w+)[^\S\n]*(?:(=)|(?:(?<=\s)#.*)?(?:\n|$))/y;
/** A line that sets one of our variables. Finding one inside a value means that a quote was left open. */
const NESTED_ASSIGNMENT = new RegExp(`\\n\\s*(?:export\\s+)?${PREFIX}\\w+=`);
const DEFINITIONS: Partial<Record<string, Setting<unknown>>> = SETTINGS;

export function isPipe(path: string): boolean {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats !== undefined && (stats.isFIFO() || stats.isSocket());
}

export interface EnvFileText {
  readonly path: string;
  readonly text: string;
}

/**
 * Reads files of `NAME=value` lines. A file can refer to the variables of earlier files. Error messages never quote a
 * value, because the files hold secrets.
 */
class EnvFiles {
  readonly variables = new Map<string, string>();
  readonly assignments = new Map<string, string[]>();
  readonly warnings = new Set<string>();

  constructor(private readonly environment: NodeJS.ProcessEnv) {}

  read({ path, text }: EnvFileText): void {
    // Starting without the settings could mean starting without authentication.
    if (text === '' && isPipe(path))
      throw new Error(
        `${path}: the pipe is empty, since Node reads any --env-file before the program does; use a regular file`,
      );
    for (let offset = 0; offset < text.length;) {
      try {
        offset = this.readLine(text, offset);
      } catch (error) {
        throw new Error(`${path}:${text.slice(0, offset).split('\n').length}: ${describeError(error)}`, {
          cause: error,
        });
      }
    }
  }

  /** Returns where the next line starts. */
  private readLine(text: string, offset: number): number {
    BLANK.lastIndex = NAME.lastIndex = offset;
    if (BLANK.test(text)) return BLANK.lastIndex;
    const [, name, equals] = NAME.exec(text) ?? [];
    if (name === undefined) throw new Error(SYNTAX_ERROR);
    if (equals === undefined) {
      this.checkBareName(name);
      return NAME.lastIndex;
    }
    const [value, next] = readValue(text, NAME.lastIndex, this.scopeOf(name));
    if (NESTED_ASSIGNMENT.test(text.slice(offset, next).trimEnd())) throw new Error(SYNTAX_ERROR);
    this.variables.set(name, value);
    this.assignments.set(name, [...(this.assignments.get(name) ?? []), value]);
    return next;
  }

  /** Handles a line that has a name and no `=`. Such a line sets nothing. */
  private checkBareName(name: string): void {
    if (this.isSet(name)) return;
    // A word that does not look like a variable name may be the tail of a secret that an editor wrapped.
    if (!/^(?:[A-Z_][A-Z\d_]*|[a-z]+_proxy)$/.test(name)) throw new Error(SYNTAX_ERROR);
    if (name.startsWith(PREFIX))
      this.warnings.add(`${name} has no value in the env file, and none in the environment`);
  }

  private isSet(name: string): boolean {
    return this.variables.has(name) || Object.hasOwn(this.environment, name);
  }

  private scopeOf(variable: string): Scope {
    const isSetting = variable.startsWith(PREFIX);
    return {
      isSetting,
      isSecret: isSetting && DEFINITIONS[variable.slice(PREFIX.length)]?.isSecret === true,
      isSet: (name) => this.isSet(name),
      isSetInFile: (name) => this.variables.has(name),
      expand: (name): string | undefined => {
        const fromEnvironment = this.environment[name];
        const fromFile = this.variables.get(name);
        if (!fromEnvironment) return fromFile ?? fromEnvironment;
        // The environment wins here, whereas a shell would use the file's value, so warn about the difference.
        if (fromFile !== undefined && fromFile !== fromEnvironment)
          this.warnings.add(
            `\${${name}} in the env file expands to the environment's ${name}, which overrides the value in the file`,
          );
        return fromEnvironment;
      },
    };
  }
}

/** The names of the environment variables that the process was started with. Undefined on a system with no /proc. */
function namesAtStart(): Set<string> | undefined {
  try {
    const entries = readFileSync('/proc/self/environ', 'utf8').split('\0');
    return new Set(entries.map((entry) => entry.replace(/=.*/s, '')));
  } catch {
    return undefined;
  }
}

/**
 * Removes from `process.env` the values that Node itself loaded from these files. If Node is given an `--env-file`, it
 * also loads those that follow the script's name, and its parser cuts `home/#` to `home/` and expands no variables.
 * Variables that came from the real environment are kept.
 */
export function removeNodeLoadedValues(paths: readonly string[]): void {
  if (paths.length === 0) return;
  const loadedByNode: NodeJS.ProcessEnv = {};
  for (const path of paths)
    if (!isPipe(path)) Object.assign(loadedByNode, parseEnv(readBytes(path).toString()));
  const original = namesAtStart();
  if (!original && !process.execArgv.some((arg) => arg.startsWith('--env-file'))) return;
  for (const [name, value] of Object.entries(loadedByNode))
    if (process.env[name] === value && !original?.has(name)) Reflect.deleteProperty(process.env, name);
}

export interface ParsedEnvFiles {
  /** What the files set. A later file overrides an earlier one. */
  readonly variables: ReadonlyMap<string, string>;
  /** Every value that the files give to each variable, including those that a later line overrides. */
  readonly assignments: ReadonlyMap<string, readonly string[]>;
  readonly warnings: readonly string[];
}

/** `environment` has the variables that the files may refer to. */
export function parseEnvFiles(texts: readonly EnvFileText[], environment: NodeJS.ProcessEnv): ParsedEnvFiles {
  const files = new EnvFiles(environment);
  for (const text of texts) files.read(text);
  const { variables, assignments } = files;
  // Warn about a forgotten prefix: a bare PASSWORD_FILE would be ignored, and the proxy would require no login.
  const unprefixed = [...variables.keys()]
    .filter((name) => Object.hasOwn(SETTINGS, name))
    .filter((name) => !environment[PREFIX + name] && !variables.get(PREFIX + name))
    .map((name) => `${name} in the env file is not a setting; did you mean ${PREFIX}${name}?`);
  return { variables, assignments, warnings: [...files.warnings, ...unprefixed] };
}

/** Copies the files' variables into `environment`, where it has no value or an empty one. */
export function fillIn(environment: NodeJS.ProcessEnv, { variables }: ParsedEnvFiles): void {
  for (const [name, value] of variables) if ((environment[name] ?? '') === '') environment[name] = value;
}

/** Reads the files into `environment`, and returns warnings. */
export function applyEnvFiles(paths: readonly string[], environment: NodeJS.ProcessEnv): readonly string[] {
  const parsed = parseEnvFiles(
    paths.map((path) => ({ path, text: readTextFile(path) })),
    environment,
  );
  fillIn(environment, parsed);
  return parsed.warnings;
}
