// Arranges topics into a tree by their levels, for the Topics view.

import type { TopicSummary } from '../../schema.js';
import { byName } from './sorting.js';

/** Levels beyond this depth are joined into one node. */
const MAX_DEPTH = 16;
/** A branch with more children than this starts closed, so that it does not bury the others. */
const MAX_OPEN_CHILDREN = 200;
const SUMMED = ['published', 'delivered', 'denied', 'rate', 'bytes'] as const;

export interface TopicNode {
  readonly name: string;
  readonly path: string;
  readonly depth: number;
  readonly children: Map<string, TopicNode>;
  /** Present if this exact path is a topic, and not only a prefix of topics. */
  summary?: TopicSummary;
  /** Sums over this node and all below it. */
  readonly total: Record<'topics' | (typeof SUMMED)[number], number>;
}

function emptyNode(name: string, path: string, depth: number): TopicNode {
  const total = { topics: 0, published: 0, delivered: 0, denied: 0, rate: 0, bytes: 0 };
  return { name, path, depth, children: new Map(), total };
}

function levelsOf(topic: string): string[] {
  const levels = topic.split('/');
  return levels.length > MAX_DEPTH
    ? [...levels.slice(0, MAX_DEPTH), levels.slice(MAX_DEPTH).join('/')]
    : levels;
}

export function buildTree(topics: readonly TopicSummary[]): TopicNode {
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
      for (const field of SUMMED) node.total[field] += summary[field];
    }
    node.summary = summary;
  }
  return root;
}

/** Whether the topic's retained value is not known to equal its last value. */
export function hasDifferentRetained({
  last,
  retainedValue,
}: Pick<TopicSummary, 'last' | 'retainedValue'>): boolean {
  if (!retainedValue || retainedValue.packet === last?.packet) return false;
  const { preview, size, shortened } = retainedValue.payload;
  return shortened || preview !== last?.payload.preview || size !== last.payload.size;
}

/** A node for the flat list: one topic under its full name. */
export function leafOf(summary: TopicSummary): TopicNode {
  return { ...emptyNode(summary.topic, summary.topic, 0), summary, total: { ...summary, topics: 1 } };
}

/** Finds a node, even inside a closed branch. */
export function findNode(root: TopicNode, path: string): TopicNode | undefined {
  return levelsOf(path).reduce<TopicNode | undefined>((node, name) => node?.children.get(name), root);
}

/** Which branches are open. `all` is the last "Fold all" or "Unfold all", and `branches` has the changes made since. */
export interface Folds {
  readonly all?: boolean;
  readonly branches: ReadonlyMap<string, boolean>;
}

export function isOpen(node: TopicNode, { all, branches }: Folds): boolean {
  return branches.get(node.path) ?? all ?? node.children.size <= MAX_OPEN_CHILDREN;
}

/** Merges a level that has one child and no messages of its own into that child's row. */
function collapseChain(node: TopicNode): TopicNode {
  const [onlyChild] = node.children.values();
  if (!onlyChild || node.summary || node.children.size > 1) return node;
  return collapseChain({ ...onlyChild, name: `${node.name}/${onlyChild.name}` });
}

export function visibleNodes(parent: TopicNode, folds: Folds): TopicNode[] {
  return [...parent.children.values()]
    .sort((a, b) => byName.compare(a.name, b.name))
    .map((child) => ({ ...collapseChain(child), depth: parent.depth + 1 }))
    .flatMap((node) => (isOpen(node, folds) ? [node, ...visibleNodes(node, folds)] : [node]));
}
