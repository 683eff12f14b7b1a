import type { ComponentChildren, JSX } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { isSecondClick } from '../data/clicks.js';
import { NOTE_LINE_HEIGHT, ROW_HEIGHT, rowTops } from '../data/row-layout.js';
import { directionOf, nextSort, type Sortable } from '../data/sorting.js';
import { Spaced } from './spaced.js';

export interface Column<Row> extends Sortable<Row> {
  /** The column's CSS class, and the value of `sort` in the URL when the table is sorted by it. */
  readonly name: string;
  readonly title: string;
  readonly class?: string;
  readonly cell: (row: Row) => ComponentChildren;
}

interface Sorting {
  readonly sort?: string | undefined;
  readonly onSort?: (sort: string) => void;
}

/** The `sorted` class keeps a column visible when a narrow table would otherwise hide it. */
function classOfColumn<Row>({ name, isAmount, class: extraClass = '' }: Column<Row>, sort?: string): string {
  return `${name} ${extraClass} ${isAmount ? 'number' : ''} ${directionOf(name, sort) ? 'sorted' : ''}`;
}

function TableHead<Row>({
  columns,
  sort,
  onSort,
}: Sorting & { columns: readonly Column<Row>[] }): JSX.Element {
  return (
    <div role="row" class="row head" aria-rowindex={1}>
      <Spaced>
        {columns.map((column) => (
          <div
            key={column.name}
            role="columnheader"
            class={classOfColumn(column, sort)}
            aria-sort={directionOf(column.name, sort)}
          >
            {column.sortBy && onSort ? (
              <button title="Sort by this" onClick={onSort.bind(undefined, nextSort(column, sort))}>
                {column.title}
              </button>
            ) : (
              <span>{column.title}</span>
            )}
          </div>
        ))}
      </Spaced>
    </div>
  );
}

/** How many pixels of rows are rendered above and below the visible area. */
const OVERSCAN = 200;

interface Props<Row> extends Sorting {
  readonly label: string;
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
  readonly keyOf: (row: Row) => string | number;
  readonly classOf?: (row: Row) => string;
  /** Text that is too important to truncate in a cell, such as a failure's cause. It is wrapped under its row. */
  readonly noteOf?: (row: Row) => string | undefined;
  readonly selected: Row | undefined;
  readonly onSelect: (row: Row) => void;
  /** Extra key bindings, which act on the selected row. */
  readonly keys?: Partial<Record<string, (row: Row) => void>>;
  /** While this is set, the table stays scrolled to its last row. It is called when the user scrolls up from there. */
  readonly onLeaveTail?: (() => void) | undefined;
}

/**
 * Whether the user has scrolled up from the end. `scrollTop` also falls when the table gets taller, so check the
 * gap below too.
 */
function isScrolledAbove(tailTop: number, { scrollTop, scrollHeight, clientHeight }: HTMLElement): boolean {
  return scrollTop < tailTop && scrollHeight - scrollTop - clientHeight >= 2;
}

