import type { Setting } from './setting.js';
import { PREFIX, SETTING_GROUPS } from './settings.js';

function about({ about: text, isSecret }: Setting<unknown>): string {
  return isSecret ? `${text} (or \`…_FILE\`)` : text;
}

function describeGroups(
  heading: (title: string) => string,
  row: (name: string, setting: Setting<unknown>) => string,
): string {
  return Object.entries(SETTING_GROUPS)
    .map(([title, group]) =>
      [heading(title), ...Object.entries(group).map(([name, setting]) => row(PREFIX + name, setting))].join(
        '\n',
      ),
    )
    .join('\n\n');
}

export function settingsAsText(): string {
  return describeGroups(
    (title) => `${title}:`,
    (name, setting) => {
      const fallback = setting.fallback ?? setting.unsetMeans;
      return `  ${name.padEnd(29)} ${about(setting)}${fallback === undefined ? '' : ` [${fallback}]`}`.replaceAll(
        '`',
        '',
      );
    },
  );
}

export function settingsAsMarkdown(): string {
  return describeGroups(
    (title) => `### ${title}\n\n| Variable | Default | Meaning |\n| --- | --- | --- |`,
    (name, setting) => {
      const fallback =
        setting.fallback === undefined ? (setting.unsetMeans ?? '') : `\`${setting.fallback}\``;
      return `| \`${name}\` | ${fallback} | ${about(setting)} |`;
    },
  );
}
