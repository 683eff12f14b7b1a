// Filters as lists of levels.

import { groupBy } from '../needs.js';

export type Levels = readonly string[];

export function subtree(levels: Levels, depth: number): Levels {
  return [...levels.slice(0, depth), '#'];
}

/** How many levels all start with. */
export function commonDepth(all: readonly Levels[]): number {
  const [first = []] = all;
  const differs = first.findIndex((level, at) => level === '#' || all.some((other) => other[at] !== level));
  return differs === -1 ? first.length : differs;
}

export function countDistinct(all: readonly Levels[]): number {
  return new Set(all.map((levels) => levels.join('/'))).size;
}

/** Whether some topic matches both. */
export function overlap(one: Levels, other: Levels): boolean {
  for (let at = 0; at < Math.max(one.length, other.length); at++) {
    const [mine, theirs] = [one[at], other[at]];
    if (mine === '#' || theirs === '#') return true;
    if (mine === undefined || theirs === undefined) return false;
    if (mine !== theirs && mine !== '+' && theirs !== '+') return false;
  }
  return true;
}

/** Puts `+` wherever so many filters differ in one level alone. The first level that is no wildcard stays. */
export function mergeAlike<Key>(filters: Map<Key, Levels>, atLeast: number): void {
  const depth = [...filters.values()].reduce((most, { length }) => Math.max(most, length), 0);
  for (let at = Math.min(depth, 32) - 1; at > 0; at--) {
    const open = [...filters].filter(
      ([, levels]) => (levels[at] ?? '#') !== '#' && levels.findIndex((level) => level !== '+') < at,
    );
    for (const alike of groupBy(open, ([, levels]) => levels.with(at, '+').join('/')).values())
      if (countDistinct(alike.map(([, levels]) => levels)) >= atLeast)
        for (const [key, levels] of alike) filters.set(key, levels.with(at, '+'));
  }
}
