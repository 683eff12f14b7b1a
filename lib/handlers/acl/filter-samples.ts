// A filter matches endless topics, but rules can tell only a few kinds apart. Asking about one sample of each kind
// answers "can it match anything readable?" and "is all of it readable?" exactly.

/** No real topic or rule holds U+0000, so only wildcards match this level. */
const ANY_LEVEL = '\0';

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
