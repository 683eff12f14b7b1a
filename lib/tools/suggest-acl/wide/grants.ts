// Widens the filters of one principal. It gets its own subtrees, a wildcard for each series of similar topics that it
// uses and, if it is a hub, the matching topics of every device.

import { topicMatches } from '../../../api.js';
import { isWritable, templateOf } from '../lines.js';
import { groupBy } from '../needs.js';
import type { Access } from '../usage.js';
import { commonDepth, countDistinct, type Levels, mergeAlike, overlap, subtree } from './filters.js';
import type { Roles } from './roles.js';
import type { TopicNode } from './tree.js';
import type { Principal, Use } from './uses.js';

/** This many topics of the same shape form a series, and more of that shape are expected. */
const MIN_SERIES_SIZE = 3;
const MAX_EXCEPTIONS = 16;

/** What the analysis has found out about all the devices in a capture. */
export interface Deployment {
  readonly tree: TopicNode;
  readonly roles: Roles;
  /** Users that are shared by several devices which have their client ids in their topics. */
  readonly sharedUsers: ReadonlySet<string | undefined>;
  /** All the uses of each user. */
  readonly byUser: ReadonlyMap<string | undefined, readonly Use[]>;
}

/** One principal's widened filters, for either reading or writing. */
export class Grants {
  /** The widened filter for each use. A use that is absent keeps its exact filter. */
  readonly filters = new Map<Use, Levels>();
  /** Other devices' topics that a series' wildcard would cover. They become `deny` lines. */
  readonly exceptions = new Map<string, Use>();
  private readonly uses: readonly Use[];

  constructor(
    private readonly deployment: Deployment,
    private readonly principal: Principal,
    access: Access,
  ) {
    this.uses = principal.uses.filter((use) => use.access === access);
    const isHub = deployment.roles.isHub(principal, access);
    if (isHub) this.widenToAllDevices();
    this.findSeries();
    this.grantOwnSubtrees();
    if (isHub && access === 'read') this.grantWholeTreeReads();
  }

  private get unwidened(): Use[] {
    return this.uses.filter((use) => !this.filters.has(use));
  }

  /**
   * For a hub, replaces device names with `+`. `cmnd/lamp/POWER` becomes `cmnd/+/POWER`, and a bridge's
   * `zigbee2mqtt/lamp/set` becomes `zigbee2mqtt/+/set`.
   */
  private widenToAllDevices(): void {
    const { tree, roles } = this.deployment;
    for (const use of this.uses) {
      const { levels, literalDepth, access } = use;
      const path = tree.pathTo(levels);
      const ownedRoot = path.find(({ owner }) => owner);
      if (!ownedRoot?.owner || ownedRoot.owner === this.principal || roles.isHub(ownedRoot.owner)) continue;
      const isBridge = ownedRoot.depth === 1 && !roles.hasPerDeviceRoot(ownedRoot.owner);
      const nameLevel =
        (path.slice(ownedRoot.depth - 1).find(({ isNamed }) => isNamed) ?? ownedRoot).depth - 1;
      const varies = (level: string, at: number): boolean =>
        isBridge
          ? at > 0 &&
            literalDepth === levels.length &&
            (at < levels.length - 1 || (at === 1 && access === 'read'))
          : at === nameLevel || (at > nameLevel && /^\d+$/.test(level));
      const wide = levels.map((level, at) => (at < literalDepth && varies(level, at) ? '+' : level));
      if (wide.some((level) => level !== '+' && level !== '#')) this.filters.set(use, wide);
    }
    mergeAlike(this.filters, MIN_SERIES_SIZE);
    // Assign the remaining uses that a new wildcard covers, such as commands to a device that was offline.
    const granted = [...new Set([...this.filters.values()].map((levels) => levels.join('/')))];
    for (const use of this.unwidened) {
      const cover = granted.find((filter) => topicMatches(filter, use.filter));
      if (cover !== undefined) this.filters.set(use, cover.split('/'));
    }
  }

  /**
   * Replaces a series of topics of one shape with a wildcard, as when a bridge announces each sensor under
   * `homeassistant/…/config`.
   */
  private findSeries(): void {
    const candidates = this.unwidened.filter(
      ({ nameDepth, literalDepth, levels }) =>
        nameDepth === 0 && literalDepth === levels.length && literalDepth > 2,
    );
    for (const series of groupBy(candidates, ({ levels }) =>
      [levels[0], levels.length, levels.at(-1)].join('/'),
    ).values()) {
      const all = series.map(({ levels }) => levels);
      const [first = []] = all;
      const depth = commonDepth(all);
      const count = countDistinct(all);
      if (
        count < MIN_SERIES_SIZE ||
        this.deployment.tree.ownedSubtreeOf(first.slice(0, depth))?.owner === this.principal
      )
        continue;
      const varying = first.map((level, at) => all.some((levels) => levels[at] !== level));
      const variesInSeveralLevels = varying.filter(Boolean).length > 1;
      const wide = first.map((level, at) =>
        varying[at] || (variesInSeveralLevels && at > 0 && at < first.length - 1) ? '+' : level,
      );
      const exceptions = this.exceptionsTo(wide, Math.min(count - 1, MAX_EXCEPTIONS));
      if (!exceptions) continue;
      for (const use of series) this.filters.set(use, wide);
      for (const [filter, use] of exceptions) this.exceptions.set(filter, use);
    }
  }

