import type { Parse } from './parsers.js';

/** A part of the proxy that several settings share, and that is loaded only if one of them asks for it. */
export type FeatureName = 'built-in-handlers' | 'tls-files' | 'payload-decoder';

export interface Setting<Value> {
  readonly parse: Parse<Value>;
  /** The value when unset, as a user would write it. */
  readonly fallback: string | undefined;
  /** What stands in the docs in place of a fallback. */
  readonly unsetMeans?: string;
  readonly about: string;
  /** A secret is never echoed, and can also be read from the file that `<name>_FILE` names. */
  readonly isSecret?: boolean;
  readonly isUnechoed?: boolean;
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

/** For a setting that is no secret, but may be given one: a bad value is not quoted. */
export function unechoed<Value>(setting: Setting<Value>): Setting<Value> {
  return { ...setting, isUnechoed: true };
}

export function turnsOn<Value>(feature: FeatureName, setting: Setting<Value>): Setting<Value> {
  return { ...setting, turnsOn: feature };
}

/** MQTT_PORT is --mqtt-port. */
export function flagOf(name: string): string {
  return `--${name.toLowerCase().replaceAll('_', '-')}`;
}
