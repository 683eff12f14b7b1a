import { groupBy } from '../needs.js';
import type { Access } from '../usage.js';
import type { Branch } from './tree.js';
import type { Party, Use } from './uses.js';

const MAX_COUNTED = 64;
const ALIKE_SHAPES = 3;

/** Tells the devices of a kind from the hubs that talk with many of them. */
export class Roles {
  /** Those whose topics others use too under their own names, and whether that name starts them. */
  private readonly alike = new Map<Party, boolean>();
  private readonly hubs = { read: new Set<Party>(), write: new Set<Party>() };

  constructor(
    parties: readonly Party[],
    private readonly tree: Branch,
  ) {
    const withNames = parties.flatMap(({ uses }) => uses.filter((use) => use.named > 0));
    const shapeOf = ({ levels, named }: Use): string => levels.with(named - 1, '+').join('/');
    const shared = [...groupBy(withNames, shapeOf).values()]
      .filter((uses) => uses.some(({ party }) => party !== uses[0]?.party))
      .flat();
    for (const [party, uses] of groupBy(shared, (use) => use.party))
      if (new Set(uses.map(shapeOf)).size >= ALIKE_SHAPES || uses.length >= party.uses.length / 2)
        this.alike.set(
          party,
          uses.some(({ named }) => named === 1),
        );

    // One that reports as the others do, and talks with a few of them, is a switch or a thermostat.
    const reporting = new Set(
      shared.filter(({ access, named }) => access === 'write' && named > 1).map(({ party }) => party),
    );
    const reach = new Map(parties.map((party) => [party, this.reachOf(party.uses)]));
    for (const [party, all] of reach) {
      if (this.alike.has(party)) continue;
      if (reporting.has(party) && all.size <= Math.min(reporting.size, MAX_COUNTED) / 2) continue;
      // A device that listens to two hubs is no hub.
      const lesser = (others: ReadonlySet<Party>): number =>
        [...others].filter((other) => (reach.get(other)?.size ?? 0) < all.size).length;
      for (const access of ['read', 'write'] as const)
        if (lesser(all) > 2 || lesser(this.reachOf(party.uses.filter((use) => use.access === access))) > 1)
          this.hubs[access].add(party);
    }
  }

  /** Whether it is one of several devices that each have a whole tree, as with ESPHome. */
  hasTreeLikeOthers(party: Party): boolean {
    return this.alike.get(party) ?? false;
  }

  isHub(party: Party, access?: Access): boolean {
    return access ? this.hubs[access].has(party) : this.isHub(party, 'read') || this.isHub(party, 'write');
  }

  private reachOf(uses: readonly Use[]): Set<Party> {
    const others = new Set<Party>();
    for (const { party, levels } of uses)
      for (const { owner = party } of this.tree.reachedBy(levels))
        if (owner !== party && others.add(owner).size === MAX_COUNTED) return others;
    return others;
  }
}
