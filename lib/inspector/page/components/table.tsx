import type { ComponentChildren, JSX } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { NOTE_LINE_HEIGHT, ROW_HEIGHT, rowTops } from '../data/row-layout.js';
import { directionOf, nextSort, type Sortable } from '../data/sorting.js';
import { Spaced } from './spaced.js';

export interface Column<Row> extends Sortable<Row> {
  /** In the URL when the table is sorted by it, and the class by which the style sheet sizes it. */
  readonly name: string;
  readonly title: string;
  readonly class?: string;
  readonly cell: (row: Row) => ComponentChildren;
}

interface Sorting {
  readonly sort?: string | undefined;
  readonly onSort?: (sort: string) => void;
}

/** A narrow table leaves columns out, but never the one that it is sorted by. */
function classOfColumn<Row>({ name, isAmount, class: more = '' }: Column<Row>, sort?: string): string {
  return `${name} ${more} ${isAmount ? 'number' : ''} ${directionOf(name, sort) ? 'sorted' : ''}`;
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

/** Drawn above and below the view, in pixels. */
const SPARE = 200;

interface Props<Row> extends Sorting {
  readonly label: string;
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
  readonly keyOf: (row: Row) => string | number;
  readonly classOf?: (row: Row) => string;
  /** What must not be cut to fit a cell, such as a cause. It is wrapped under its row. */
  readonly noteOf?: (row: Row) => string | undefined;
  readonly selected: Row | undefined;
  readonly onSelect: (row: Row) => void;
  /** What other keys do to the selected row. */
  readonly keys?: Partial<Record<string, (row: Row) => void>>;
  /** While it is given, the last row stays in view. It is called when the user scrolls away from there. */
  readonly onLeaveTail?: (() => void) | undefined;
}

/** A view that grows also moves up, but it stays at the end. */
function isScrolledAbove(tailTop: number, { scrollTop, scrollHeight, clientHeight }: HTMLElement): boolean {
  return scrollTop < tailTop && scrollHeight - scrollTop - clientHeight >= 2;
}

/** A table that draws only the rows in view. */
export function Table<Row>(props: Props<Row>): JSX.Element {
  const { label, columns, rows, keyOf, classOf, noteOf, selected, onSelect, keys, onLeaveTail, sort } = props;
  const scroller = useRef<HTMLDivElement>(null);
  const tailTop = useRef(0);
  const [scrollTop, setScrollTop] = useState(0);
  const selectedKey = selected === undefined ? undefined : keyOf(selected);
  const selectedIndex = selectedKey === undefined ? -1 : rows.findIndex((row) => keyOf(row) === selectedKey);
  // An object, so that a new height draws again too: it moves the tail.
  const [{ width }, setSize] = useState({ width: innerWidth });
  const notes = useMemo(() => rows.map((row) => noteOf?.(row)), [rows, noteOf]);
  const tops = useMemo(() => rowTops(notes, width), [notes, width]);
  const topOf = (index: number): number => tops[index] ?? 0;
  const viewHeight = Math.max(screen.height, innerHeight);
  const top = Math.min(onLeaveTail ? Infinity : scrollTop, topOf(rows.length) - viewHeight);
  const first = Math.max(
    tops.findLastIndex((one) => one <= top - SPARE),
    0,
  );
  const end = tops.findLastIndex((one) => one <= Math.max(top, 0) + viewHeight + SPARE) + 1;

  useLayoutEffect(() => {
    const observer = new ResizeObserver(() => {
      setSize({ width: scroller.current?.clientWidth ?? innerWidth });
    });
    if (scroller.current) observer.observe(scroller.current);
    return observer.disconnect.bind(observer);
  }, []);

  useLayoutEffect(() => scroller.current?.scrollTo(0, 0), [sort]);

  // Looked at before the rows change. A scroll is told only at the next frame, and rows that came sooner would undo it.
  const hasLeftTail = onLeaveTail && scroller.current && isScrolledAbove(tailTop.current, scroller.current);
  useLayoutEffect(() => {
    if (!onLeaveTail || !scroller.current) tailTop.current = 0;
    else if (hasLeftTail) onLeaveTail();
    else {
      scroller.current.scrollTop = scroller.current.scrollHeight;
      tailTop.current = scroller.current.scrollTop;
    }
  });

  const showSelected = (): void => {
    if (selectedIndex === -1 || !scroller.current) return;
    const { scrollTop: from, clientHeight } = scroller.current;
    const lowest = topOf(selectedIndex + 1) + ROW_HEIGHT - clientHeight;
    scroller.current.scrollTop = Math.min(Math.max(from, lowest), topOf(selectedIndex));
  };
  useLayoutEffect(showSelected, [selectedKey]);
  useLayoutEffect(() => {
    if (!onLeaveTail) showSelected();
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

  const drawRow = (row: Row, index: number): JSX.Element => (
    <div
      key={keyOf(row)}
      id={`row-${index}`}
      role="row"
      class={`row ${classOf?.(row) ?? ''}`}
      style={{ height: `${topOf(index + 1) - topOf(index)}px` }}
      aria-rowindex={index + 2}
      aria-selected={index === selectedIndex}
      onClick={(): void => {
        onSelect(row);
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
        {rows.slice(first, end).map((row, offset) => drawRow(row, first + offset))}
      </div>
    </div>
  );
}
