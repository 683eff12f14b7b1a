import type { ComponentChildren, JSX } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';

/** In pixels, the header included. */
const ROW_HEIGHT = 26;
const SPARE_ROWS = 8;

export interface Column<Row> {
  readonly title: string;
  /** The style sheet sizes the column by this class. */
  readonly class: string;
  readonly cell: (row: Row) => ComponentChildren;
}

interface Props<Row> {
  readonly label: string;
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
  readonly keyOf: (row: Row) => string | number;
  readonly classOf?: (row: Row) => string;
  readonly selected: Row | undefined;
  readonly onSelect: (row: Row) => void;
  /** What other keys do to the selected row. */
  readonly keys?: Partial<Record<string, (row: Row) => void>>;
  /** While it is given, the last row stays in view. It is called when the user scrolls away from there. */
  readonly onLeaveTail?: (() => void) | undefined;
}

/** A table that draws only the rows in view. */
export function Table<Row>(props: Props<Row>): JSX.Element {
  const { label, columns, rows, keyOf, classOf, selected, onSelect, keys, onLeaveTail } = props;
  const scroller = useRef<HTMLDivElement>(null);
  const tailTop = useRef(0);
  const [scrollTop, setScrollTop] = useState(0);
  const selectedKey = selected === undefined ? undefined : keyOf(selected);
  const selectedIndex = selectedKey === undefined ? -1 : rows.findIndex((row) => keyOf(row) === selectedKey);
  const screenful = Math.ceil(screen.height / ROW_HEIGHT);
  const top = Math.min(onLeaveTail ? Infinity : Math.floor(scrollTop / ROW_HEIGHT), rows.length - screenful);
  const first = Math.max(top - SPARE_ROWS, 0);

  useLayoutEffect(() => {
    if (!onLeaveTail || !scroller.current) return;
    scroller.current.scrollTop = scroller.current.scrollHeight;
    tailTop.current = scroller.current.scrollTop;
  });

  useLayoutEffect(() => {
    if (selectedIndex === -1 || !scroller.current) return;
    const { scrollTop: from, clientHeight } = scroller.current;
    const lowest = (selectedIndex + 2) * ROW_HEIGHT - clientHeight;
    scroller.current.scrollTop = Math.min(Math.max(from, lowest), selectedIndex * ROW_HEIGHT);
  }, [selectedKey]);

  const onScroll = ({ currentTarget: element }: { currentTarget: HTMLElement }): void => {
    setScrollTop(element.scrollTop);
    const isAtEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 2;
    if (!isAtEnd && element.scrollTop < tailTop.current) onLeaveTail?.();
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
      aria-rowindex={index + 2}
      aria-selected={index === selectedIndex}
      onClick={(): void => {
        onSelect(row);
      }}
    >
      {columns.map((column) => (
        <div key={column.class} role="gridcell" class={column.class}>
          {column.cell(row)}
        </div>
      ))}
    </div>
  );

  return (
    <div
      ref={scroller}
      role="grid"
      class={`table ${label.toLowerCase()}`}
      style={{ '--row-height': `${ROW_HEIGHT}px` }}
      tabIndex={0}
      aria-label={label}
      aria-rowcount={rows.length + 1}
      aria-activedescendant={selectedIndex === -1 ? undefined : `row-${selectedIndex}`}
      onScroll={onScroll}
      onKeyDown={onKeyDown}
    >
      <div role="row" class="row head" aria-rowindex={1}>
        {columns.map((column) => (
          <div key={column.class} role="columnheader" class={column.class}>
            {column.title}
          </div>
        ))}
      </div>
      <div
        role="rowgroup"
        style={{ height: `${rows.length * ROW_HEIGHT}px`, paddingTop: `${first * ROW_HEIGHT}px` }}
      >
        {rows
          .slice(first, first + screenful + 2 * SPARE_ROWS)
          .map((row, offset) => drawRow(row, first + offset))}
      </div>
    </div>
  );
}
