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

/**
 * Formats a field's value. A string is quoted if it is empty or contains a space, `"` or `=`, unless it is a JSON
 * object or array.
 */
function formatValue(value: unknown): string {
  if (value === undefined) return '';
  return printable(
    typeof value === 'string' && (/^[^\s"=]+$/.test(value) || isJson(value)) ? value : JSON.stringify(value),
  );
}

/** Formats the `defect` field: a protocol violation, and the clause of the MQTT specification that it breaks. */
function defectText(defect: unknown): string {
  if (typeof defect !== 'object' || defect === null || !('message' in defect && 'clause' in defect))
    return defect === undefined ? '' : `defect=${formatValue(defect)}`;
  return printable(`defect: ${String(defect.message)} [${String(defect.clause)}]`);
}

/** Returns a function that turns JSON log lines into aligned, human-readable ones. */
export function prettyFormat(colour: boolean): (lines: string) => string {
  const colourize = (style: Style | undefined, text: string): string =>
    colour && style && text ? styleText(style, text, { validateStream: false }) : text;
  const formatPairs = (fields: Fields, prefix = ''): string[] =>
    Object.entries(fields).map(
      ([name, value]) => colourize('gray', `${prefix}${printable(name)}=`) + formatValue(value),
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
    `${direction === 'uplink' ? '→' : '←'} ${colourize('bold', formatValue(type).toUpperCase().padEnd(11))}`,
    colourize(OUTCOME_STYLES[formatValue(outcome)] ?? 'gray', formatValue(outcome).padEnd(9)),
    `${formatValue(size).padStart(5)} B`,
    colourize('cyan', formatValue(topic)),
    ...formatPairs(rest),
    ...formatPairs(after as Fields, 'after.'),
  ];

  const prettyLine = (json: string): string => {
    const { time, level, msg, connection, clientId, defect, ...fields } = JSON.parse(json) as Fields;
    const columns = [
      colourize('gray', localTime(formatValue(time))),
      colourize(LEVEL_STYLES[formatValue(level)], formatValue(level).toUpperCase().padEnd(5)),
      connection === undefined
        ? ''
        : `#${formatValue(connection).padEnd(3)} ${colourize('magenta', formatValue(clientId).padEnd(16))}`,
      ...(msg === 'packet'
        ? packetColumns(fields)
        : [printable(typeof msg === 'string' ? msg : ''), ...formatPairs(fields)]),
      colourize('red', defectText(defect)),
    ];
    return `${columns.filter(Boolean).join(' ')}\n`;
  };
  return (lines) => lines.split('\n').filter(Boolean).map(prettyLine).join('');
}
