// What each party is granted: its own subtrees, the series of topics that it makes and, for a hub, every device's.

import { topicMatches } from '../../../api.js';
import { isWritable, templateOf } from '../lines.js';
import { groupBy } from '../needs.js';
import type { Access } from '../usage.js';
import { commonDepth, countDistinct, type Levels, mergeAlike, overlap, subtree } from './filters.js';
import type { Roles } from './roles.js';
import type { Branch } from './tree.js';
import type { Party, Use } from './uses.js';

/** So many topics of one shape, and the next will be another. */
const SERIES = 3;
const MAX_EXCEPTIONS = 16;

export interface Site {
  readonly tree: Branch;
  readonly roles: Roles;
  /** Those whose devices have their ids in their topics. */
  readonly sharedUsers: ReadonlySet<string | undefined>;
  /** All that each user does. */
  readonly byUser: ReadonlyMap<string | undefined, readonly Use[]>;
}

/** One party's grants for reading, or for writing. */
export class Grants {
  /** A use that is missing here stays as it is. */
  readonly filters = new Map<Use, Levels>();
  /** Other devices' topics, which a series would cover. */
  readonly exceptions = new Map<string, Use>();
  private readonly uses: readonly Use[];

  constructor(
    private readonly site: Site,
    private readonly party: Party,
    access: Access,
  ) {
    this.uses = party.uses.filter((use) => use.access === access);
    const isHub = site.roles.isHub(party, access);
    if (isHub) this.reachDevices();
    this.findSeries();
    this.takeOwnSubtrees();
    if (isHub && access === 'read') this.readWholeTrees();
  }

  private get left(): Use[] {
    return this.uses.filter((use) => !this.filters.has(use));
  }

  /** `cmnd/lamp/POWER` becomes `cmnd/+/POWER`, and a bridge's `zigbee2mqtt/lamp/set` becomes `zigbee2mqtt/+/set`. */
  private reachDevices(): void {
    const { tree, roles } = this.site;
    for (const use of this.uses) {
      const { levels, literal, access } = use;
      const path = tree.along(levels);
      const home = path.find(({ owner }) => owner);
      if (!home?.owner || home.owner === this.party || roles.isHub(home.owner)) continue;
      const isBridge = home.depth === 1 && !roles.hasTreeLikeOthers(home.owner);
      const slot = (path.slice(home.depth - 1).find(({ isNamed }) => isNamed) ?? home).depth - 1;
      const varies = (level: string, at: number): boolean =>
        isBridge
          ? at > 0 && literal === levels.length && (at < levels.length - 1 || (at === 1 && access === 'read'))
          : at === slot || (at > slot && /^\d+$/.test(level));
      const wide = levels.map((level, at) => (at < literal && varies(level, at) ? '+' : level));
      if (wide.some((level) => level !== '+' && level !== '#')) this.filters.set(use, wide);
    }
    mergeAlike(this.filters, SERIES);
    // Such as those to a device that was off.
    const granted = [...new Set([...this.filters.values()].map((levels) => levels.join('/')))];
    for (const use of this.left) {
      const cover = granted.find((filter) => topicMatches(filter, use.filter));
      if (cover !== undefined) this.filters.set(use, cover.split('/'));
    }
  }

  /** As a bridge announces each sensor under `homeassistant/…/config`. */
  private findSeries(): void {
    const open = this.left.filter(
      ({ named, literal, levels }) => named === 0 && literal === levels.length && literal > 2,
    );
    for (const series of groupBy(open, ({ levels }) =>
      [levels[0], levels.length, levels.at(-1)].join('/'),
    ).values()) {
      const all = series.map(({ levels }) => levels);
      const [[first = []], depth, count] = [all, commonDepth(all), countDistinct(all)];
      if (count < SERIES || this.site.tree.homeOf(first.slice(0, depth))?.owner === this.party) continue;
      const varying = first.map((level, at) => all.some((other) => other[at] !== level));
      const isLoose = varying.filter(Boolean).length > 1;
      const wide = first.map((level, at) =>
        varying[at] || (isLoose && at > 0 && at < first.length - 1) ? '+' : level,
      );
      const exceptions = this.exceptionsTo(wide, Math.min(count - 1, MAX_EXCEPTIONS));
      if (!exceptions) continue;
      for (const use of series) this.filters.set(use, wide);
      for (const [filter, use] of exceptions) this.exceptions.set(filter, use);
    }
  }