/** A virtualized table: it renders only the rows in view. */
export function Table<Row>(props: Props<Row>): JSX.Element {
  const { label, columns, rows, keyOf, classOf, noteOf, selected, onSelect, keys, onLeaveTail, sort } = props;
  const scroller = useRef<HTMLDivElement>(null);
  // The `scrollTop` after the last automatic scroll to the end.
  const tailTop = useRef(0);
  const [scrollTop, setScrollTop] = useState(0);
  const selectedKey = selected === undefined ? undefined : keyOf(selected);
  const selectedIndex = selectedKey === undefined ? -1 : rows.findIndex((row) => keyOf(row) === selectedKey);
  // The state is a new object on every resize, so that a change of height also re-renders and scrolls to the end.
  const [{ width }, setSize] = useState({ width: innerWidth });
  const notes = useMemo(() => rows.map((row) => noteOf?.(row)), [rows, noteOf]);
  const tops = useMemo(() => rowTops(notes, width), [notes, width]);
  const topOf = (index: number): number => tops[index] ?? 0;
  const viewHeight = Math.max(screen.height, innerHeight);
  const top = Math.min(onLeaveTail ? Infinity : scrollTop, topOf(rows.length) - viewHeight);
  const first = Math.max(
    tops.findLastIndex((rowTop) => rowTop <= top - OVERSCAN),
    0,
  );
  const end = tops.findLastIndex((rowTop) => rowTop <= Math.max(top, 0) + viewHeight + OVERSCAN) + 1;

  useLayoutEffect(() => {
    const observer = new ResizeObserver(() => {
      setSize({ width: scroller.current?.clientWidth ?? innerWidth });
    });
    if (scroller.current) observer.observe(scroller.current);
    return observer.disconnect.bind(observer);
  }, []);

  useLayoutEffect(() => scroller.current?.scrollTo(0, 0), [sort]);

  // Checked during rendering, before the rows change. The scroll event fires only at the next frame, and new rows
  // that arrive before it would scroll back to the end and undo the user's scroll.
  const hasScrolledAway =
    onLeaveTail && scroller.current && isScrolledAbove(tailTop.current, scroller.current);
  useLayoutEffect(() => {
    if (!onLeaveTail || !scroller.current) tailTop.current = 0;
    else if (hasScrolledAway) onLeaveTail();
    else {
      scroller.current.scrollTop = scroller.current.scrollHeight;
      tailTop.current = scroller.current.scrollTop;
    }
  });

  const scrollToSelected = (): void => {
    if (selectedIndex === -1 || !scroller.current) return;
    const { scrollTop: from, clientHeight } = scroller.current;
    const lowest = topOf(selectedIndex + 1) + ROW_HEIGHT - clientHeight;
    scroller.current.scrollTop = Math.min(Math.max(from, lowest), topOf(selectedIndex));
  };
  useLayoutEffect(scrollToSelected, [selectedKey]);
  useLayoutEffect(() => {
    if (!onLeaveTail) scrollToSelected();
  }, [width]);

  const onScroll = ({ currentTarget: element }: { currentTarget: HTMLElement }): void => {
    setScrollTop(element.scrollTop);
    if (isScrolledAbove(tailTop.current, element)) onLeaveTail?.();
  };

  const onKeyDown = (event: KeyboardEvent): void => {
    const page = Math.floor((scroller.current?.clientHeight ?? 0) / ROW_HEIGHT) - 2;
    const steps: Partial<Record<string, number>> = {
      ArrowDown: 1,
      j: 1,
      ArrowUp: -1,
      k: -1,
      PageDown: page,
      PageUp: -page,
      End: Infinity,
      Home: -Infinity,
    };
    const step = steps[event.key];
    const action = keys?.[event.key];
    if (event.key === 'Enter' && event.target !== event.currentTarget) return;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (step !== undefined) {
      const from = selectedIndex === -1 && step < 0 ? rows.length : selectedIndex;
      const row = rows[Math.min(Math.max(from + step, 0), rows.length - 1)];
      if (row !== undefined) onSelect(row);
    } else if (action && selected !== undefined) action(selected);
    else return;
    event.preventDefault();
  };

  const renderRow = (row: Row, index: number): JSX.Element => (
    <div
      key={keyOf(row)}
      id={`row-${index}`}
      role="row"
      class={`row ${classOf?.(row) ?? ''}`}
      style={{ height: `${topOf(index + 1) - topOf(index)}px` }}
      aria-rowindex={index + 2}
      aria-selected={index === selectedIndex}
      onClick={(event): void => {
        // Another row may have moved under the pointer between the clicks of a double-click.
        if (!isSecondClick(event)) onSelect(row);
      }}
    >
      <Spaced>
        {columns.map((column) => (
          <div key={column.name} role="gridcell" class={classOfColumn(column, sort)}>
            {column.cell(row)}
          </div>
        ))}
        {notes[index] !== undefined && (
          <div role="gridcell" class="row-note">
            {notes[index]}
          </div>
        )}
      </Spaced>
    </div>
  );

  return (
    <div
      ref={scroller}
      role="grid"
      class={`table ${label.toLowerCase()}`}
      style={{ '--row-height': `${ROW_HEIGHT}px`, '--note-line-height': `${NOTE_LINE_HEIGHT}px` }}
      tabIndex={0}
      aria-label={label}
      aria-rowcount={rows.length + 1}
      aria-activedescendant={selectedIndex === -1 ? undefined : `row-${selectedIndex}`}
      onScroll={onScroll}
      onKeyDown={onKeyDown}
    >
      <TableHead {...props} />
      <div role="rowgroup" style={{ height: `${topOf(rows.length)}px`, paddingTop: `${topOf(first)}px` }}>
        {rows.slice(first, end).map((row, offset) => renderRow(row, first + offset))}
      </div>
    </div>
  );
}
