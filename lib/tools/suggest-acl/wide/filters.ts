// Operations on topic filters that are split into levels.

import { groupBy } from '../needs.js';

export type Levels = readonly string[];

export function subtree(levels: Levels, depth: number): Levels {
  return [...levels.slice(0, depth), '#'];
}

/** The number of leading levels that all the filters share. */
export function commonDepth(all: readonly Levels[]): number {
  const [head = []] = all;
  const differs = head.findIndex((level, at) => level === '#' || all.some((levels) => levels[at] !== level));
  return differs === -1 ? head.length : differs;
}

export function countDistinct(all: readonly Levels[]): number {
  return new Set(all.map((levels) => levels.join('/'))).size;
}

/** Whether some topic matches both. */
export function overlap(first: Levels, second: Levels): boolean {
  for (let at = 0; at < Math.max(first.length, second.length); at++) {
    const firstLevel = first[at];
    const secondLevel = second[at];
    if (firstLevel === '#' || secondLevel === '#') return true;
    if (firstLevel === undefined || secondLevel === undefined) return false;
    if (firstLevel !== secondLevel && firstLevel !== '+' && secondLevel !== '+') return false;
  }
  return true;
}

/**
 * Where `atLeast` filters differ in only one level, replaces that level with `+`. A filter's first literal level is
 * never replaced.
 */
export function mergeAlike<Key>(filters: Map<Key, Levels>, atLeast: number): void {
  const depth = [...filters.values()].reduce((most, { length }) => Math.max(most, length), 0);
  for (let at = Math.min(depth, 32) - 1; at > 0; at--) {
    const candidates = [...filters].filter(
      ([, levels]) => (levels[at] ?? '#') !== '#' && levels.findIndex((level) => level !== '+') < at,
    );
    for (const similar of groupBy(candidates, ([, levels]) => levels.with(at, '+').join('/')).values())
      if (countDistinct(similar.map(([, levels]) => levels)) >= atLeast)
        for (const [key, levels] of similar) filters.set(key, levels.with(at, '+'));
  }
}
