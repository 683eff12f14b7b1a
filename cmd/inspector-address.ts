import type { Settings } from '../lib/config/settings.js';
import { httpUrl } from '../lib/config/parsers.js';
import { localAddressOf } from '../lib/support/address-set.js';
import { describeError } from '../lib/support/errors.js';
import { formatEndpoint } from '../lib/transport/endpoint.js';
import { readSelectedSettings } from './selected-settings.js';

export function inspectorSettings(): Settings {
  return readSelectedSettings(/^INSPECTOR_/);
}

/** The base URL of a running proxy's inspector: from `--url` if that was passed, or else from the settings. */
export function inspectorUrl(urlFlag: string | undefined, settings: Settings): string {
  const { INSPECTOR_HOST: host, INSPECTOR_PORT: port } = settings;
  if (urlFlag === undefined) {
    if (port === 'off' || port === 0)
      throw new Error(
        "the inspector's address is needed: set MPROXY_INSPECTOR_PORT, or give --url\nfor example, add --inspector-port 8099 both to this command and to the proxy's",
      );
    return formatEndpoint({ scheme: 'http', host: localAddressOf(host), port, path: '/' });
  }
  try {
    return httpUrl(urlFlag).replace(/\/?(?:[?#].*)?$/, '/');
  } catch (error) {
    throw new Error(`--url: ${describeError(error)}`, { cause: error });
  }
}
