// Formats the table of settings for `mproxy --help`.

import type { Setting } from './setting.js';
import { PREFIX, SETTING_GROUPS } from './settings.js';

/** A setting's description. It is Markdown, because docs/configuration.md is generated from it too. */
export function descriptionOf({ about, isSecret }: Setting<unknown>): string {
  return isSecret ? `${about} (or \`…_FILE\`)` : about;
}

function row([name, setting]: [string, Setting<unknown>]): string {
  const fallback = setting.fallback ?? setting.unsetMeans;
  const description = `${descriptionOf(setting)}${fallback === undefined ? '' : ` [${fallback}]`}`;
  return `  ${(PREFIX + name).padEnd(29)} ${description.replaceAll('`', '')}`;
}

export function settingsAsText(): string {
  return Object.entries(SETTING_GROUPS)
    .map(([title, group]) => [`${title}:`, ...Object.entries(group).map(row)].join('\n'))
    .join('\n\n');
}
