import type { Setting } from './setting.js';
import { PREFIX, SETTING_GROUPS } from './settings.js';

/** In Markdown, since docs/configuration.md has it too. */
export function meaningOf({ about, isSecret }: Setting<unknown>): string {
  return isSecret ? `${about} (or \`…_FILE\`)` : about;
}

function row([name, setting]: [string, Setting<unknown>]): string {
  const fallback = setting.fallback ?? setting.unsetMeans;
  const meaning = `${meaningOf(setting)}${fallback === undefined ? '' : ` [${fallback}]`}`;
  return `  ${(PREFIX + name).padEnd(29)} ${meaning.replaceAll('`', '')}`;
}

export function settingsAsText(): string {
  return Object.entries(SETTING_GROUPS)
    .map(([title, group]) => [`${title}:`, ...Object.entries(group).map(row)].join('\n'))
    .join('\n\n');
}
