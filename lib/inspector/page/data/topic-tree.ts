import type { TopicSummary } from '../../schema.js';

/** Deeper levels stay together in the last. */
const MAX_DEPTH = 16;
/** A branch with more children than this starts closed. */
const MAX_OPEN_CHILDREN = 24;

export interface TopicNode {
  readonly name: string;
  readonly path: string;
  readonly depth: number;
  readonly children: Map<string, TopicNode>;
  /** Present if messages go to this very path. */
  own?: TopicSummary;
  /** Sums over this node and all below it. */
  readonly total: { topics: number; published: number; delivered: number; denied: number; rate: number };
}

function emptyNode(name: string, path: string, depth: number): TopicNode {
  const total = { topics: 0, published: 0, delivered: 0, denied: 0, rate: 0 };
  return { name, path, depth, children: new Map(), total };
}

function levelsOf(topic: string): string[] {
  const levels = topic.split('/');
  return levels.length > MAX_DEPTH
    ? [...levels.slice(0, MAX_DEPTH), levels.slice(MAX_DEPTH).join('/')]
    : levels;
}

export function growTree(topics: readonly TopicSummary[]): TopicNode {
  const root = emptyNode('', '', -1);
  for (const summary of topics) {
    let node = root;
    for (const name of levelsOf(summary.topic)) {
      const child =
        node.children.get(name) ??
        emptyNode(name, node === root ? name : `${node.path}/${name}`, node.depth + 1);
      node.children.set(name, child);
      node = child;
      node.total.topics++;
      for (const field of ['published', 'delivered', 'denied', 'rate'] as const)
        node.total[field] += summary[field];
    }
    node.own = summary;
  }
  return root;
}

/** `choices` holds the branches that the user has opened or closed. */
export function isOpen(node: TopicNode, choices: ReadonlyMap<string, boolean>): boolean {
  return choices.get(node.path) ?? node.children.size <= MAX_OPEN_CHILDREN;
}

const byName = new Intl.Collator(undefined, { numeric: true });

export function visibleNodes(parent: TopicNode, choices: ReadonlyMap<string, boolean>): TopicNode[] {
  return [...parent.children.values()]
    .sort((one, other) => byName.compare(one.name, other.name))
    .flatMap((node) => (isOpen(node, choices) ? [node, ...visibleNodes(node, choices)] : [node]));
}
