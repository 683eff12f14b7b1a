// The tree of all the topics in a capture, and the subtrees in it that belong to a single principal.

import { groupBy } from '../needs.js';
import type { Principal, Use } from './uses.js';

/** If others also publish in a subtree, its owner must use at least this share of the branches. */
const MIN_OWNER_SHARE = 2 / 3;
/** A principal that uses this many branches owns the subtree, whoever else subscribes in it. */
const CONCLUSIVE_BRANCHES = 3;

export class TopicNode {
  readonly children = new Map<string, TopicNode>();
  /** All the uses in this node's subtree. */
  readonly uses: Use[] = [];
  /** Set only on the root of an owned subtree. */
  owner: Principal | undefined;

  /** Whether this node's level is a device's name. */
  isNamed = false;

  constructor(readonly depth = 0) {}

  add(use: Use): void {
    this.uses.push(use);
    this.isNamed ||= use.nameDepth === this.depth;
    const level = use.levels[this.depth];
    if (level === undefined || this.depth === use.literalDepth) return;
    const child = this.children.get(level) ?? new TopicNode(this.depth + 1);
    this.children.set(level, child);
    child.add(use);
  }

  /** The nodes on the path of these levels, as far as that path exists. */
  pathTo(levels: readonly string[]): TopicNode[] {
    const child = this.children.get(levels[this.depth] ?? '#');
    return child ? [child, ...child.pathTo(levels)] : [];
  }

  ownedSubtreeOf(levels: readonly string[]): TopicNode | undefined {
    return this.pathTo(levels).find(({ owner }) => owner);
  }

  /** Yields the owned subtrees that a filter reaches into, and the unowned nodes at which it ends. */
  *reachedBy(levels: readonly string[]): Generator<TopicNode> {
    const level = levels.at(-1) === '#' && this.depth >= levels.length ? '#' : levels[this.depth];
    if (this.owner || level === undefined) yield this;
    else if (level !== '+' && level !== '#') yield* this.children.get(level)?.reachedBy(levels) ?? [];
    else for (const child of this.children.values()) yield* child.reachedBy(levels);
  }

  assignOwners(): void {
    for (const child of this.children.values()) if (!(child.owner = child.findOwner())) child.assignOwners();
  }

  /**
   * The candidate is the principal whose name is in this subtree, or else its busiest publisher. It is the owner only
   * if no other principal has a name here, and it subscribes to everything that others publish here.
   */
  private findOwner(): Principal | undefined {
    const claims = this.uses.filter(({ nameDepth }) => nameDepth >= this.depth);
    const writes = this.uses.filter(({ access }) => access === 'write');
    const busiest = [...groupBy(writes, ({ principal }) => principal)].sort(
      (a, b) => b[1].length - a[1].length,
    );
    const principal = claims[0]?.principal ?? busiest[0]?.[0];
    if (!principal || claims.some((claim) => claim.principal !== principal)) return undefined;
    const othersWrites = writes.filter((use) => use.principal !== principal);
    if (!othersWrites.every(({ filter }) => principal.subscribesTo(filter))) return undefined;
    if (this.isNamed) return principal;

    const showsOwnership = (use: Use): boolean =>
      use.principal === principal && (use.access === 'write' || use.nameDepth > 0);
    const ownedBranches = [...this.children.values()].filter(({ uses }) => uses.some(showsOwnership)).length;
    if (othersWrites.length > 0 && ownedBranches < Math.max(2, MIN_OWNER_SHARE * this.children.size))
      return undefined;
    // A principal that subscribes here, but to nothing that is published here, uses the subtree for its own purposes.
    const participants = new Set(this.uses.map((use) => use.principal));
    const isUnrelatedSubscriber = (participant: Principal): boolean =>
      participant !== principal && !writes.some(({ filter }) => participant.subscribesTo(filter));
    return ownedBranches >= CONCLUSIVE_BRANCHES || ![...participants].some(isUnrelatedSubscriber)
      ? principal
      : undefined;
  }
}

export function treeOf(principals: readonly Principal[]): TopicNode {
  const root = new TopicNode();
  for (const { uses } of principals) for (const use of uses) root.add(use);
  root.assignOwners();
  return root;
}
