// The parts of the manual that are generated from the source. `npm run docs` writes them.

import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';
import { descriptionOf } from '../../dist/lib/config/help-text.js';
import { PREFIX, SETTING_GROUPS } from '../../dist/lib/config/settings.js';
import { ACTIONS, ACTIVE_STATES, EVENTS, STATES, TRANSITIONS } from '../../dist/lib/relay/states.js';

const table = (headings, rows) =>
  [headings, headings.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
const names = (list) => list.map((name) => `\`${name}\``).join(', ');
const glossary = (heading, meanings) =>
  table(
    [heading, 'Meaning'],
    Object.entries(meanings).map(([name, text]) => [names([name]), text]),
  );

function settingsAsMarkdown() {
  const row = ([name, setting]) => [
    names([PREFIX + name]),
    setting.fallback === undefined ? (setting.unsetMeans ?? '') : names([setting.fallback]),
    descriptionOf(setting),
  ];
  return Object.entries(SETTING_GROUPS)
    .map(
      ([title, group]) =>
        `### ${title}\n\n${table(['Variable', 'Default', 'Meaning'], Object.entries(group).map(row))}`,
    )
    .join('\n\n');
}

function statesAsMarkdown() {
  const transitions = TRANSITIONS.map(({ from, on, to, actions }) => [
    from === ACTIVE_STATES ? 'Any before `closing`' : names(from),
    names(on),
    to ? names([to]) : 'The same',
    names(actions),
  ]);
  return [
    table(['In', 'On', 'It goes to', 'And does'], transitions),
    glossary('State', STATES),
    glossary('Event', EVENTS),
    glossary('Action', ACTIONS),
  ].join('\n\n');
}

/** Each page's path, and its text with the generated part brought up to date. */
export function writtenPages() {
  const parts = { 'configuration.md': settingsAsMarkdown(), 'architecture.md': statesAsMarkdown() };
  const write = async ([name, part]) => {
    const path = fileURLToPath(new URL(`../../docs/${name}`, import.meta.url));
    const page = readFileSync(path, 'utf8').replace(
      /(?<=<!-- Written by .*\n)[^]*(?=<!-- End)/,
      () => `\n${part}\n\n`,
    );
    return [path, await format(page, { ...(await resolveConfig(path)), filepath: path })];
  };
  return Promise.all(Object.entries(parts).map(write));
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  for (const [path, text] of await writtenPages()) writeFileSync(path, text);
