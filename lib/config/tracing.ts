// Decides whether the log has packet lines, and explains the outcome if it could be a surprise.

import type { LiveSettings, SettingSources } from './env-file-watch.js';
import { PREFIX } from './settings.js';

const FILTER_NAMES = ['LOG_CLIENTS', 'LOG_TOPICS'] as const;

function filterVariables(settings: LiveSettings): string[] {
  return FILTER_NAMES.filter((name) => settings[name] !== undefined).map((name) => PREFIX + name);
}

function isFromFile(variable: string, sources: SettingSources | undefined): boolean {
  return sources !== undefined && !sources.environment[variable] && !sources.fromFlags[variable];
}

/**
 * Naming clients or topics asks for their packets, so it needs no `debug` level as well. At `warn` and `error`, only
 * an env file can ask. A variable or a flag there is more likely left over, and removing it would take a restart.
 */
export function logsPackets(settings: LiveSettings, sources: SettingSources | undefined): boolean {
  const { LOG_LEVEL: level } = settings;
  if (level === 'debug' || level === 'silent') return level === 'debug';
  return filterVariables(settings).some((variable) => level === 'info' || isFromFile(variable, sources));
}

/** Says what a filter does at a level that otherwise has no packet lines. Undefined if there is no such filter. */
export function traceWarning(
  settings: LiveSettings,
  sources: SettingSources | undefined,
): string | undefined {
  const { LOG_LEVEL: level, LOG_PAYLOAD_BYTES: payloadBytes } = settings;
  const filters = filterVariables(settings).join(' and ');
  if (filters === '' || level === 'debug' || level === 'silent') return undefined;
  if (!logsPackets(settings, sources))
    return `no packets are logged for ${filters} at the level ${level}; to trace, use the level info or put the filter in an env file`;
  const logged = payloadBytes > 0 ? 'packets and their payloads' : 'packets';
  return `${logged} are logged at the level ${level} because of ${filters}; remove the filter if you do not want a trace`;
}
