// Finds the name that a misspelt word was probably meant to be, for hints in error messages.

import { distance } from 'fastest-levenshtein';

/**
 * A name of up to SHORT_NAME letters must match exactly, since too many other words are one typo away from it. A name
 * of LONG_NAME letters or more may have two typos, and any other name one.
 */
const SHORT_NAME = 3;
const LONG_NAME = 8;

/** Ignores case and punctuation, and treats `property` as `properties`. */
function normalize(word: string): string {
  return word
    .toLowerCase()
    .replace(/[^a-z\d]/g, '')
    .replace(/ty$/, 'ties');
}

function typosBetween(typed: string, name: string): number {
  const sorted = (word: string): string => word.split('').sort().join('');
  const typos = distance(typed, name);
  // Two swapped letters count as one typo.
  return typos === 2 && sorted(typed) === sorted(name) ? 1 : typos;
}

/** Returns the name that `word` is most likely a misspelling of, or undefined if none is close enough. */
export function closestName(word: string, names: readonly string[]): string | undefined {
  const typed = normalize(word);
  const candidates = names.flatMap((name) => {
    const normalized = normalize(name);
    const typos = typosBetween(typed, normalized);
    const allowed = normalized.length <= SHORT_NAME ? 0 : normalized.length < LONG_NAME ? 1 : 2;
    return typos <= allowed ? [{ name, typos }] : [];
  });
  return candidates.sort((first, second) => first.typos - second.typos)[0]?.name;
}
