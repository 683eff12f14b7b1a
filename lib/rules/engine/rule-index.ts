import { matchesAnySpelling } from '../../names/request-spellings.js';
import type { Rule } from '../load/rules-file.js';
import type { Pattern } from './topic-pattern.js';

const MAX_REMEMBERED = 20_000;
const MAX_REMEMBERED_LENGTH = 256;
const NONE: readonly never[] = [];

/** A rule, and the pattern of it that matches. */
export interface Candidate {
  readonly rule: Rule;
  readonly pattern: Pattern | undefined;
}

class Branch<Item> {
  readonly children = new Map<string, Branch<Item>>();
  readonly ends: Item[] = [];
}

/** Finds the rules for a topic, at a cost that does not grow with their number. */
export class RuleIndex<Item extends Candidate = Candidate> {
  private readonly root = new Branch<Item>();
  private readonly forAnyTopic: Item[];
  private readonly remembered = new Map<string, readonly Item[]>();

  constructor(
    private readonly all: readonly Item[],
    /** In a name, a wildcard is plain text. */
    private readonly isAskedFor: 'names' | 'filters' = 'filters',
  ) {
    this.forAnyTopic = all.filter(({ pattern }) => !pattern);
    for (const candidate of all) {
      let branch = this.root;
      for (const level of candidate.pattern?.filter.split('/') ?? []) {
        const child = branch.children.get(level) ?? new Branch<Item>();
        branch.children.set(level, child);
        branch = child;
      }
      if (candidate.pattern) branch.ends.push(candidate);
    }
  }

  /** In the file's order. Given a filter, those whose pattern takes in all that it matches. */
  for(topic: string): readonly Item[] {
    if (this.all.length === this.forAnyTopic.length) return this.all;
    const known = this.remembered.get(topic);
    if (known) return known;
    const found = [...this.forAnyTopic];
    this.collect(this.root, topic.split('/'), 0, found);
    const candidates =
      found.length === 0 ? NONE : found.sort((one, other) => one.rule.index - other.rule.index);
    if (this.remembered.size === MAX_REMEMBERED) this.remembered.clear();
    if (topic.length <= MAX_REMEMBERED_LENGTH && found.length <= MAX_REMEMBERED_LENGTH)
      this.remembered.set(topic, candidates);
    return candidates;
  }

  /** For an HTTP request. A rule that checks takes in every spelling of its path, as an ACL's deny does. */
  forRequest(topic: string): readonly Item[] {
    const exact = new Set(this.for(topic));
    const checks = ({ rule, pattern }: Item): boolean =>
      (rule.deny ?? rule.schema) !== undefined && matchesAnySpelling(pattern?.filter ?? '', topic);
    return this.all.filter((candidate) => exact.has(candidate) || checks(candidate));
  }

  private collect(
    { children, ends }: Branch<Item>,
    levels: readonly string[],
    depth: number,
    found: Item[],
  ): void {
    const level = levels[depth];
    const takesWildcards = depth > 0 || !level?.startsWith('$');
    if (level === undefined) found.push(...ends);
    const exact = level === undefined || level === '+' || level === '#' ? undefined : children.get(level);
    const isOneLevel = level !== undefined && (level !== '#' || this.isAskedFor === 'names');
    const single = takesWildcards && isOneLevel ? children.get('+') : undefined;
    for (const child of [exact, single]) if (child) this.collect(child, levels, depth + 1, found);
    if (takesWildcards) found.push(...(children.get('#')?.ends ?? NONE));
  }
}
