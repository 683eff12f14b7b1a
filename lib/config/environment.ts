// Turns environment variables into validated settings.

import { cleanEnv, makeValidator } from 'envalid';
import { closest } from 'fastest-levenshtein';
import { describeError } from '../support/errors.js';
import type { Problems } from '../support/problems.js';
import { readTextFile } from '../support/text-file.js';
import { consistencyErrors, consistencyWarnings } from './consistency.js';
import type { Setting } from './setting.js';
import { PREFIX, type SettingName, SETTINGS, type Settings } from './settings.js';

export type Environment = Readonly<Record<string, string | undefined>>;

const DEFINITIONS = Object.entries(SETTINGS) as [SettingName, Setting<unknown>][];
export const KNOWN_NAMES = DEFINITIONS.flatMap(([name, { isSecret }]) =>
  isSecret ? [name, `${name}_FILE`] : [name],
);

/**
 * Recognizes the variables, such as MPROXY_PORT, that Kubernetes injects for a Service whose name starts with `mproxy`.
 */
function isServiceLink(name: string, value: string): boolean {
  const isLinkName = /(?:^|_)(?:SERVICE_HOST|SERVICE_PORT(?:_\w+)?|PORT_\d+_(?:TCP|UDP|SCTP)(?:_\w+)?)$/.test(
    name,
  );
  return isLinkName || (name.endsWith('PORT') && /^(?:tcp|udp|sctp):\/\//.test(value));
}

/** The non-empty MPROXY_ variables, without their prefix, and with surrounding spaces and quotes removed. */
function prefixedVariables(environment: Environment): Map<string, string> {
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
  // An empty secret must not count as unset, because that would turn off the check that uses it.
  if (value === '') throw new Error(`${path} is empty`);
  return value;
}

/**
 * For each secret that is given as `<name>_FILE`, sets `<name>` to the content of that file. Returns error messages.
 */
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
 * Validates the environment, and throws one Error with a line for each bad value. If `brokenFiles` is passed and the
 * only errors concern secret files, they are added to it instead and those secrets stay unset. The caller can then
 * report them together with the errors in its own files.
 */
export function readSettings(
  environment: Environment,
  brokenFiles?: Problems,
): { settings: Settings; warnings: string[] } {
  const variables = prefixedVariables(environment);
  const fileProblems = readSecretFiles(variables);
  const problems: string[] = [];
  const validators = DEFINITIONS.map(([name, { parse, fallback }]) => {
    const defaultValue = fallback === undefined ? undefined : parse(fallback);
    const validator = makeValidator<unknown>(parse)({ default: defaultValue ?? undefined });
    return [name, validator] as const;
  });

  const values = cleanEnv(Object.fromEntries(variables), Object.fromEntries(validators), {
    reporter: ({ errors }) => {
      for (const [name, error] of Object.entries(errors)) {
        const value = variables.get(name) ?? '';
        // A value with `@` or `?` is never quoted, because it may be a URL with credentials.
        const { isSecret, isHiddenInErrors } = SETTINGS[name as SettingName];
        const isPrivate = isSecret ?? isHiddenInErrors ?? /[@?]/.test(value);
        problems.push(
          `${PREFIX}${name}${isPrivate ? '' : `=${JSON.stringify(value)}`}: ${describeError(error)}`,
        );
      }
    },
  });

  const isExplicitlySet = ([name, { isSecret }]: (typeof DEFINITIONS)[number]): boolean =>
    variables.has(name) || (isSecret === true && variables.has(`${name}_FILE`));
  const explicitlySet = new Set(DEFINITIONS.filter(isExplicitlySet).map(([name]) => name));
  const secretFiles = Object.fromEntries(
    [...explicitlySet].map((name) => [name, variables.get(`${name}_FILE`)]),
  );
  const settings = { ...values, explicitlySet, secretFiles } as unknown as Settings;
  problems.push(...consistencyErrors(settings));
  if (problems.length > 0 || (fileProblems.length > 0 && !brokenFiles))
    throw new Error([...fileProblems, ...problems].join('\n'));
  for (const problem of fileProblems) brokenFiles?.add(problem);

  const unknown = [...variables.keys()]
    .filter((name) => !KNOWN_NAMES.includes(name))
    .map(
      (name) =>
        `${PREFIX}${name} is not a setting; the nearest is ${PREFIX}${closest(name.toUpperCase(), KNOWN_NAMES)}`,
    );
  return { settings, warnings: [...unknown, ...consistencyWarnings(settings)] };
}
