import { matchesName } from '../../names/filters.js';

/** Up to this many items are simply tried one by one, which is faster and takes no extra memory. */
const MAX_SCANNED = 8;
const MAX_PREFIX_LEVELS = 8;

/** The levels before the first wildcard: `a/b` for `a/b/+/c`. */
function literalPrefix(filter: string): string {
  return filter
    .slice(0, Math.max(filter.search(/[+#]/) - 1, 0))
    .split('/', MAX_PREFIX_LEVELS)
    .join('/');
}

/** Unlike `topicMatches`, this takes time in proportion to the filter alone, however long the topic's levels are. */
function matchesLevels(filter: string, levels: readonly string[]): boolean {
  let at = 0;
  for (const level of levels) {
    const first = filter[at];
    if (first === '#') return true;
    const end = at + (first === '+' ? 1 : level.length);
    const endsLevel = end === filter.length || filter[end] === '/';
    if (!endsLevel || (first !== '+' && !filter.startsWith(level, at))) return false;
    at = end + 1;
  }
  return at > filter.length || filter[at] === '#';
}

/**
 * Finds items by their topic filters, which must be valid. Clients choose these filters, so it is not a tree: a filter
 * of a thousand levels would then cost a thousand nodes.
 */
export class FilterIndex<Item extends { readonly filter: string }> {
  private few: Item[] = [];
  private many:
    | { readonly byFilter: Map<string, Item[]>; readonly wildcardsByPrefix: Map<string, Set<string>> }
    | undefined;

  add(item: Item): void {
    if (!this.many) {
      if (this.few.push(item) <= MAX_SCANNED) return;
      this.many = { byFilter: new Map(), wildcardsByPrefix: new Map() };
      for (const earlier of this.few.splice(0)) this.add(earlier);
      return;
    }
    const { byFilter, wildcardsByPrefix } = this.many;
    const { filter } = item;
    const twins = byFilter.get(filter);
    if (twins) {
      twins.push(item);
      return;
    }
    byFilter.set(filter, [item]);
    if (!/[+#]/.test(filter)) return;
    const prefix = literalPrefix(filter);
    wildcardsByPrefix.set(prefix, (wildcardsByPrefix.get(prefix) ?? new Set<string>()).add(filter));
  }

  delete(item: Item): void {
    const items = this.many ? (this.many.byFilter.get(item.filter) ?? []) : this.few;
    const position = items.indexOf(item);
    if (position !== -1) items.splice(position, 1);
    if (!this.many || items.length > 0) return;
    const { byFilter, wildcardsByPrefix } = this.many;
    byFilter.delete(item.filter);
    const prefix = literalPrefix(item.filter);
    const wildcards = wildcardsByPrefix.get(prefix);
    if (wildcards?.delete(item.filter) && wildcards.size === 0) wildcardsByPrefix.delete(prefix);
  }

  withFilter(filter: string): readonly Item[] {
    return this.many
      ? (this.many.byFilter.get(filter) ?? [])
      : this.few.filter((item) => item.filter === filter);
  }

  /** The first item that matches the topic and that `accepts` returns true for. */
  find(topic: string, accepts: (item: Item) => boolean): Item | undefined {
    if (!this.many) {
      for (const item of this.few) if (matchesName(item.filter, topic) && accepts(item)) return item;
      return undefined;
    }
    const { byFilter, wildcardsByPrefix } = this.many;
    const exact = /[+#]/.test(topic) ? undefined : byFilter.get(topic)?.find(accepts);
    if (exact ?? wildcardsByPrefix.size === 0) return exact;

    const levels = topic.split('/');
    const prefixes = new Set(topic.startsWith('$') ? [] : ['']);
    for (let count = 1; count <= Math.min(levels.length, MAX_PREFIX_LEVELS); count++)
      prefixes.add(levels.slice(0, count).join('/'));
    for (const prefix of prefixes) {
      for (const filter of wildcardsByPrefix.get(prefix) ?? []) {
        const found = matchesLevels(filter, levels) ? byFilter.get(filter)?.find(accepts) : undefined;
        if (found) return found;
      }
    }
    return undefined;
  }
}
