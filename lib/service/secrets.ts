import { readSecret } from '../config/environment.js';
import { PREFIX, SETTINGS, type Settings } from '../config/settings.js';
import { describeError } from '../support/errors.js';
import type { FileReader } from '../support/file-snapshot.js';
import { Reloading, type Watching } from '../support/reloading.js';

type SecretName = 'AUTH_HEADERS' | 'TARGET_USERNAME' | 'TARGET_PASSWORD' | 'INSPECTOR_TOKEN';
type Secret<Name extends SecretName> = NonNullable<Settings[Name]>;

/** The secrets that are used as they are. Those that were given as files follow their files. */
export class Secrets {
  constructor(
    private readonly settings: Settings,
    private readonly watching: Watching,
  ) {}

  /** A function that gives the secret's current value, or undefined if it is not set. */
  follow<Name extends SecretName>(name: Name, onChange?: () => void): (() => Secret<Name>) | undefined {
    const first = this.settings[name];
    const path = this.settings.secretFiles[name];
    if (first === undefined) return undefined;
    if (path === undefined) return () => first;
    const load = (files: FileReader): Secret<Name> => {
      try {
        return SETTINGS[name].parse(readSecret(path, files)) as Secret<Name>;
      } catch (error) {
        throw new Error(`${PREFIX}${name}_FILE: ${describeError(error)}`, { cause: error });
      }
    };
    const file = new Reloading(load, this.watching);
    if (onChange) file.onChange(onChange);
    return () => file.current;
  }
}
