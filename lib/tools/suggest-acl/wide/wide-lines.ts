// Builds the ACL lines for `--wide`. They are wide enough for similar future traffic, but never give one device
// another's topics. The steps are: find the principals (uses.ts), the subtrees that they own (tree.ts) and the hubs
// (roles.ts), widen each principal's filters (grants.ts), and then relax the result here until the file is short
// enough.

import {
  expandPattern,
  type Line,
  type Lines,
  linesFor,
  type PatternPolicy,
  ruleCount,
  templateOf,
} from '../lines.js';
import { groupBy, type Need } from '../needs.js';
import type { Device } from '../usage.js';
import { countDistinct, type Levels, overlap, subtree } from './filters.js';
import { Grants, type Deployment } from './grants.js';
import { Roles } from './roles.js';
import { treeOf } from './tree.js';
import { principalsOf, type Use } from './uses.js';

/** Roughly the number of rules that a person will read and maintain. */
const TARGET_RULE_COUNT = 30;
const SEVERAL_USERS = 3;
const MANY_TREES = 4;
/**
 * If the target cannot be met, a stricter draft is still preferred when it adds at most this share to the rules above
 * the target.
 */
const SLACK = 0.1;

/**
 * Ways to shorten the file by granting more, the riskiest first. Each is dropped if the file stays short enough
 * without it.
 */
const RELAXATIONS = [
  // A hub with several filters in a top-level tree gets the whole tree, for each kind of access that it uses there.
  'trees',
  // `tele/NAME/#` and `stat/NAME/#` become `+/NAME/#`.
  'spans',
  // A hub that reads in many trees reads `#`.
  'overview',
  // A topic that several users use, and that belongs to no device, is granted to everyone.
  'common',
] as const;
type Relaxations = ReadonlySet<(typeof RELAXATIONS)[number]>;

/**
 * A pattern applies to every client, and a client chooses its own id. This class finds the `%c` patterns with which a
 * client could pick an id that opens the topics of a device that has its own user.
 */
class ClientIdSpoofCheck {
  private readonly protectedUses: readonly Use[];
  private readonly cache = new Map<string, boolean>();

  constructor(private readonly deployment: Deployment) {
    const { tree, roles, sharedUsers } = deployment;
    const isShared = ({ user }: Use['principal']): boolean => user === undefined || sharedUsers.has(user);
    this.protectedUses = tree.uses.filter(({ principal, nameDepth, levels, literalDepth }) => {
      // A bridge subscribes to its whole tree. That filter is skipped, since the topics that it publishes show what
      // it owns.
      if (isShared(principal) || (literalDepth === 1 && levels.length > 1)) return false;
      const owner = tree.ownedSubtreeOf(levels)?.owner ?? principal;
      return (
        !isShared(owner) &&
        (nameDepth > 0 || (!roles.isHub(principal) && (owner === principal || roles.isHub(owner))))
      );
    });
  }

  canAbuse(template: string): boolean {
    const answer = this.cache.get(template) ?? this.reachesProtected(template.split('/'));
    this.cache.set(template, answer);
    return answer;
  }

  private reachesProtected(levels: Levels): boolean {
    const at = levels.findIndex((level) => level.includes('%c'));
    if (at === -1) return false;
    const [before = '', after = ''] = levels[at]?.split('%c') ?? [];
    const fits = (level = ''): boolean => level.startsWith(before) && level.endsWith(after);
    const reach = levels.map((level) => (level.includes('%') ? '+' : level));
    // A hub's `cmd/lamp/reboot` belongs to the lamp, whereas its `homeassistant/status` belongs to the hub.
    const isOwn = ({ principal, nameDepth, literalDepth }: Use): boolean =>
      this.deployment.roles.isHub(principal) ? at === nameDepth - 1 : at < literalDepth;
    return this.protectedUses.some((use) => isOwn(use) && fits(use.levels[at]) && overlap(reach, use.levels));
  }
}

/** One candidate ACL, built with a given set of relaxations. */
class Draft implements PatternPolicy<Use> {
  private readonly devices: readonly Device[];
  /** Similar devices whose client id is the first level of their topics. */
  private readonly rootedAtId = new Set<Device>();