  /**
   * The `deny` filters that keep `wide` out of other principals' topics. Undefined if `maxExceptions` of them cannot
   * do that.
   */
  private exceptionsTo(wide: Levels, maxExceptions: number): Map<string, Use> | undefined {
    const { tree, byUser } = this.deployment;
    const exceptions = new Map<string, Use>();
    for (const { uses, owner, depth } of tree.reachedBy(wide)) {
      // A series may lie inside another principal's subtree, but must not span several.
      const containsSeries = depth <= wide.indexOf('+');
      for (const use of uses) {
        const isClaim = use.principal === owner && !containsSeries && use.nameDepth >= depth;
        const othersFilter = isClaim ? subtree(use.levels, use.nameDepth) : use.levels;
        if (
          use.principal === this.principal ||
          (use.access === 'read' && !isClaim) ||
          !overlap(wide, othersFilter)
        )
          continue;
        if (!isClaim) return undefined;
        if (
          exceptions.set(wide.with(use.nameDepth - 1, use.levels[use.nameDepth - 1] ?? '').join('/'), use)
            .size > maxExceptions
        )
          return undefined;
      }
    }
    const isNeeded = (filter: string): boolean =>
      byUser.get(this.principal.user)?.some(({ levels }) => overlap(levels, filter.split('/'))) ?? false;
    return [...exceptions.keys()].some((filter) => !isWritable(filter) || isNeeded(filter))
      ? undefined
      : exceptions;
  }

  /**
   * Whether another device subscribes in this subtree to something that the owner never sends. An example is a lock
   * in a room's subtree, where only a sensor publishes.
   */
  private hasUnrelatedSubscriber(ownedRoot: TopicNode): boolean {
    const { principal, deployment } = this;
    return ownedRoot.uses.some(
      ({ principal: peer, access, filter }) =>
        access === 'read' &&
        peer.user !== principal.user &&
        !deployment.roles.isHub(peer) &&
        !principal.subscribesTo(filter) &&
        !principal.uses.some((use) => use.access === 'write' && peer.subscribesTo(use.filter)),
    );
  }

  private grantOwnSubtrees(): void {
    for (const [ownedRoot, uses] of groupBy(this.unwidened, ({ levels }) =>
      this.deployment.tree.ownedSubtreeOf(levels),
    )) {
      if (ownedRoot?.owner !== this.principal) continue;
      const hasExplicitName = uses.some((use) => use.nameDepth > 0 && templateOf(use) !== undefined);
      if (!hasExplicitName && this.hasUnrelatedSubscriber(ownedRoot)) continue;
      const all = uses.map(({ levels }) => levels);
      const common = commonDepth(all);
      const isSingleFilter = countDistinct(all) === 1;
      for (const use of uses) {
        const { levels, nameDepth, literalDepth } = use;
        // The sole user of a top-level tree gets only the subtree that contains its topics, not the whole tree.
        const spread = Math.max(
          ownedRoot.depth,
          isSingleFilter && literalDepth === levels.length ? common - 1 : common,
        );
        const depth =
          nameDepth >= ownedRoot.depth
            ? Math.min(nameDepth, Math.max(ownedRoot.depth, common))
            : ownedRoot.depth > 1
              ? ownedRoot.depth
              : spread;
        if (depth <= literalDepth && (depth < levels.length || nameDepth === depth))
          this.filters.set(use, subtree(levels, depth));
      }
    }
  }

  /** For a hub, merges its read filters under each top-level tree into one `#` filter at their common prefix. */
  private grantWholeTreeReads(): void {
    const filterOf = (use: Use): Levels => this.filters.get(use) ?? use.levels;
    const rootOf = (levels: Levels): Levels =>
      levels.slice(0, 1 + levels.findIndex((level) => level !== '+'));
    for (const [root, uses] of groupBy(this.uses, (use) => rootOf(filterOf(use)).join('/'))) {
      const all = uses.map(filterOf);
      const isAsAsked = uses.every((use) => filterOf(use).join('/') === use.filter);
      if (root === '' || (isAsAsked && countDistinct(all) === 1)) continue;
      const shared = all[0]?.slice(0, commonDepth(all)) ?? [];
      const wildcardAt = shared.indexOf('+', root.split('/').length);
      const whole = subtree(shared, wildcardAt === -1 ? shared.length : wildcardAt);
      for (const use of uses) this.filters.set(use, whole);
    }
  }
}
