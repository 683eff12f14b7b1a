// Computes the positions of a table's rows, so that only the visible ones need rendering. All sizes are in pixels.

export const ROW_HEIGHT = 26;
export const NOTE_LINE_HEIGHT = 17;
const NOTE_PADDING = 4;
const MAX_NOTE_LINES = 8;
/** The width of a character in the 12 px monospace font, rounded up slightly. */
const CHARACTER_WIDTH = 7.25;
/** A note's left and right margins added together. It must match table.css. */
const NOTE_MARGINS = 36;

/** Predicts how many lines the text takes when the browser wraps it at spaces. */
function countLines(text: string, columns: number): number {
  if (text.length <= columns) return 1;
  let lines = 1;
  let used = 0;
  for (const { length } of text.slice(0, MAX_NOTE_LINES * columns).split(' ')) {
    if (used > 0 && used + length > columns) {
      lines++;
      used = 0;
    }
    const breaks = Math.max(Math.ceil(length / columns) - 1, 0);
    lines += breaks;
    used += length - breaks * columns + 1;
  }
  return Math.min(lines, MAX_NOTE_LINES);
}

/** The top of each row, and then the bottom of the last. `notes` has the text under each row, if any. */
export function rowTops(notes: readonly (string | undefined)[], tableWidth: number): number[] {
  const columns = Math.max(Math.floor((tableWidth - NOTE_MARGINS) / CHARACTER_WIDTH), 20);
  let top = 0;
  const heightOf = (note: string | undefined): number =>
    ROW_HEIGHT + (note === undefined ? 0 : countLines(note, columns) * NOTE_LINE_HEIGHT + NOTE_PADDING);
  return [0, ...notes.map((note) => (top += heightOf(note)))];
}
