import { groupBy } from '../needs.js';
import type { Access } from '../usage.js';
import type { TopicNode } from './tree.js';
import type { Principal, Use } from './uses.js';

/** A principal's reach is the set of other principals whose topics it uses. Counting stops at this many. */
const MAX_REACH = 64;
/** A principal is a similar device if it shares this many topic shapes with others, or at least half of its uses. */
const MIN_SHARED_SHAPES = 3;

/**
 * Distinguishes ordinary devices from hubs, such as Home Assistant, which communicate with many devices. A principal
 * is a user, or one of the devices that share a user; see uses.ts.
 */
export class Roles {
  /**
   * Principals whose topics have the same shape as those of others, apart from the name. The value is true if the
   * name is the first level.
   */
  private readonly similarDevices = new Map<Principal, boolean>();
  private readonly hubs = { read: new Set<Principal>(), write: new Set<Principal>() };

  constructor(
    principals: readonly Principal[],
    private readonly tree: TopicNode,
  ) {
    // A topic's shape is the topic with `+` for the device's name. Principals that share shapes are similar devices.
    const withNames = principals.flatMap(({ uses }) => uses.filter((use) => use.nameDepth > 0));
    const shapeOf = ({ levels, nameDepth }: Use): string => levels.with(nameDepth - 1, '+').join('/');
    const shared = [...groupBy(withNames, shapeOf).values()]
      .filter((uses) => uses.some(({ principal }) => principal !== uses[0]?.principal))
      .flat();
    for (const [principal, uses] of groupBy(shared, (use) => use.principal))
      if (new Set(uses.map(shapeOf)).size >= MIN_SHARED_SHAPES || uses.length >= principal.uses.length / 2)
        this.similarDevices.set(
          principal,
          uses.some(({ nameDepth }) => nameDepth === 1),
        );

    // A principal that publishes like other devices and reaches only a few of them is a switch or a thermostat, not a
    // hub. `reporting` holds those that publish to a shared shape with the name after the first level, such as
    // `tele/+/STATE`.
    const reporting = new Set(
      shared
        .filter(({ access, nameDepth }) => access === 'write' && nameDepth > 1)
        .map(({ principal }) => principal),
    );
    const reach = new Map(principals.map((principal) => [principal, this.reachOf(principal.uses)]));
    for (const [principal, all] of reach) {
      if (this.similarDevices.has(principal)) continue;
      if (reporting.has(principal) && all.size <= Math.min(reporting.size, MAX_REACH) / 2) continue;
      // Only principals with a smaller reach count, so that a device which subscribes to two hubs is not taken for a
      // hub.
      const countWithSmallerReach = (others: ReadonlySet<Principal>): number =>
        [...others].filter((reached) => (reach.get(reached)?.size ?? 0) < all.size).length;
      // A hub reaches at least three other principals in all, or at least two with one kind of access.
      for (const access of ['read', 'write'] as const)
        if (
          countWithSmallerReach(all) > 2 ||
          countWithSmallerReach(this.reachOf(principal.uses.filter((use) => use.access === access))) > 1
        )
          this.hubs[access].add(principal);
    }
  }

  /** Whether the principal is one of several similar devices whose name is the first topic level, as with ESPHome. */
  hasPerDeviceRoot(principal: Principal): boolean {
    return this.similarDevices.get(principal) ?? false;
  }

  isHub(principal: Principal, access?: Access): boolean {
    return access
      ? this.hubs[access].has(principal)
      : this.isHub(principal, 'read') || this.isHub(principal, 'write');
  }

  /** The other principals whose subtrees these uses reach into. */
  private reachOf(uses: readonly Use[]): Set<Principal> {
    const others = new Set<Principal>();
    for (const { principal, levels } of uses)
      for (const { owner = principal } of this.tree.reachedBy(levels))
        if (owner !== principal && others.add(owner).size === MAX_REACH) return others;
    return others;
  }
}
