import { readFileSync } from 'node:fs';
import { parseEnv } from 'node:util';
import { describeError } from '../support/errors.js';
import { readBytes, readTextFile } from '../support/text-file.js';
import { readValue, type Scope, SYNTAX } from './env-file-value.js';
import type { Setting } from './setting.js';
import { PREFIX, SETTINGS } from './settings.js';

/** `;` starts systemd's comments. */
const BLANK = /[^\S\n]*(?:[#;].*)?(?:\n|$)/y;
/** A name alone is Docker's way to pass on the environment's value. */
const NAME = /[^\S\n]*(?:(?:export|set)[^\S\n]+)?(\w+)[^\S\n]*(?:(=)|(?:(?<=\s)#.*)?(?:\n|$))/y;
/** Within a value, the sign of a quote that was left open. */
const SWALLOWED = new RegExp(`\\n\\s*(?:export\\s+)?${PREFIX}\\w+=`);
const DEFINITIONS: Partial<Record<string, Setting<unknown>>> = SETTINGS;

/** Reads files of `NAME=value` lines, each seeing those before it. Errors quote no value, since the files hold secrets. */
class EnvFiles {
  readonly variables = new Map<string, string>();
  readonly warnings = new Set<string>();

  constructor(private readonly environment: NodeJS.ProcessEnv) {}

  read(path: string): void {
    const text = readTextFile(path);
    for (let at = 0; at < text.length;) {
      try {
        at = this.readLine(text, at);
      } catch (error) {
        throw new Error(`${path}:${text.slice(0, at).split('\n').length}: ${describeError(error)}`, {
          cause: error,
        });
      }
    }
  }

  /** Returns where the next line starts. */
  private readLine(text: string, at: number): number {
    BLANK.lastIndex = NAME.lastIndex = at;
    if (BLANK.test(text)) return BLANK.lastIndex;
    const [, name, equals] = NAME.exec(text) ?? [];
    if (name === undefined) throw new Error(SYNTAX);
    if (equals === undefined) {
      this.passOn(name);
      return NAME.lastIndex;
    }
    const [value, next] = readValue(text, NAME.lastIndex, this.scopeOf(name));
    if (SWALLOWED.test(text.slice(at, next).trimEnd())) throw new Error(SYNTAX);
    this.variables.set(name, value);
    return next;
  }

  private passOn(name: string): void {
    if (this.isSet(name)) return;
    // Any other word may be the rest of a secret that was wrapped.
    if (!/^(?:[A-Z_][A-Z\d_]*|[a-z]+_proxy)$/.test(name)) throw new Error(SYNTAX);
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
      isEarlier: (name) => this.variables.has(name),
      expand: (name): string | undefined => {
        const [given, earlier] = [this.environment[name], this.variables.get(name)];
        if (!given) return earlier ?? given;
        // A shell would take the file's.
        if (earlier !== undefined && earlier !== given)
          this.warnings.add(
            `\${${name}} in the env file is the environment's ${name}, which beats the file's own`,
          );
        return given;
      },
    };
  }
}

/** The names that the process was started with. Undefined on a system with no /proc. */
function namesAtStart(): Set<string> | undefined {
  try {
    const entries = readFileSync('/proc/self/environ', 'utf8').split('\0');
    return new Set(entries.map((entry) => entry.replace(/=.*/s, '')));
  } catch {
    return undefined;
  }
}

/**
 * If Node is given an `--env-file` of its own, it also loads those that follow the script's name. It cuts `home/#` to
 * `home/` and expands nothing, so its values are removed here. Those of the real environment must stay.
 */
export function undoNodesReading(paths: readonly string[]): void {
  if (paths.length === 0) return;
  const nodesValues: NodeJS.ProcessEnv = {};
  for (const path of paths) Object.assign(nodesValues, parseEnv(readBytes(path).toString()));
  const original = namesAtStart();
  if (!original && !process.execArgv.some((arg) => arg.startsWith('--env-file'))) return;
  for (const [name, value] of Object.entries(nodesValues))
    if (process.env[name] === value && !original?.has(name)) Reflect.deleteProperty(process.env, name);
}

/** Sets the files' variables, the last file winning, unless `environment` has its own values. Returns warnings. */
export function applyEnvFiles(paths: readonly string[], environment: NodeJS.ProcessEnv): string[] {
  const files = new EnvFiles(environment);
  for (const path of paths) files.read(path);
  for (const [name, value] of files.variables)
    if ((environment[name] ?? '') === '') environment[name] = value;
  // Without its prefix, PASSWORD_FILE would leave the proxy open in silence.
  const unprefixed = [...files.variables.keys()]
    .filter((name) => Object.hasOwn(SETTINGS, name) && !environment[PREFIX + name])
    .map((name) => `${name} in the env file is not a setting; did you mean ${PREFIX}${name}?`);
  return [...files.warnings, ...unprefixed];
}