  constructor(
    private readonly deployment: Deployment,
    private readonly spoofCheck: ClientIdSpoofCheck,
    private readonly granted: ReadonlyMap<Use, Levels>,
    private readonly relaxations: Relaxations,
  ) {
    const uses = [...granted.keys()];
    this.devices = [...new Set(uses.map(({ device }) => device))];
    for (const use of uses)
      if (use.nameDepth === 1 && this.isKeyedById(use) && deployment.roles.hasPerDeviceRoot(use.principal))
        this.rootedAtId.add(use.device);
  }

  lines(): Lines {
    const filters = new Map(this.granted);
    for (const use of filters.keys())
      if (use.nameDepth === 1 && use.isNamedById && this.rootedAtId.has(use.device))
        filters.set(use, this.widenUnderId(use));
    if (this.relaxations.has('spans')) this.mergeAcrossRoots(filters);
    this.widenHubs(filters);
    return linesFor(
      Array.from(filters, ([use, levels]) => ({ ...use, filter: levels.join('/') })),
      this,
    );
  }

  /** The pattern that could grant this use, if any. With the `common` relaxation, it may have no placeholder. */
  templateOf(use: Use): string | undefined {
    const { tree, roles } = this.deployment;
    if (use.nameDepth === 1 && !roles.hasPerDeviceRoot(use.principal)) return undefined;
    const template = templateOf(use, this.isKeyedById(use));
    if (template !== undefined || !this.relaxations.has('common') || roles.isHub(use.principal))
      return template;
    if (
      use.literalDepth === 0 ||
      /%|\$\{/.test(use.filter) ||
      expandPattern(use.filter, use.device) === undefined
    )
      return undefined;
    for (const { owner } of tree.reachedBy(use.filter.split('/')))
      if (owner && (use.access === 'write' || !roles.isHub(owner))) return undefined;
    return use.filter;
  }

  /** Accepts a pattern if enough devices need it, and it gives no client access to another's topics. */
  deservesPattern({ filter, needs }: Line<Use>): boolean {
    const users = new Set(needs.map(({ device }) => device.username)).size;
    const members = new Set(needs.map(({ device }) => device));
    if (!filter.includes('%')) return users >= SEVERAL_USERS;
    // Only a `%c` pattern can separate the devices that share a user.
    const isWanted = filter.startsWith('%c')
      ? [...members].every((device) => this.rootedAtId.has(device))
      : filter.includes('%c')
        ? members.size > 1 || needs.some(({ principal }) => principal.isKeyedById)
        : users > 1;
    return (
      isWanted &&
      !this.spoofCheck.canAbuse(filter) &&
      this.devices.every((device) => members.has(device) || !this.grantsOthersTopics(filter, device))
    );
  }

  /** A client can choose any id, so the id is used only if the user name does not distinguish the devices. */
  private isKeyedById({ isNamedById, device }: Use): boolean {
    return isNamedById && this.deployment.sharedUsers.has(device.username);
  }

  /**
   * Widens a filter that starts with the client id, as far as is safe. With `%c/#`, a client with the id `cmnd` would
   * get that whole tree. Even `%c/sensor/#` may grant too much, to the id `homeassistant`.
   */
  private widenUnderId(use: Use): Levels {
    const { levels, literalDepth } = use;
    if (literalDepth < 2) return levels;
    const withWildcards = (end: number): Levels =>
      levels.map((level, at) => (at > 1 && at < Math.min(end, literalDepth) ? '+' : level));
    const isSafe = (wide: Levels): boolean =>
      !this.spoofCheck.canAbuse(templateOf({ ...use, filter: wide.join('/') }) ?? '');
    return (
      [subtree(levels, 2), withWildcards(levels.length)].find(isSafe) ?? withWildcards(levels.length - 1)
    );
  }

  /**
   * Whether a pattern would give a device topics that others use, because its name happens to match one of their
   * levels.
   */
  private grantsOthersTopics(template: string, device: Device): boolean {
    const levels = expandPattern(template, device)?.split('/');
    if (levels?.at(-1) !== '#') return false;
    if (levels[0] === '+')
      return [...this.deployment.tree.children.keys()].some((root) =>
        this.belongsToOthers(levels.with(0, root), device),
      );
    return this.belongsToOthers(levels, device);
  }

  private belongsToOthers(levels: Levels, device: Device): boolean {
    const branch = this.deployment.tree.pathTo(levels)[levels.length - 2];
    const owner = this.deployment.tree.ownedSubtreeOf(levels)?.owner;
    return branch !== undefined && (!owner || owner.user !== device.username);
  }

  /** Applies the `trees` and `overview` relaxations. */
  private widenHubs(filters: Map<Use, Levels>): void {
    const hubFilters = [...filters].filter(
      ([use]) => this.deployment.roles.isHub(use.principal) && !use.filter.startsWith('$'),
    );
    for (const [principal, group] of groupBy(hubFilters, ([use]) => use.principal)) {
      // Devices that share the hub's user would get the same access.
      if (this.deployment.sharedUsers.has(principal.user)) continue;
      const trees = groupBy(group, ([, levels]) => levels[0] ?? '');
      for (const [root, all] of this.relaxations.has('trees') ? trees : [])
        if (root !== '+' && root !== '#' && countDistinct(all.map(([, levels]) => levels)) > 1)
          for (const [use] of all) filters.set(use, [root, '#']);
      const reads = group.filter(([use]) => use.access === 'read');
      if (this.relaxations.has('overview') && new Set(reads.map(([use]) => use.levels[0])).size >= MANY_TREES)
        for (const [use] of reads) filters.set(use, ['#']);
    }
  }

  /** Applies the `spans` relaxation, where every subtree with that name belongs to the same principal. */
  private mergeAcrossRoots(filters: Map<Use, Levels>): void {
    const candidates = [...filters].filter(
      ([use, levels]) =>
        use.nameDepth === 2 &&
        levels[2] === '#' &&
        levels[1] === use.levels[1] &&
        !levels[0]?.startsWith('$') &&
        !this.deployment.sharedUsers.has(use.device.username),
    );
    const secondLevels = [...this.deployment.tree.children.values()].flatMap(({ children }) => [...children]);
    const branches = groupBy(secondLevels, ([name]) => name);
    for (const [name = '', group] of groupBy(candidates, ([use]) => use.levels[1])) {
      const principal = group[0]?.[0].principal;
      const span = ['+', name, '#'];
      const nodesWithName = branches.get(name) ?? [];
      const isOwn = nodesWithName.every(
        ([, { uses }]) => this.deployment.tree.ownedSubtreeOf(uses[0]?.levels ?? [])?.owner === principal,
      );
      if (nodesWithName.length > 1 && isOwn && group.every(([use]) => use.principal === principal))
        for (const [use] of group) filters.set(use, span);
    }
  }
}

export function wideLines(needs: readonly Need[]): Lines {
  const { principals, sharedUsers } = principalsOf(needs);
  const tree = treeOf(principals);
  const uses = principals.flatMap((principal) => principal.uses);
  const deployment: Deployment = {
    tree,
    sharedUsers,
    roles: new Roles(principals, tree),
    byUser: groupBy(uses, ({ device }) => device.username),
  };
  const granted = new Map(uses.map((use) => [use, use.levels]));
  const denies = principals.flatMap((principal) =>
    (['read', 'write'] as const).flatMap((access) => {
      const { filters, exceptions } = new Grants(deployment, principal, access);
      for (const [use, levels] of filters) granted.set(use, levels);
      return Array.from(exceptions, ([filter, { device }]) => ({ user: principal.user, filter, device }));
    }),
  );

  const hubs = principals.filter((principal) => deployment.roles.isHub(principal)).map(({ user }) => user);
  const spoofCheck = new ClientIdSpoofCheck(deployment);
  const draft = (enabled: Relaxations): Lines => ({
    ...new Draft(deployment, spoofCheck, granted, enabled).lines(),
    denies,
    hubs,
  });

  // Start with every relaxation, which gives the shortest file, and then drop each one that is not needed.
  const enabled = new Set(RELAXATIONS);
  let best = draft(enabled);
  const maxRules = TARGET_RULE_COUNT + (1 + SLACK) * Math.max(ruleCount(best) - TARGET_RULE_COUNT, 0);
  for (const relaxation of RELAXATIONS) {
    enabled.delete(relaxation);
    const stricter = draft(enabled);
    if (ruleCount(stricter) <= maxRules) best = stricter;
    else enabled.add(relaxation);
  }
  const namedUnlikeUser = principals.filter(
    ({ user = '', uses: group }) =>
      !sharedUsers.has(user) &&
      group.some(({ nameDepth }) => nameDepth > 0) &&
      !group.some(({ filter }) => filter.includes(user)),
  );
  return {
    ...best,
    suggestsRenamingUsers: maxRules > TARGET_RULE_COUNT && namedUnlikeUser.length >= SEVERAL_USERS,
  };
}
