// `mproxy kick`: disconnects clients of running proxies.

import { parseArgs } from 'node:util';
import type { Disconnected } from '../lib/inspector/schema.js';
import { askEach, type Inspector, inspectorsOf } from './inspectors.js';
import { exitOnClosedOutput, print, printNotice } from './output.js';
import { type Column, jsonLines, nameCell, table } from './table.js';
import { USAGE } from './usage.js';

type Row = Disconnected & { readonly source: string };

const COLUMNS: Column<Row>[] = [
  { heading: 'CLIENT', cell: ({ clientId }) => nameCell(clientId) },
  { heading: 'USER', cell: ({ username }) => nameCell(username) },
  { heading: 'ADDRESS', cell: ({ address }) => nameCell(address) },
  { heading: 'INSPECTOR', cell: ({ source }) => nameCell(source) },
];

async function disconnect(inspector: Inspector): Promise<Row[]> {
  const { items } = await inspector.call<Disconnected>('DELETE');
  return items.map((client) => ({ source: inspector.name, ...client }));
}

export async function run(args: string[]): Promise<void> {
  const { values } = parseArgs({ args, options: USAGE.kick.flags });
  const patterns = [...(values.client ?? []), ...(values.user ?? [])];
  if (patterns.length === 0) throw new Error('say whom to disconnect, with --client ID or --user U');
  // A device can call itself `*`, and pasting that name must not disconnect the whole fleet.
  if (patterns.every((pattern) => pattern === '*'))
    throw new Error('a * alone would disconnect every client; give the start of a name before it');

  async function report(rows: Row[]): Promise<void> {
    if (rows.length === 0) {
      printNotice('no connected client matches');
      process.exitCode = 1;
      return;
    }
    await print(values.json ? jsonLines(rows) : table(COLUMNS, rows));
    const count = rows.length === 1 ? '1 connection' : `${rows.length} connections`;
    printNotice(`closed ${count}; a client can connect again unless you revoke its login`);
  }

  exitOnClosedOutput();
  await askEach(inspectorsOf(values), disconnect, report, 'their clients may still be connected');
}
