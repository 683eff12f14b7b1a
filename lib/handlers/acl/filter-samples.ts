// A filter matches endless topics, but rules can tell only a few kinds apart. Asking about one sample of each kind
// answers "can it match anything readable?" and "is all of it readable?" exactly.

/** No real topic or rule holds U+0000, so only wildcards match this level. */
const ANY_LEVEL = '\0';

/** The filter for the topics that both match, or undefined if there are none. */
export function intersect(first: string, second: string): string | undefined {
  if (first.startsWith('$') !== second.startsWith('$')) return undefined;
  const [a, b] = [first.split('/'), second.split('/')];
  const levels: string[] = [];
  for (let index = 0; index < Math.max(a.length, b.length); index++) {
    const [x, y] = [a[index], b[index]];
    if (x === '#' || y === '#') return [...levels, ...(x === '#' ? b : a).slice(index)].join('/');
    if (x === undefined || y === undefined || (x !== y && x !== '+' && y !== '+')) return undefined;
    levels.push(x === '+' ? y : x);
  }
  return levels.join('/');
}

/** The filter's most general topic of each length that rules of up to `depth` levels can tell apart. */
export function samplesOf(filter: string | undefined, depth: number): string[] {
  if (filter === undefined) return [];
  const levels = filter.split('/').map((level) => (level === '+' ? ANY_LEVEL : level));
  if (levels.at(-1) !== '#') return [levels.join('/')];
  levels.pop();
  const samples = [levels.join('/')];
  do {
    levels.push(ANY_LEVEL);
    samples.push(levels.join('/'));
  } while (levels.length <= depth);
  return samples.filter((topic) => topic !== '');
}
