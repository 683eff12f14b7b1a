// Prints rows that hold devices' text, as an aligned table or as lines of JSON.

import { shortened } from '../lib/support/detached.js';
import { printable } from '../lib/support/printable.js';

const MAX_NAME_LENGTH = 64;

export interface Column<Row> {
  readonly heading: string;
  readonly isNumeric?: boolean;
  /** The text must be safe for a terminal. Use `nameCell` for what a device sent. */
  readonly cell: (row: Row) => string;
}

/** A client id or a user name. It is quoted if it could be mistaken for several cells, or for none. */
export function nameCell(name: string | undefined): string {
  if (name === undefined) return '-';
  const shown = shortened(name, MAX_NAME_LENGTH);
  return printable(/^[^\s"\\]+$/.test(shown) && shown !== '-' ? shown : JSON.stringify(shown));
}

export function table<Row>(columns: readonly Column<Row>[], rows: readonly Row[]): string {
  const padded = columns.map(({ heading, isNumeric, cell }) => {
    const cells = [heading, ...rows.map(cell)];
    const width = cells.reduce((widest, { length }) => Math.max(widest, length), 0);
    return cells.map((text) => (isNumeric ? text.padStart(width) : text.padEnd(width)));
  });
  const line = (index: number): string => padded.map((cells) => cells[index]).join('  ');
  return Array.from({ length: rows.length + 1 }, (_, index) => `${line(index).trimEnd()}\n`).join('');
}

export function jsonLines(rows: readonly object[]): string {
  return rows.map((row) => `${printable(JSON.stringify(row))}\n`).join('');
}
