// The tree of all topics, and the subtrees in it that are one party's own.

import { groupBy } from '../needs.js';
import type { Party, Use } from './uses.js';

/** Where others publish too, the owner has at least this share of the branches. */
const MOST = 2 / 3;
/** With so many branches, a subtree is a party's own, whoever else listens in it. */
const MANY = 3;

export class Branch {
  readonly children = new Map<string, Branch>();
  /** All that lie in its subtree. */
  readonly uses: Use[] = [];
  /** Set only at the top of what a party owns. */
  owner: Party | undefined;

  /** Whether its level is a device's name. */
  isNamed = false;

  constructor(readonly depth = 0) {}

  add(use: Use): void {
    this.uses.push(use);
    this.isNamed ||= use.named === this.depth;
    const level = use.levels[this.depth];
    if (level === undefined || this.depth === use.literal) return;
    const child = this.children.get(level) ?? new Branch(this.depth + 1);
    this.children.set(level, child);
    child.add(use);
  }

  /** The branches that the levels lead through, as far as there are any. */
  along(levels: readonly string[]): Branch[] {
    const child = this.children.get(levels[this.depth] ?? '#');
    return child ? [child, ...child.along(levels)] : [];
  }

  homeOf(levels: readonly string[]): Branch | undefined {
    return this.along(levels).find(({ owner }) => owner);
  }

  /** The owned subtrees that a filter reaches into, and the other branches at which it ends. */
  *reachedBy(levels: readonly string[]): Generator<Branch> {
    const level = levels.at(-1) === '#' && this.depth >= levels.length ? '#' : levels[this.depth];
    if (this.owner || level === undefined) yield this;
    else if (level !== '+' && level !== '#') yield* this.children.get(level)?.reachedBy(levels) ?? [];
    else for (const child of this.children.values()) yield* child.reachedBy(levels);
  }

  shareOut(): void {
    for (const child of this.children.values()) if (!(child.owner = child.findOwner())) child.shareOut();
  }

  /** Nobody else may have a name here, and all that others publish here must be meant for the owner. */
  private findOwner(): Party | undefined {
    const claims = this.uses.filter(({ named }) => named >= this.depth);
    const writes = this.uses.filter(({ access }) => access === 'write');
    const busiest = [...groupBy(writes, ({ party }) => party)].sort(
      (one, other) => other[1].length - one[1].length,
    );
    const party = claims[0]?.party ?? busiest[0]?.[0];
    if (!party || claims.some((claim) => claim.party !== party)) return undefined;
    const foreign = writes.filter((use) => use.party !== party);
    if (!foreign.every(({ filter }) => party.hears(filter))) return undefined;
    if (this.isNamed) return party;

    const isMark = (use: Use): boolean => use.party === party && (use.access === 'write' || use.named > 0);
    const held = [...this.children.values()].filter(({ uses }) => uses.some(isMark)).length;
    if (foreign.length > 0 && held < Math.max(2, MOST * this.children.size)) return undefined;
    // One who listens here, but never to this party, has business of its own here.
    const listeners = new Set(this.uses.map((use) => use.party));
    const isStranger = (other: Party): boolean =>
      other !== party && !writes.some(({ filter }) => other.hears(filter));
    return held >= MANY || ![...listeners].some(isStranger) ? party : undefined;
  }
}

export function treeOf(parties: readonly Party[]): Branch {
  const root = new Branch();
  for (const { uses } of parties) for (const use of uses) root.add(use);
  root.shareOut();
  return root;
}
