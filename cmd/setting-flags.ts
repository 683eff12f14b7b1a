// Handles `--env-file`, and the flag that each setting has: --mqtt-port sets MPROXY_MQTT_PORT.

import { statSync } from 'node:fs';
import { applyEnvFiles, removeNodeLoadedValues } from '../lib/config/env-file.js';
import type { EnvFile, SettingSources } from '../lib/config/env-file-watch.js';
import { flagOf, type Setting } from '../lib/config/setting.js';
import { PREFIX, SETTINGS } from '../lib/config/settings.js';
import { boolean } from '../lib/config/parsers.js';
import { printNotice } from './output.js';

const OPTIONAL_ENV_FILE = '--env-file-if-exists';
const ENV_FILE_FLAGS = ['--env-file', OPTIONAL_ENV_FILE];

interface Flag {
  readonly variable: string;
  readonly setting?: Setting<unknown>;
  /** The other variable that can give the same secret. The flag clears it, so that the two do not conflict. */
  readonly replaces?: string;
}

const FLAGS = new Map(
  Object.entries<Setting<unknown>>(SETTINGS).flatMap(([name, setting]): [string, Flag][] => {
    const variable = PREFIX + name;
    if (!setting.isSecret) return [[flagOf(name), { variable, setting }]];
    return [
      [flagOf(name), { variable, setting, replaces: `${variable}_FILE` }],
      [`${flagOf(name)}-file`, { variable: `${variable}_FILE`, replaces: variable }],
    ];
  }),
);

export const SETTING_FLAGS = [...FLAGS.keys(), ...ENV_FILE_FLAGS];

/** Only ENOENT counts as missing. Skipping an env file because of a permission error could turn a check off. */
function isMissing(path: string): boolean {
  try {
    statSync(path);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ENOENT';
  }
}

/**
 * Applies the setting flags and env files in `args` to `process.env`, and returns the other arguments and where the
 * settings came from. `commandFlags` belong to the subcommand, and are never treated as settings.
 */
export function takeSettingFlags(
  args: readonly string[],
  commandFlags: readonly string[],
): { otherArgs: string[]; sources: SettingSources } {
  const otherArgs: string[] = [];
  const pending = [...args];
  const envFiles: EnvFile[] = [];
  const fromFlags: Record<string, string> = {};
  for (let arg; (arg = pending.shift()) !== undefined;) {
    const [name = '', inline] = arg.split(/=(.*)/s);
    const flag = commandFlags.includes(name) ? undefined : FLAGS.get(name);
    if (!flag && !ENV_FILE_FLAGS.includes(name)) {
      otherArgs.push(arg, ...(arg === '--' ? pending.splice(0) : []));
      continue;
    }
    if (flag?.setting?.isSecret && !flag.setting.isHarmless?.(inline ?? pending[0] ?? ''))
      throw new Error(
        `${name} is a secret, which others could read in the list of processes; use ${name}-file`,
      );
    // A boolean flag needs no value, but consumes the next argument if that looks like one.
    const isSwitch =
      flag?.setting?.parse === boolean && !/^(?:true|false|yes|no|on|off|1|0)$/i.test(pending[0] ?? '');
    const value = inline ?? (isSwitch ? 'true' : pending.shift());
    if (value === undefined || value.trim() === '' || (inline === undefined && value.startsWith('--')))
      throw new Error(`${name} needs a value`);
    if (flag) fromFlags[flag.variable] = value;
    else envFiles.push({ path: value, isOptional: name === OPTIONAL_ENV_FILE });
    if (flag?.replaces !== undefined) fromFlags[flag.replaces] = '';
  }
  const paths = envFiles
    .filter(({ path, isOptional }) => !isOptional || !isMissing(path))
    .map(({ path }) => path);
  removeNodeLoadedValues(paths);
  const sources = { envFiles, environment: { ...process.env }, fromFlags };
  for (const warning of applyEnvFiles(paths, process.env)) printNotice(warning);
  Object.assign(process.env, fromFlags);
  return { otherArgs, sources };
}
