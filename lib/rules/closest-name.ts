import { distance } from 'fastest-levenshtein';

/** Names this short have too many neighbours, and names this long can take two slips. */
const [SHORT, LONG] = [3, 8];

function letters(word: string): string {
  return word
    .toLowerCase()
    .replace(/[^a-z\d]/g, '')
    .replace(/ty$/, 'ties');
}

function slipsBetween(typed: string, name: string): number {
  const sorted = (word: string): string => word.split('').sort().join('');
  const slips = distance(typed, name);
  // Two letters that have changed places are one slip.
  return slips === 2 && sorted(typed) === sorted(name) ? 1 : slips;
}

/** The name that `word` is a slip of the pen for, if any. */
export function intendedName(word: string, names: readonly string[]): string | undefined {
  const typed = letters(word);
  const near = names.flatMap((name) => {
    const right = letters(name);
    const slips = slipsBetween(typed, right);
    const allowed = right.length <= SHORT ? 0 : right.length < LONG ? 1 : 2;
    return slips <= allowed ? [{ name, slips }] : [];
  });
  return near.sort((one, other) => one.slips - other.slips)[0]?.name;
}
