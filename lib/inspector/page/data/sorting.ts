// Sorts a table's rows. The URL's `sort` parameter is a column's name, with a leading minus for descending order.

type SortKey = string | number | undefined;

export interface Sortable<Row> {
  readonly name: string;
  readonly sortBy?: (row: Row) => SortKey;
  /** Marks a numeric column, which sorts in descending order on the first click. */
  readonly isAmount?: boolean;
}

export const byName = new Intl.Collator(undefined, { numeric: true });

export function directionOf(name: string, sort: string | undefined): 'ascending' | 'descending' | undefined {
  return sort === name ? 'ascending' : sort === `-${name}` ? 'descending' : undefined;
}

/**
 * The `sort` value after a click on a column's header. Clicks cycle through its default order, the reverse, and
 * unsorted.
 */
export function nextSort<Row>({ name, isAmount }: Sortable<Row>, sort: string | undefined): string {
  const cycle = isAmount ? [`-${name}`, name] : [name, `-${name}`];
  return cycle[cycle.indexOf(sort ?? '') + 1] ?? '';
}

/**
 * Returns undefined if `sort` names no sortable column. In both directions, numbers come first, then text, then
 * blanks.
 */
export function sorted<Row>(
  rows: readonly Row[],
  columns: readonly Sortable<Row>[],
  sort: string | undefined,
): Row[] | undefined {
  const sortBy = columns.find(({ name }) => directionOf(name, sort))?.sortBy;
  if (!sortBy) return undefined;
  const sign = sort?.startsWith('-') ? -1 : 1;
  const compare = (a: SortKey, b: SortKey): number => {
    if (a === undefined || b === undefined) return Number(a === undefined) - Number(b === undefined);
    if (typeof a === 'number') return typeof b === 'number' ? sign * (a - b) : -1;
    return typeof b === 'number' ? 1 : sign * byName.compare(a, b);
  };
  return rows
    .map((row) => ({ row, key: sortBy(row) }))
    .sort((a, b) => compare(a.key, b.key))
    .map(({ row }) => row);
}
