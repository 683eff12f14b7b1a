import { cleanEnv, makeValidator } from 'envalid';
import { closest } from 'fastest-levenshtein';
import { describeError } from '../support/errors.js';
import type { Problems } from '../support/problems.js';
import { readTextFile } from '../support/text-file.js';
import { conflicts, doubts } from './consistency.js';
import type { Setting } from './setting.js';
import { PREFIX, type SettingName, SETTINGS, type Settings } from './settings.js';

export type Environment = Readonly<Record<string, string | undefined>>;

const DEFINITIONS = Object.entries(SETTINGS) as [SettingName, Setting<unknown>][];
const KNOWN_NAMES = DEFINITIONS.flatMap(([name, { isSecret }]) =>
  isSecret ? [name, `${name}_FILE`] : [name],
);

/** Kubernetes injects these for every Service whose name starts with `mproxy`. */
function isServiceLink(name: string, value: string): boolean {
  const isLinkName = /(?:^|_)(?:SERVICE_HOST|SERVICE_PORT(?:_\w+)?|PORT_\d+_(?:TCP|UDP|SCTP)(?:_\w+)?)$/.test(
    name,
  );
  return isLinkName || (name.endsWith('PORT') && /^(?:tcp|udp|sctp):\/\//.test(value));
}

/** Our variables without their prefix, less what env files and shells leave around a value. */
function ownVariables(environment: Environment): Map<string, string> {
  const variables = new Map<string, string>();
  for (const [variable, raw = ''] of Object.entries(environment)) {
    const name = variable.slice(PREFIX.length);
    const value = raw
      .trim()
      .replace(/^(["'])(.*)\1$/s, '$2')
      .trim();
    if (variable.startsWith(PREFIX) && value !== '' && !isServiceLink(name, value))
      variables.set(name, value);
  }
  return variables;
}

export function readSecret(path: string, files = { text: readTextFile }): string {
  const value = files.text(path).trim();
  // An empty secret must not read as "unset", which would turn its check off.
  if (value === '') throw new Error(`${path} is empty`);
  return value;
}

/** Moves the content of each secret's `_FILE` to the secret itself. Returns the problems. */
function readSecretFiles(variables: Map<string, string>): string[] {
  return DEFINITIONS.flatMap(([name, { isSecret }]) => {
    const path = isSecret ? variables.get(`${name}_FILE`) : undefined;
    if (path === undefined) return [];
    if (variables.has(name)) return [`${PREFIX}${name} and ${PREFIX}${name}_FILE are both set; expected one`];
    try {
      variables.set(name, readSecret(path));
      return [];
    } catch (error) {
      return [`${PREFIX}${name}_FILE: ${describeError(error)}`];
    }
  });
}

/**
 * Validates the environment. Throws one Error with a line for each bad value. If only secrets' files are broken and
 * the caller has more files to read, it can have them noted in `brokenFiles`; those secrets are then unset.
 */
export function readSettings(
  environment: Environment,
  brokenFiles?: Problems,
): { settings: Settings; warnings: string[] } {
  const variables = ownVariables(environment);
  const fileProblems = readSecretFiles(variables);
  const problems: string[] = [];
  const validators = DEFINITIONS.map(([name, { parse, fallback }]) => {
    const unset = fallback === undefined ? undefined : parse(fallback);
    const validator = makeValidator<unknown>(parse)({ default: unset ?? undefined });
    return [name, validator] as const;
  });

  const values = cleanEnv(Object.fromEntries(variables), Object.fromEntries(validators), {
    reporter: ({ errors }) => {
      for (const [name, error] of Object.entries(errors)) {
        const value = variables.get(name) ?? '';
        // A URL may hold credentials, whichever variable it was put in.
        const { isSecret, isUnechoed } = SETTINGS[name as SettingName];
        const isPrivate = isSecret ?? isUnechoed ?? /[@?]/.test(value);
        problems.push(
          `${PREFIX}${name}${isPrivate ? '' : `=${JSON.stringify(value)}`}: ${describeError(error)}`,
        );
      }
    },
  });

  const isGiven = ([name, { isSecret }]: (typeof DEFINITIONS)[number]): boolean =>
    variables.has(name) || (isSecret === true && variables.has(`${name}_FILE`));
  const given = new Set(DEFINITIONS.filter(isGiven).map(([name]) => name));
  const secretFiles = Object.fromEntries([...given].map((name) => [name, variables.get(`${name}_FILE`)]));
  const settings = { ...values, given, secretFiles } as unknown as Settings;
  problems.push(...conflicts(settings));
  if (problems.length > 0 || (fileProblems.length > 0 && !brokenFiles))
    throw new Error([...fileProblems, ...problems].join('\n'));
  for (const problem of fileProblems) brokenFiles?.add(problem);

  const unknown = [...variables.keys()]
    .filter((name) => !KNOWN_NAMES.includes(name))
    .map(
      (name) =>
        `${PREFIX}${name} is not a setting; the nearest is ${PREFIX}${closest(name.toUpperCase(), KNOWN_NAMES)}`,
    );
  return { settings, warnings: [...unknown, ...doubts(settings)] };
}
