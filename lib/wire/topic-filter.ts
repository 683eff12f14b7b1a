export function isValidFilter(filter: string): boolean {
  const levels = filter.split('/');
  const isValidLevel = (level: string, index: number): boolean =>
    level === '#' ? index === levels.length - 1 : level === '+' || !/[+#]/.test(level);
  return filter !== '' && levels.every(isValidLevel);
}

/**
 * Whether `filter` matches `topic`. A wildcard in the first level does not match a `$` topic (MQTT-4.7.2-1).
 * Given a second filter as `topic`, it tells whether the first matches all that the second does.
 */
export function topicMatches(filter: string, topic: string): boolean {
  if (topic.startsWith('$') && !filter.startsWith('$')) return false;
  let filterAt = 0;
  let topicAt = 0;
  while (filterAt <= filter.length) {
    if (filter[filterAt] === '#') return true;
    if (topicAt > topic.length || topic[topicAt] === '#') return false;
    const filterEnd = levelEnd(filter, filterAt);
    const topicEnd = levelEnd(topic, topicAt);
    if (filter[filterAt] !== '+' && filter.slice(filterAt, filterEnd) !== topic.slice(topicAt, topicEnd)) {
      return false;
    }
    filterAt = filterEnd + 1;
    topicAt = topicEnd + 1;
  }
  return topicAt > topic.length;
}

function levelEnd(topic: string, from: number): number {
  const slash = topic.indexOf('/', from);
  return slash === -1 ? topic.length : slash;
}

export interface SplitFilter {
  /** What stands before the filter proper, such as `$share/group/`; else empty. */
  readonly prefix: string;
  readonly share: string | undefined;
  readonly topic: string;
}

const SHARE_PREFIX = /^(?:\$local\/)?(?:\$share\/([^/]+)|(\$queue))\/|^(\$local)\//;

export function splitShare(filter: string): SplitFilter {
  const match = SHARE_PREFIX.exec(filter);
  const prefix = match?.[0] ?? '';
  return { prefix, share: match?.[1] ?? match?.[2] ?? match?.[3], topic: filter.slice(prefix.length) };
}
