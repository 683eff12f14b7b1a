import { topicMatches } from '../api.js';

const HASH = 0x23;

/**
 * `topicMatches` for a message's topic. Some brokers deliver topics that contain `+` or `#`, which must match as plain
 * text. Appending U+0000 keeps a final `#` from being read as a wildcard.
 */
export function matchesName(filter: string, name: string): boolean {
  return topicMatches(filter, name.charCodeAt(name.length - 1) === HASH ? `${name}\0` : name);
}

/** The filter for the topics that both match, or undefined if there are none. */
export function intersect(first: string, second: string): string | undefined {
  if (first.startsWith('$') !== second.startsWith('$')) return undefined;
  const a = first.split('/');
  const b = second.split('/');
  const levels: string[] = [];
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const x = a[index];
    const y = b[index];
    if (x === '#' || y === '#') return [...levels, ...(x === '#' ? b : a).slice(index)].join('/');
    if (x === undefined || y === undefined || (x !== y && x !== '+' && y !== '+')) return undefined;
    levels.push(x === '+' ? y : x);
  }
  return levels.join('/');
}
