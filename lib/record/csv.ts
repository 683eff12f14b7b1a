// Formats packets as CSV rows, for `tail --csv` and the inspector page's export.

import { printableLines } from '../support/printable.js';
import type { PacketRecord } from './packet-record.js';
import { defectSummary, type PacketSummary, wouldDenySummary } from './summary.js';

type Cell = string | number | boolean | undefined;

/**
 * Text that a spreadsheet would run as a formula. This includes full-width signs, and leading whitespace, which some
 * programs trim.
 */
const FORMULA = /^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/;
const NUMBER = /^ *[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?\s*$/i;

type Column = (packet: PacketSummary) => Cell;
/**
 * The record's fields that need no column. Every other field must have one. Add new columns last, because scripts
 * rely on positions.
 */
type Omitted = 'size' | 'packetId' | 'reasonCodes' | 'reasonKind' | 'handler' | 'filterDecisions';

const COLUMNS: Record<Exclude<keyof PacketRecord, Omitted>, Column> & Record<string, Column> = {
  time: ({ time }) => time,
  clientId: ({ clientId }) => clientId,
  direction: ({ direction }) => direction,
  type: ({ type }) => type,
  topic: ({ topic, filters }) => topic ?? filters?.join(' '),
  payload: ({ payload }) => payload && `${payload.format === 'hex' ? '0x' : ''}${payload.preview}`,
  decoded: ({ payload }) => payload?.decoded?.preview,
  format: ({ payload }) => payload?.format,
  payloadSize: ({ payload }) => payload?.size,
  shortened: ({ payload }) => payload?.shortened,
  qos: ({ qos }) => qos,
  retain: ({ type, retain = false }) => (type === 'publish' ? retain : undefined),
  connection: ({ connection }) => connection,
  outcome: ({ outcome }) => outcome,
  topicAfter: ({ topicAfter }) => topicAfter,
  reason: ({ reason, reasonCodes }) => reason ?? reasonCodes?.join(', '),
  wouldDeny: ({ wouldDeny }) => wouldDeny && wouldDenySummary(wouldDeny),
  defect: ({ defect }) => defect && defectSummary(defect),
  rewrittenBy: ({ rewrittenBy }) => rewrittenBy,
};

function field(cell: Cell = ''): string {
  const text = printableLines(String(cell));
  const escaped = FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text;
  // Some programs also split at semicolons, tabs and spaces.
  return /[",;\s]/.test(escaped) ? `"${escaped.replaceAll('"', '""')}"` : escaped;
}

/** `hasSource` adds a first column, for the packets of several proxies. */
export function csvHeader(hasSource = false): string {
  return `${hasSource ? 'source,' : ''}${Object.keys(COLUMNS).join()}\n`;
}

export function csvRow(packet: PacketSummary, source?: string): string {
  const cells = Object.values(COLUMNS).map((cellOf) => cellOf(packet));
  return `${(source === undefined ? cells : [source, ...cells]).map(field).join()}\n`;
}
