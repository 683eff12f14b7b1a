// Watches the files of `--env-file` while the proxy runs. Only the log settings can change without a restart.

import type { FileReader } from '../support/file-snapshot.js';
import { Problems } from '../support/problems.js';
import { Reloading, type WatchOptions } from '../support/reloading.js';
import { type EnvFileText, fillIn, isPipe, type ParsedEnvFiles, parseEnvFiles } from './env-file.js';
import { type Environment, KNOWN_NAMES, readSettings } from './environment.js';
import { PREFIX, type Settings } from './settings.js';

const LIVE_NAMES = ['LOG_LEVEL', 'LOG_CLIENTS', 'LOG_TOPICS', 'LOG_PAYLOAD_BYTES'] as const;
const LEVEL_VARIABLE = `${PREFIX}LOG_LEVEL`;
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
  readonly assignments: ParsedEnvFiles['assignments'];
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
function combine(
  { envFiles, environment, fromFlags }: SettingSources,
  running: Environment,
  files: FileReader,
): Combined {
  const texts = envFiles.flatMap((file) => readIfPresent(file, files));
  const parsed = parseEnvFiles(texts, environment);
  const variables = { ...environment };
  fillIn(variables, parsed);
  Object.assign(variables, fromFlags);
  const warnings = [...parsed.warnings];
  // The default level logs every client's payloads. A file that was emptied by mistake must not turn that on.
  if (!variables[LEVEL_VARIABLE] && running[LEVEL_VARIABLE]) {
    variables[LEVEL_VARIABLE] = running[LEVEL_VARIABLE];
    warnings.push(
      `${LEVEL_VARIABLE} is no longer set, so the level that the proxy started with applies; after a restart, the level will be debug`,
    );
  }
  // Errors in secret files are ignored here. Those files have their own watchers, which report them.
  const read = readSettings(variables, new Problems());
  warnings.push(...read.warnings);
  return { assignments: parsed.assignments, variables, settings: read.settings, warnings };
}

/** The variables that got a new value in the files, which a flag, the environment or a later line overrides. */
function overriddenEdits(before: Combined, { assignments, variables }: Combined): string[] {
  return ALL_VARIABLES.filter((name) =>
    assignments
      .get(name)
      ?.some((value) => value !== variables[name] && !before.assignments.get(name)?.includes(value)),
  );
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
  const watched = new Reloading((files) => combine(sources, running, files), options, 'env');
  let previous = watched.current;

  function reportIgnoredEdits(): void {
    const { current } = watched;
    const needRestart = FIXED_VARIABLES.filter(
      (name) => (current.variables[name] ?? '') !== (running[name] ?? ''),
    );
    if (needRestart.length > 0) logger.warn({ settings: needRestart }, 'changed settings need a restart');
    const overridden = overriddenEdits(previous, current);
    if (overridden.length > 0)
      logger.warn(
        { settings: overridden },
        'changed settings are overridden by a flag, the environment or a later line',
      );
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
