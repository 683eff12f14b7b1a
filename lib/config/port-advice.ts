// Suggests the flags or the command to use when a listener's port is already in use.

import { AddressInUse } from '../transport/bind.js';
import { formatEndpoint, type Location, withoutQuery } from '../transport/endpoint.js';
import { flagOf } from './setting.js';
import { PREFIX, type SettingName, type Settings } from './settings.js';

const HIGHEST_PORT = 65_535;

/** The nearest port above `taken` that no setting except `ignored` uses. Near 65535 it searches downwards. */
function nextPort(taken: number, settings: Settings, ignored?: SettingName): number {
  const portSettings = Object.entries(settings).filter(
    ([name]) => name.endsWith('_PORT') && name !== ignored,
  );
  const step = taken < HIGHEST_PORT - portSettings.length ? 1 : -1;
  let port = taken + step;
  while (portSettings.some(([, value]) => value === port)) port += step;
  return port;
}

/** A command that leaves the broker on its address, and moves the conflicting listener to another. */
export function commandWithOtherPort(target: string, { scheme, port }: Location, settings: Settings): string {
  const listenerFlag =
    scheme === 'unix'
      ? '--mqtt-socket PATH'
      : `--${scheme}-port ${nextPort(port, settings, 'MQTT_TARGET_PORT')}`;
  return `mproxy --target ${withoutQuery(target)} ${listenerFlag}`;
}

/**
 * Lines to append to a listener's error, or '' unless the error is AddressInUse. For a port that is not MQTT or
 * WebSocket, `name` is the start of its setting's name, such as `metrics`.
 */
export function portAdvice(error: unknown, settings: Settings, name?: string): string {
  if (!(error instanceof AddressInUse)) return '';
  const { address: listener } = error;
  const isSocket = listener.scheme === 'unix';
  const setting = isSocket ? 'MQTT_SOCKET' : `${(name ?? listener.scheme).toUpperCase()}_PORT`;
  const value = isSocket ? 'PATH' : nextPort(listener.port, settings);
  const advice = `choose another with ${flagOf(setting)} ${value}, or ${PREFIX}${setting}=${value}`;
  const hasTarget = [...settings.explicitlySet].some((variable) =>
    /^(?:TARGET$|MQTT_TARGET_)/.test(variable),
  );
  // If no broker was configured, the process that holds the MQTT port is probably the user's broker.
  if (listener.scheme !== 'mqtt' || hasTarget) return `\n${advice}`;
  const host = ['0.0.0.0', '::'].includes(listener.host) ? 'localhost' : listener.host;
  const command = commandWithOtherPort(formatEndpoint({ ...listener, host }), listener, settings);
  return `\nif your broker has it, run: ${command}\nif not, ${advice}`;
}
