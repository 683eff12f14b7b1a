import { readSecret } from '../config/environment.js';
import { PREFIX, SETTINGS, type Settings } from '../config/settings.js';
import { describeError } from '../support/errors.js';
import type { FileReader } from '../support/file-snapshot.js';
import { Reloading, type WatchOptions } from '../support/reloading.js';

type SecretName = 'AUTH_HEADERS' | 'TARGET_USERNAME' | 'TARGET_PASSWORD' | 'INSPECTOR_TOKEN';
type Secret<Name extends SecretName> = NonNullable<Settings[Name]>;

/**
 * Provides the secrets that are plain values, as opposed to keys. One that was given as a file is reloaded when it
 * changes.
 */
export class Secrets {
  constructor(
    private readonly settings: Settings,
    private readonly watchOptions: WatchOptions,
  ) {}

  /** Returns a getter for the secret's current value, or undefined if the secret is not set. */
  getterFor<Name extends SecretName>(name: Name, onChange?: () => void): (() => Secret<Name>) | undefined {
    const initialValue = this.settings[name];
    const path = this.settings.secretFiles[name];
    if (initialValue === undefined) return undefined;
    if (path === undefined) return () => initialValue;
    const load = (files: FileReader): Secret<Name> => {
      try {
        return SETTINGS[name].parse(readSecret(path, files)) as Secret<Name>;
      } catch (error) {
        throw new Error(`${PREFIX}${name}_FILE: ${describeError(error)}`, { cause: error });
      }
    };
    const file = new Reloading(load, this.watchOptions, 'secret');
    if (onChange) file.onChange(onChange);
    return () => file.current;
  }
}
