import type { JSX } from 'preact';

const BYTES_PER_LINE = 8;

interface Props {
  readonly hex: string;
  /** The bytes from `start` up to `end` are marked. */
  readonly marked?: { readonly start: number; readonly end: number } | undefined;
}

/** Lines of offset, hex bytes and ASCII. Render it inside a `pre`. */
export function HexDump({ hex, marked: { start, end } = { start: 0, end: 0 } }: Props): JSX.Element {
  const lines = (hex.match(new RegExp(`.{1,${2 * BYTES_PER_LINE}}`, 'g')) ?? []).map((line, index) => {
    const offset = index * BYTES_PER_LINE;
    const pairs = line.match(/../g) ?? [];
    const head = `${index === 0 ? '' : '\n'}${offset.toString(16).padStart(4, '0')}  `;
    const bytes = pairs.join(' ').padEnd(3 * BYTES_PER_LINE + 1);
    const text = String.fromCharCode(...pairs.map((pair) => parseInt(pair, 16))).replace(/[^ -~]/g, '·');
    const from = Math.max(start - offset, 0);
    const to = Math.min(end - offset, pairs.length);
    if (from >= to) return head + bytes + text;
    const mark = (all: string, first: number, last: number): JSX.Element => (
      <>
        {all.slice(0, first)}
        <mark>{all.slice(first, last)}</mark>
        {all.slice(last)}
      </>
    );
    return [head, mark(bytes, 3 * from, 3 * to - 1), mark(text, from, to)];
  });
  return <>{lines}</>;
}