  /** Undefined if the filter covers others' topics that so many denies cannot take out. */
  private exceptionsTo(wide: Levels, most: number): Map<string, Use> | undefined {
    const { tree, byUser } = this.site;
    const exceptions = new Map<string, Use>();
    for (const { uses, owner, depth } of tree.reachedBy(wide)) {
      // A series may lie within another's subtree, but not run across several.
      const isAround = depth <= wide.indexOf('+');
      for (const use of uses) {
        const isClaim = use.party === owner && !isAround && use.named >= depth;
        const theirs = isClaim ? subtree(use.levels, use.named) : use.levels;
        if (use.party === this.party || (use.access === 'read' && !isClaim) || !overlap(wide, theirs))
          continue;
        if (!isClaim) return undefined;
        if (
          exceptions.set(wide.with(use.named - 1, use.levels[use.named - 1] ?? '').join('/'), use).size > most
        )
          return undefined;
      }
    }
    const isNeeded = (filter: string): boolean =>
      byUser.get(this.party.user)?.some(({ levels }) => overlap(levels, filter.split('/'))) ?? false;
    return [...exceptions.keys()].some((filter) => !isWritable(filter) || isNeeded(filter))
      ? undefined
      : exceptions;
  }

  /** Another device waits there for what the owner never sends, as a lock does in a room that only a sensor publishes in. */
  private hasLodger(home: Branch): boolean {
    const { party, site } = this;
    return home.uses.some(
      ({ party: other, access, filter }) =>
        access === 'read' &&
        other.user !== party.user &&
        !site.roles.isHub(other) &&
        !party.hears(filter) &&
        !party.uses.some((use) => use.access === 'write' && other.hears(use.filter)),
    );
  }

  private takeOwnSubtrees(): void {
    for (const [home, uses] of groupBy(this.left, ({ levels }) => this.site.tree.homeOf(levels))) {
      if (home?.owner !== this.party) continue;
      const isGiven = uses.some((use) => use.named > 0 && templateOf(use) !== undefined);
      if (!isGiven && this.hasLodger(home)) continue;
      const all = uses.map(({ levels }) => levels);
      const [common, isOne] = [commonDepth(all), countDistinct(all) === 1];
      for (const use of uses) {
        const { levels, named, literal } = use;
        // Alone in a whole tree, it gets no more of it than it has spread over.
        const spread = Math.max(home.depth, isOne && literal === levels.length ? common - 1 : common);
        const depth =
          named >= home.depth
            ? Math.min(named, Math.max(home.depth, common))
            : home.depth > 1
              ? home.depth
              : spread;
        if (depth <= literal && (depth < levels.length || named === depth))
          this.filters.set(use, subtree(levels, depth));
      }
    }
  }

  private readWholeTrees(): void {
    const filterOf = (use: Use): Levels => this.filters.get(use) ?? use.levels;
    const rootOf = (levels: Levels): Levels =>
      levels.slice(0, 1 + levels.findIndex((level) => level !== '+'));
    for (const [root, uses] of groupBy(this.uses, (use) => rootOf(filterOf(use)).join('/'))) {
      const all = uses.map(filterOf);
      const isAsAsked = uses.every((use) => filterOf(use).join('/') === use.filter);
      if (root === '' || (isAsAsked && countDistinct(all) === 1)) continue;
      const shared = all[0]?.slice(0, commonDepth(all)) ?? [];
      const open = shared.indexOf('+', root.split('/').length);
      const whole = subtree(shared, open === -1 ? shared.length : open);
      for (const use of uses) this.filters.set(use, whole);
    }
  }
}
