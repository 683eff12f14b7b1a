import { settingsAsText } from '../lib/config/help-text.js';
import { FILTERS, type Flag, USAGE, type Usage, usageOf } from './usage.js';

const CAPTURES = 'A capture may be a file, a folder of them, or - for standard input.';
const TIME = 'TIME: 2026-03-01T02:30, a time of day such as 05:00, an age such as 2h, or now';
const SETTINGS = `Each variable is also a flag, which overrides it: MPROXY_MQTT_PORT is --mqtt-port. A secret has only a --…-file flag.
A listener's port may be off, or 0 for any free one. Lists are comma-separated. Defaults are in brackets.`;
const MARGIN = ' '.repeat(32);

/** Formats a term and its description in two columns. A long term gets a line of its own. */
function row(term: string, about: string): string {
  const left = `  ${term.replaceAll('\n', '\n         ')}`;
  const start = left.length < MARGIN.length ? left.padEnd(MARGIN.length) : `${left}\n${MARGIN}`;
  return start + about.replaceAll('\n', `\n${MARGIN}`);
}

function formRows(command: string, { forms }: Usage): string[] {
  return forms.map(([synopsis, about]) => row(`mproxy ${command} ${synopsis}`, about));
}

function flagRows(flags: Record<string, Flag>): string[] {
  return Object.entries(flags).map(([name, { value = '', about }]) => row(`--${name} ${value}`, about));
}

function section(title: string, rows: string[]): string {
  return rows.length > 0 ? [`${title}:`, ...rows].join('\n') : '';
}

function overview(): string[] {
  return [
    'mproxy: a transparent MQTT inspection proxy',
    section('Usage', [
      row('mproxy [--env-file FILE]', 'Serve, as the settings say'),
      ...Object.entries<Usage>(USAGE).flatMap(([command, usage]) => formRows(command, usage)),
      row('mproxy COMMAND --help', "Explain a command's flags, with an example"),
      '  mproxy --help | --version',
    ]),
    section('FILTERS', flagRows(FILTERS)),
    `${TIME}\n${CAPTURES}`,
    section('Example', ['  mproxy --target localhost:1883 --mqtt-port 1884 --inspector-port 8099']),
    SETTINGS,
    settingsAsText(),
  ];
}

function commandHelp(command: string, usage: Usage): string[] {
  const flags = Object.entries(usage.flags);
  const hasFilters = usage.forms.some(([synopsis]) => synopsis.includes('FILTERS'));
  const commandFlags = flags.filter(([name]) => !(hasFilters && name in FILTERS));
  return [
    section('Usage', formRows(command, usage)),
    section('Flags', flagRows(Object.fromEntries(commandFlags))),
    section('FILTERS', hasFilters ? flagRows(FILTERS) : []),
    'until' in usage.flags ? TIME : '',
    'file' in usage.flags || hasFilters ? CAPTURES : '',
    section('Example', [`  mproxy ${command} ${usage.example}`]),
    command === 'passwd'
      ? ''
      : 'The settings, such as --inspector-port, are flags too. mproxy --help lists them.',
  ];
}

export function run([command = '']: string[]): void {
  const usage = usageOf(command);
  const parts = usage ? commandHelp(command, usage) : overview();
  process.stdout.write(`${parts.filter(Boolean).join('\n\n')}\n`);
}
