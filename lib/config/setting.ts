// The type of one entry in the table of settings (settings.ts), and the helpers that build entries.

import { type Parse, text } from './parsers.js';

/** A module that several settings share. It is loaded only if one of those settings is set. */
export type FeatureName = 'built-in-handlers' | 'tls-files' | 'payload-decoder';

export interface Setting<Value> {
  readonly parse: Parse<Value>;
  /** The default value, as a user would write it. */
  readonly fallback: string | undefined;
  /** For a setting with no default value, the text that the help and the docs show as its default. */
  readonly unsetMeans?: string;
  readonly about: string;
  /** A secret never appears in an error message, and can also be read from the file that `<name>_FILE` names. */
  readonly isSecret?: boolean;
  /** For a secret, whether a value is harmless enough to be given as a flag, which other users can see. */
  readonly isHarmless?: (value: string) => boolean;
  /** An invalid value is left out of the error message, although the setting is not a secret. */
  readonly isHiddenInErrors?: boolean;
  /** The feature that is loaded when this setting is given. */
  readonly turnsOn?: FeatureName;
}

export function withDefault<Value>(parse: Parse<Value>, fallback: string, about: string): Setting<Value> {
  return { parse, fallback, about };
}

export function optional<Value>(
  parse: Parse<Value>,
  about: string,
  unsetMeans?: string,
): Setting<Value | undefined> {
  return { parse, fallback: undefined, about, unsetMeans };
}

export function secret<Value>(parse: Parse<Value>, about: string): Setting<Value | undefined> {
  return { parse, fallback: undefined, about, isSecret: true };
}

/** A setting that is handled as a secret, though its usual values are not. Those may be given as a flag. */
export function seldomSecret(
  isHarmless: (value: string) => boolean,
  about: string,
): Setting<string | undefined> {
  return { ...secret(text, about), isHarmless };
}

/** Marks a setting whose value may contain a secret, so that an invalid value is not quoted in the error. */
export function hiddenInErrors<Value>(setting: Setting<Value>): Setting<Value> {
  return { ...setting, isHiddenInErrors: true };
}

export function turnsOn<Value>(feature: FeatureName, setting: Setting<Value>): Setting<Value> {
  return { ...setting, turnsOn: feature };
}

/** The command-line flag for a setting: MQTT_PORT becomes --mqtt-port. */
export function flagOf(name: string): string {
  return `--${name.toLowerCase().replaceAll('_', '-')}`;
}
