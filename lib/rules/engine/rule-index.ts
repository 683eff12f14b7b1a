import { matchesAnySpelling } from '../../names/request-spellings.js';
import type { Rule } from '../load/rules-file.js';
import type { TopicPattern } from './topic-pattern.js';

/** The lookup cache is cleared when it holds this many topics. */
const MAX_CACHED_TOPICS = 20_000;
/** A lookup is not cached if its topic, or its list of rules, is longer than this. */
const MAX_CACHED_LENGTH = 256;
const NONE: readonly never[] = [];

/** A rule and the one of its patterns that matches. The pattern is undefined for a rule without `topic`. */
export interface Candidate {
  readonly rule: Rule;
  readonly pattern: TopicPattern | undefined;
}

class TrieNode<Item> {
  readonly children = new Map<string, TrieNode<Item>>();
  /** The candidates whose pattern ends at this node. */
  readonly ends: Item[] = [];
}

/**
 * Finds the rules that match a topic. It is a trie of topic levels, so the cost does not grow with the number of rules.
 */
export class RuleIndex<Item extends Candidate = Candidate> {
  private readonly root = new TrieNode<Item>();
  private readonly forAnyTopic: Item[];
  private readonly cache = new Map<string, readonly Item[]>();

  constructor(
    private readonly all: readonly Item[],
    /** Whether lookups are for topic names, in which `#` is ordinary text, or for subscription filters. */
    private readonly lookupKind: 'names' | 'filters' = 'filters',
  ) {
    this.forAnyTopic = all.filter(({ pattern }) => !pattern);
    for (const candidate of all) {
      let node = this.root;
      for (const level of candidate.pattern?.filter.split('/') ?? []) {
        const child = node.children.get(level) ?? new TrieNode<Item>();
        node.children.set(level, child);
        node = child;
      }
      if (candidate.pattern) node.ends.push(candidate);
    }
  }

  /**
   * Returns the matching rules in the file's order. For a filter, a pattern matches if it covers every topic that the
   * filter does.
   */
  for(topic: string): readonly Item[] {
    if (this.all.length === this.forAnyTopic.length) return this.all;
    const cached = this.cache.get(topic);
    if (cached) return cached;
    const found = [...this.forAnyTopic];
    this.collect(this.root, topic.split('/'), 0, found);
    const candidates =
      found.length === 0 ? NONE : found.sort((first, second) => first.rule.index - second.rule.index);
    if (this.cache.size === MAX_CACHED_TOPICS) this.cache.clear();
    if (topic.length <= MAX_CACHED_LENGTH && found.length <= MAX_CACHED_LENGTH)
      this.cache.set(topic, candidates);
    return candidates;
  }

  /**
   * Like `for`, for an HTTP request. A rule with `deny` or `schema` also matches other spellings of its path, as an
   * ACL's deny does.
   */
  forRequest(topic: string): readonly Item[] {
    const exact = new Set(this.for(topic));
    const isCheckOnPath = ({ rule, pattern }: Item): boolean =>
      (rule.deny ?? rule.schema) !== undefined && matchesAnySpelling(pattern?.filter ?? '', topic);
    return this.all.filter((candidate) => exact.has(candidate) || isCheckOnPath(candidate));
  }

  private collect(
    { children, ends }: TrieNode<Item>,
    levels: readonly string[],
    depth: number,
    found: Item[],
  ): void {
    const level = levels[depth];
    // As in MQTT, a wildcard does not match a first level that starts with `$`.
    const takesWildcards = depth > 0 || !level?.startsWith('$');
    if (level === undefined) found.push(...ends);
    const exact = level === undefined || level === '+' || level === '#' ? undefined : children.get(level);
    const isOneLevel = level !== undefined && (level !== '#' || this.lookupKind === 'names');
    const single = takesWildcards && isOneLevel ? children.get('+') : undefined;
    for (const child of [exact, single]) if (child) this.collect(child, levels, depth + 1, found);
    if (takesWildcards) found.push(...(children.get('#')?.ends ?? NONE));
  }
}
