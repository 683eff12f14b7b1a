// Every variable is also a flag: MPROXY_MQTT_PORT is --mqtt-port.

import { statSync } from 'node:fs';
import { applyEnvFiles, undoNodesReading } from '../lib/config/env-file.js';
import { flagOf, type Setting } from '../lib/config/setting.js';
import { PREFIX, SETTINGS } from '../lib/config/settings.js';
import { boolean } from '../lib/config/parsers.js';
import { say } from './output.js';

const OPTIONAL_ENV_FILE = '--env-file-if-exists';
const ENV_FILE_FLAGS = ['--env-file', OPTIONAL_ENV_FILE];

interface Flag {
  readonly variable: string;
  readonly setting?: Setting<unknown>;
  /** The secret's own variable, for the flag of its file. */
  readonly replaces?: string;
}

const FLAGS = new Map(
  Object.entries<Setting<unknown>>(SETTINGS).flatMap(([name, setting]): [string, Flag][] => {
    const variable = PREFIX + name;
    const own: [string, Flag] = [flagOf(name), { variable, setting }];
    return setting.isSecret
      ? [own, [`${flagOf(name)}-file`, { variable: `${variable}_FILE`, replaces: variable }]]
      : [own];
  }),
);

export const SETTING_FLAGS = [...FLAGS.keys(), ...ENV_FILE_FLAGS];

/** A file in a folder that may not be searched is not missing: skipping it could turn a check off. */
function isMissing(path: string): boolean {
  try {
    statSync(path);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ENOENT';
  }
}

/** Moves the settings among `args` into the environment, and returns the rest. `own` are the command's own flags. */
export function takeSettingFlags(args: readonly string[], own: readonly string[]): string[] {
  const rest: string[] = [];
  const waiting = [...args];
  const envFiles: string[] = [];
  const fromFlags: Record<string, string> = {};
  for (let arg; (arg = waiting.shift()) !== undefined;) {
    const [name = '', inline] = arg.split(/=(.*)/s);
    const flag = own.includes(name) ? undefined : FLAGS.get(name);
    if (!flag && !ENV_FILE_FLAGS.includes(name)) {
      rest.push(arg, ...(arg === '--' ? waiting.splice(0) : []));
      continue;
    }
    if (flag?.setting?.isSecret)
      throw new Error(
        `${name} is a secret, which others could read in the list of processes; use ${name}-file`,
      );
    const isSwitch =
      flag?.setting?.parse === boolean && !/^(?:true|false|yes|no|on|off|1|0)$/i.test(waiting[0] ?? '');
    const value = inline ?? (isSwitch ? 'true' : waiting.shift());
    if (value === undefined || value.trim() === '' || (inline === undefined && value.startsWith('--')))
      throw new Error(`${name} needs a value`);
    if (flag) fromFlags[flag.variable] = value;
    else if (name !== OPTIONAL_ENV_FILE || !isMissing(value)) envFiles.push(value);
    if (flag?.replaces !== undefined) fromFlags[flag.replaces] = '';
  }
  undoNodesReading(envFiles);
  for (const warning of applyEnvFiles(envFiles, process.env)) say(warning);
  Object.assign(process.env, fromFlags);
  return rest;
}
