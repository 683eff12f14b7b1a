// `mproxy clients`: lists the clients of running proxies by their present traffic.

import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import type { ClientSummary } from '../lib/inspector/schema.js';
import {
  connectionKey,
  GROUPINGS,
  measure,
  type MeasuredConnection,
  type Traffic,
  type TrafficRow,
  trafficRows,
} from '../lib/inspector/tail/client-traffic.js';
import { askEach, type Inspector, inspectorsOf } from './inspectors.js';
import { exitOnClosedOutput, print, printNotice } from './output.js';
import { type Column, jsonLines, nameCell, table } from './table.js';
import { USAGE } from './usage.js';

const DEFAULT_ROWS = '20';
const DEFAULT_SECONDS = '2';
const MAX_SECONDS = 600;

const ORDERS = {
  messages: 'uplinkMessagesPerSecond',
  bytes: 'uplinkBytesPerSecond',
  received: 'downlinkMessagesPerSecond',
  denials: 'denialsPerSecond',
  throttled: 'throttledPerSecond',
  connects: 'connectsPerSecond',
  connections: 'connections',
} as const;

function numberColumn(heading: string, field: keyof Traffic): Column<TrafficRow> {
  // A slow rate keeps a decimal, so that it does not look like none.
  const cell = (row: TrafficRow): string => String(Number(row[field].toFixed(row[field] < 10 ? 1 : 0)));
  return { heading, isNumeric: true, cell };
}

function nameColumn(
  heading: string,
  field: Exclude<keyof TrafficRow, keyof Traffic>,
  plural: string,
): Column<TrafficRow> {
  const cell = ({ [field]: names }: TrafficRow): string =>
    names.length > 1 ? `(${names.length} ${plural})` : nameCell(names[0] ?? undefined);
  return { heading, cell };
}

const COLUMNS = [
  numberColumn('MESSAGES/S', ORDERS.messages),
  numberColumn('BYTES/S', ORDERS.bytes),
  numberColumn('RECEIVED/S', ORDERS.received),
  numberColumn('DENIALS/S', ORDERS.denials),
  numberColumn('THROTTLED/S', ORDERS.throttled),
  numberColumn('CONNECTS/S', ORDERS.connects),
  numberColumn('CONNECTIONS', ORDERS.connections),
  nameColumn('CLIENT', 'clientIds', 'ids'),
  nameColumn('USER', 'usernames', 'users'),
  nameColumn('ADDRESS', 'addresses', 'addresses'),
];
const SOURCE_COLUMN = nameColumn('INSPECTOR', 'sources', 'inspectors');

function choiceOf<Choice extends string>(flag: string, value: string, choices: readonly Choice[]): Choice {
  const choice = choices.find((name) => name === value);
  if (choice === undefined) throw new Error(`${flag} must be one of ${choices.join(', ')}`);
  return choice;
}

function secondsOf(text: string): number {
  const seconds = Number(text);
  if (seconds > 0 && seconds <= MAX_SECONDS) return seconds;
  throw new Error(`--seconds must be a number above 0, up to ${MAX_SECONDS}`);
}

function limitOf(text: string): number {
  if (text === 'all') return Infinity;
  if (/^[1-9]\d*$/.test(text)) return Number(text);
  throw new Error('--limit must be a whole number from 1, or all');
}

async function sample(inspector: Inspector, seconds: number): Promise<MeasuredConnection[]> {
  const first = await inspector.call<ClientSummary>('GET');
  await sleep(Math.max(0, first.receivedAt + seconds * 1000 - performance.now()));
  const second = await inspector.call<ClientSummary>('GET');
  const earlier = new Map(first.items.map((client) => [connectionKey(client), client]));
  // A connection that is older than the first list must be in it. The margin covers the delay of the Date header.
  const isFromElsewhere = (client: ClientSummary): boolean =>
    !earlier.has(connectionKey(client)) && Date.parse(client.since) < first.serverTime - 5000;
  if (second.items.some(isFromElsewhere))
    throw new Error(`${inspector.name} leads to several processes; give the --url of each one's inspector`);
  return measure(inspector.name, earlier, second.items, (second.receivedAt - first.receivedAt) / 1000);
}

export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options: USAGE.clients.flags });
  const grouping = choiceOf('--by', values.by ?? 'client', GROUPINGS);
  const order =
    ORDERS[choiceOf('--sort', values.sort ?? 'messages', Object.keys(ORDERS) as (keyof typeof ORDERS)[])];
  const seconds = secondsOf(values.seconds ?? DEFAULT_SECONDS);
  const limit = limitOf(values.limit ?? (values.json ? 'all' : DEFAULT_ROWS));
  const inspectors = inspectorsOf(values);
  const columns = inspectors.length > 1 ? [...COLUMNS, SOURCE_COLUMN] : COLUMNS;

  async function report(connections: MeasuredConnection[]): Promise<void> {
    const rows = trafficRows(connections, grouping, order);
    const shown = rows.slice(0, limit);
    if (rows.length === 0)
      printNotice(`no client ${(values.client ?? values.user) ? 'matches' : 'is connected'}`);
    else await print(values.json ? jsonLines(shown) : table(columns, shown));
    if (shown.length < rows.length)
      printNotice(`these are the first ${limit} of ${rows.length} rows; --limit all prints the rest`);
    if (order !== ORDERS.throttled && rows.some(({ throttledPerSecond }) => throttledPerSecond > 0))
      printNotice(
        'a rate limit is slowing some clients, which may hide a flood; --sort throttled lists them first',
      );
  }

  exitOnClosedOutput();
  await askEach(
    inspectors,
    (inspector) => sample(inspector, seconds),
    report,
    'their clients are not listed',
  );
}
