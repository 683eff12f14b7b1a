import { styleText } from 'node:util';
import { parseJson } from '../support/json.js';
import { localTime } from '../support/times.js';
import { printable } from '../support/printable.js';

type Style = Parameters<typeof styleText>[0];
type Fields = Record<string, unknown>;

const LEVEL_STYLES: Partial<Record<string, Style>> = {
  debug: 'gray',
  info: 'green',
  warn: 'yellow',
  error: 'red',
};
const OUTCOME_STYLES: Partial<Record<string, Style>> = { denied: 'red', dropped: 'red', rewritten: 'yellow' };

function isJson(text: string): boolean {
  return /^[[{]/.test(text) && parseJson(text) !== undefined;
}

/** Text stays bare unless it could be mistaken for more than one value. Whole JSON cannot. */
function show(value: unknown): string {
  if (value === undefined) return '';
  return printable(
    typeof value === 'string' && (/^[^\s"=]+$/.test(value) || isJson(value)) ? value : JSON.stringify(value),
  );
}

function defectText(defect: unknown): string {
  if (typeof defect !== 'object' || defect === null || !('message' in defect && 'clause' in defect))
    return defect === undefined ? '' : `defect=${show(defect)}`;
  return printable(`defect: ${String(defect.message)} [${String(defect.clause)}]`);
}

/** Turns JSON log lines into aligned ones for people. */
export function prettyFormat(colour: boolean): (lines: string) => string {
  const paint = (style: Style | undefined, text: string): string =>
    colour && style && text ? styleText(style, text, { validateStream: false }) : text;
  const pairs = (fields: Fields, prefix = ''): string[] =>
    Object.entries(fields).map(
      ([name, value]) => paint('gray', `${prefix}${printable(name)}=`) + show(value),
    );

  const packetColumns = ({
    direction,
    type,
    topic,
    size,
    outcome,
    after = {},
    ...rest
  }: Fields): string[] => [
    `${direction === 'uplink' ? '→' : '←'} ${paint('bold', show(type).toUpperCase().padEnd(11))}`,
    paint(OUTCOME_STYLES[show(outcome)] ?? 'gray', show(outcome).padEnd(9)),
    `${show(size).padStart(5)} B`,
    paint('cyan', show(topic)),
    ...pairs(rest),
    ...pairs(after as Fields, 'after.'),
  ];

  const prettyLine = (json: string): string => {
    const { time, level, msg, connection, clientId, defect, ...fields } = JSON.parse(json) as Fields;
    const columns = [
      paint('gray', localTime(show(time))),
      paint(LEVEL_STYLES[show(level)], show(level).toUpperCase().padEnd(5)),
      connection === undefined
        ? ''
        : `#${show(connection).padEnd(3)} ${paint('magenta', show(clientId).padEnd(16))}`,
      ...(msg === 'packet'
        ? packetColumns(fields)
        : [printable(typeof msg === 'string' ? msg : ''), ...pairs(fields)]),
      paint('red', defectText(defect)),
    ];
    return `${columns.filter(Boolean).join(' ')}\n`;
  };
  return (lines) => lines.split('\n').filter(Boolean).map(prettyLine).join('');
}
