// Watches the files of `--env-file` while the proxy runs. Only the log settings can change without a restart.

import type { FileReader } from '../support/file-snapshot.js';
import { Problems } from '../support/problems.js';
import { Reloading, type WatchOptions } from '../support/reloading.js';
import { type EnvFileText, fillIn, isPipe, parseEnvFiles } from './env-file.js';
import { type Environment, KNOWN_NAMES, readSettings } from './environment.js';
import { PREFIX, type Settings } from './settings.js';

const LIVE_NAMES = ['LOG_LEVEL', 'LOG_CLIENTS', 'LOG_TOPICS', 'LOG_PAYLOAD_BYTES'] as const;
const ALL_VARIABLES = KNOWN_NAMES.map((name) => PREFIX + name);
const FIXED_VARIABLES = ALL_VARIABLES.filter(
  (variable) => !LIVE_NAMES.some((name) => PREFIX + name === variable),
);

export type LiveSettings = Pick<Settings, (typeof LIVE_NAMES)[number]>;

export interface EnvFile {
  readonly path: string;
  /** True for `--env-file-if-exists`. Such a file may also appear or disappear later. */
  readonly isOptional: boolean;
}

/** Where the settings come from. Each source overrides the ones before it. */
export interface SettingSources {
  readonly envFiles: readonly EnvFile[];
  /** The environment that the process was started with, without any value from the files. */
  readonly environment: Environment;
  readonly fromFlags: Environment;
}

export interface WatchedSettings {
  readonly current: LiveSettings;
  /** The listener is called after each successful reload, also if no live setting has changed. */
  onReload(listener: () => void): void;
}

/** The result of combining the sources, with one version of the files. */
interface Combined {
  readonly fromFiles: ReadonlyMap<string, string>;
  readonly variables: Environment;
  readonly settings: Settings;
  readonly warnings: readonly string[];
}

function readIfPresent({ path, isOptional }: EnvFile, files: FileReader): EnvFileText[] {
  try {
    return [{ path, text: files.text(path) }];
  } catch (error) {
    const cause = (error as Error).cause as NodeJS.ErrnoException | undefined;
    if (isOptional && cause?.code === 'ENOENT') return [];
    throw error;
  }
}

/** Validates every setting, so that an edit which would prevent the next start is reported now. */
function combine({ envFiles, environment, fromFlags }: SettingSources, files: FileReader): Combined {
  const texts = envFiles.flatMap((file) => readIfPresent(file, files));
  const parsed = parseEnvFiles(texts, environment);
  const variables = { ...environment };
  fillIn(variables, parsed);
  Object.assign(variables, fromFlags);
  // Errors in secret files are ignored here. Those files have their own watchers, which report them.
  const { settings, warnings } = readSettings(variables, new Problems());
  return { fromFiles: parsed.variables, variables, settings, warnings: [...parsed.warnings, ...warnings] };
}

/** The variables that were edited in the files, but whose value comes from the environment or a flag. */
function overriddenEdits(before: Combined, { fromFiles, variables }: Combined): string[] {
  return ALL_VARIABLES.filter((name) => {
    const value = fromFiles.get(name);
    return value !== undefined && value !== before.fromFiles.get(name) && value !== variables[name];
  });
}

/**
 * `running` has the variables that the proxy was started with. Returns undefined if a file is a pipe, which cannot be
 * read a second time. The log names variables but never shows their values, because the files hold secrets.
 */
export function watchEnvFiles(
  sources: SettingSources,
  running: Environment,
  options: WatchOptions,
): WatchedSettings | undefined {
  if (sources.envFiles.some(({ path }) => isPipe(path))) return undefined;
  const { logger } = options;
  const watched = new Reloading((files) => combine(sources, files), options, 'env');
  let previous = watched.current;

  function reportIgnoredEdits(): void {
    const { current } = watched;
    const needRestart = FIXED_VARIABLES.filter(
      (name) => (current.variables[name] ?? '') !== (running[name] ?? ''),
    );
    if (needRestart.length > 0) logger.warn({ settings: needRestart }, 'changed settings need a restart');
    const overridden = overriddenEdits(previous, current);
    if (overridden.length > 0)
      logger.warn({ settings: overridden }, 'changed settings are overridden by the environment or a flag');
    for (const warning of current.warnings)
      if (!previous.warnings.includes(warning)) logger.warn({}, warning);
    previous = current;
  }

  watched.onChange(reportIgnoredEdits);
  return {
    get current(): LiveSettings {
      return watched.current.settings;
    },
    onReload: watched.onChange.bind(watched),
  };
}
