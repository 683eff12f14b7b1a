// What to type when a listener cannot have its port.

import { AddressInUse } from '../transport/bind.js';
import { formatEndpoint, type Location, withoutQuery } from '../transport/endpoint.js';
import { flagOf } from './setting.js';
import { PREFIX, type SettingName, type Settings } from './settings.js';

const HIGHEST_PORT = 65_535;

/** The next after `taken` that none of the `settings` names. */
function nextPort(taken: number, settings: Settings, ignored?: SettingName): number {
  const named = Object.entries(settings).filter(([name]) => name.endsWith('_PORT') && name !== ignored);
  const step = taken < HIGHEST_PORT - named.length ? 1 : -1;
  let port = taken + step;
  while (named.some(([, value]) => value === port)) port += step;
  return port;
}

/** The command that puts a listener beside the broker that has its port. */
export function commandBeside(target: string, { scheme, port }: Location, settings: Settings): string {
  const own =
    scheme === 'unix'
      ? '--mqtt-socket PATH'
      : `--${scheme}-port ${nextPort(port, settings, 'MQTT_TARGET_PORT')}`;
  return `mproxy --target ${withoutQuery(target)} ${own}`;
}

/** Lines to add to the error of a listener, if it failed for an address in use. A feature's listener has its `name`. */
export function portAdvice(error: unknown, settings: Settings, name?: string): string {
  if (!(error instanceof AddressInUse)) return '';
  const { address: listener } = error;
  const isSocket = listener.scheme === 'unix';
  const setting = isSocket ? 'MQTT_SOCKET' : `${(name ?? listener.scheme).toUpperCase()}_PORT`;
  const value = isSocket ? 'PATH' : nextPort(listener.port, settings);
  const another = `choose another with ${flagOf(setting)} ${value}, or ${PREFIX}${setting}=${value}`;
  const hasTarget = [...settings.given].some((given) => /^(?:TARGET$|MQTT_TARGET_)/.test(given));
  if (listener.scheme !== 'mqtt' || hasTarget) return `\n${another}`;
  const host = ['0.0.0.0', '::'].includes(listener.host) ? 'localhost' : listener.host;
  const command = commandBeside(formatEndpoint({ ...listener, host }), listener, settings);
  return `\nif your broker has it, run: ${command}\nif not, ${another}`;
}
