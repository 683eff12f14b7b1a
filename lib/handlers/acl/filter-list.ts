import { matchesName } from '../../names/filters.js';
import type { FileRule } from './acl-file-format.js';

/**
 * Up to this many filters are tried one by one. A tree would take memory, and 1.2 times the CPU for topics that never
 * repeat.
 */
const MAX_SCANNED = 8;

interface Node {
  children?: Map<string, Node>;
  /** The position of the first filter that ends here. */
  position: number;
}

/**
 * An ordered list of items with topic filters. A long list is indexed by a tree, so a lookup does not get slower with
 * its length.
 */
export class FilterList<Item extends { readonly filter: string }> {
  /** The levels in the longest filter. */
  readonly depth: number;
  private readonly root: Node | undefined;

  constructor(readonly items: readonly Item[]) {
    this.depth = items.reduce((deepest, { filter }) => Math.max(deepest, filter.split('/').length), 0);
    this.root = items.length > MAX_SCANNED ? treeOf(items) : undefined;
  }

  first(topic: string): Item | undefined {
    if (this.root) return this.items[firstPosition(this.root, topic, 0)];
    for (const item of this.items) if (matchesName(item.filter, topic)) return item;
    return undefined;
  }
}

const NONE = 2 ** 30 - 1;

function treeOf(items: readonly { readonly filter: string }[]): Node {
  const root: Node = { children: undefined, position: NONE };
  for (const [position, { filter }] of items.entries()) {
    let node = root;
    for (const level of filter.split('/')) {
      const child = node.children?.get(level) ?? { children: undefined, position: NONE };
      (node.children ??= new Map()).set(level, child);
      node = child;
    }
    node.position = Math.min(node.position, position);
  }
  return root;
}

/** Of the filters below `node`, the first that matches the levels of `topic` from the offset `at`. */
function firstPosition({ children, position }: Node, topic: string, at: number): number {
  const isAtEnd = at > topic.length;
  if (!children) return isAtEnd ? position : NONE;
  const takesWildcards = at > 0 || !topic.startsWith('$');
  const all = (takesWildcards ? children.get('#')?.position : undefined) ?? NONE;
  if (isAtEnd) return Math.min(position, all);

  const slash = topic.indexOf('/', at);
  const end = slash === -1 ? topic.length : slash;
  const exact = children.get(topic.slice(at, end));
  const any = takesWildcards ? children.get('+') : undefined;
  return Math.min(
    all,
    exact ? firstPosition(exact, topic, end + 1) : NONE,
    any ? firstPosition(any, topic, end + 1) : NONE,
  );
}

/** One client's read or write rules, as lists in the order in which they are consulted. */
export type RuleLists = readonly FilterList<FileRule>[];

export function firstRule(lists: RuleLists, topic: string): FileRule | undefined {
  for (const list of lists) {
    const rule = list.first(topic);
    if (rule) return rule;
  }
  return undefined;
}
