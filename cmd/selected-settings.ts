import { readSettings } from '../lib/config/environment.js';
import { PREFIX, type Settings } from '../lib/config/settings.js';

/**
 * Reads only the settings whose names match `names`, plus `overrides`. Commands that do not run the proxy use this,
 * because the other settings may name files that the current user cannot read.
 */
export function readSelectedSettings(names: RegExp, overrides: Record<string, string> = {}): Settings {
  const matching = Object.entries(process.env).filter(
    ([name]) => name.startsWith(PREFIX) && names.test(name.slice(PREFIX.length)),
  );
  return readSettings({ ...Object.fromEntries(matching), ...overrides }).settings;
}
