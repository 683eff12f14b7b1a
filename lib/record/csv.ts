// Packets as the rows of a spreadsheet, for `tail --csv` and the page's button.

import { printableLines } from '../support/printable.js';
import type { PacketRecord } from './packet-record.js';
import { defectGist, type PacketSummary, wouldDenyGist } from './summary.js';

type Cell = string | number | boolean | undefined;

/** What a spreadsheet would run, in full width too, and behind the blanks that some of them trim. */
const FORMULA = /^(?:[\t\r\n]|\s*[=+\-@＝＋－＠])/;
const NUMBER = /^ *[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?\s*$/i;

type Column = (packet: PacketSummary) => Cell;
/** Every other field of the record must have a column. Add a new column last, since scripts count them. */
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
  wouldDeny: ({ wouldDeny }) => wouldDeny && wouldDenyGist(wouldDeny),
  defect: ({ defect }) => defect && defectGist(defect),
};

function field(cell: Cell = ''): string {
  const text = printableLines(String(cell));
  const inert = FORMULA.test(text) && !NUMBER.test(text) ? `'${text}` : text;
  // Some programs also split at semicolons, tabs and spaces.
  return /[",;\s]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/** `hasSource` adds a first column, for the packets of several proxies. */
export function csvHeader(hasSource = false): string {
  return `${hasSource ? 'source,' : ''}${Object.keys(COLUMNS).join()}\n`;
}

export function csvRow(packet: PacketSummary, source?: string): string {
  const cells = Object.values(COLUMNS).map((cellOf) => cellOf(packet));
  return `${(source === undefined ? cells : [source, ...cells]).map(field).join()}\n`;
}
