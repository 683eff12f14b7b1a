// The lines of `--wide`: wide enough for tomorrow's like traffic, and never across two devices' topics.

import { filled, type Line, type Lines, linesFor, type Policy, ruleCount, templateOf } from '../lines.js';
import { groupBy, type Need } from '../needs.js';
import type { Device } from '../usage.js';
import { countDistinct, type Levels, overlap, subtree } from './filters.js';
import { Grants, type Site } from './grants.js';
import { Roles } from './roles.js';
import { treeOf } from './tree.js';
import { partiesOf, type Use } from './uses.js';

/** About what a person will read and keep up. */
const FEW_RULES = 30;
const SEVERAL_USERS = 3;
const MANY_TREES = 4;
/** Where that is out of reach, strictness is kept if it adds no more than this share to the rules beyond it. */
const SLACK = 0.1;

/** What a shorter file may cost, the dearest first. */
const CONCESSIONS = [
  // A hub that reads and writes in a tree may do both in all of it.
  'trees',
  // `tele/NAME/#` and `stat/NAME/#` become `+/NAME/#`.
  'spans',
  // A hub that reads in many trees reads `#`.
  'overview',
  // What several users use, and is no device's, is for everyone.
  'common',
] as const;
type Concessions = ReadonlySet<(typeof CONCESSIONS)[number]>;

/** A pattern serves every client, and a client chooses its id. Finds the `%c` that would let it in on a device with its own user. */
class ChosenIds {
  private readonly guarded: readonly Use[];
  private readonly answers = new Map<string, boolean>();

  constructor(private readonly site: Site) {
    const { tree, roles, sharedUsers } = site;
    const isShared = ({ user }: Use['party']): boolean => user === undefined || sharedUsers.has(user);
    this.guarded = tree.uses.filter(({ party, named, levels, literal }) => {
      // A bridge listens to its whole tree. What it has there shows in what it publishes.
      if (isShared(party) || (literal === 1 && levels.length > 1)) return false;
      const owner = tree.homeOf(levels)?.owner ?? party;
      return (
        !isShared(owner) && (named > 0 || (!roles.isHub(party) && (owner === party || roles.isHub(owner))))
      );
    });
  }

  canAbuse(template: string): boolean {
    const answer = this.answers.get(template) ?? this.reachesGuarded(template.split('/'));
    this.answers.set(template, answer);
    return answer;
  }

  private reachesGuarded(levels: Levels): boolean {
    const at = levels.findIndex((level) => level.includes('%c'));
    if (at === -1) return false;
    const [before = '', after = ''] = levels[at]?.split('%c') ?? [];
    const fits = (level = ''): boolean => level.startsWith(before) && level.endsWith(after);
    const reach = levels.map((level) => (level.includes('%') ? '+' : level));
    // A hub's `cmd/lamp/reboot` is the lamp's topic, and its `homeassistant/status` is its own.
    const isOwn = ({ party, named, literal }: Use): boolean =>
      this.site.roles.isHub(party) ? at === named - 1 : at < literal;
    return this.guarded.some((use) => isOwn(use) && fits(use.levels[at]) && overlap(reach, use.levels));
  }
}

class Draft implements Policy<Use> {
  private readonly devices: readonly Device[];
  /** Devices of a kind whose id starts their topics. */
  private readonly rooted = new Set<Device>();

  constructor(
    private readonly site: Site,
    private readonly ids: ChosenIds,
    private readonly granted: ReadonlyMap<Use, Levels>,
    private readonly concessions: Concessions,
  ) {
    const uses = [...granted.keys()];
    this.devices = [...new Set(uses.map(({ device }) => device))];
    for (const use of uses)
      if (use.named === 1 && this.goesById(use) && site.roles.hasTreeLikeOthers(use.party))
        this.rooted.add(use.device);
  }

  lines(): Lines {
    const filters = new Map(this.granted);
    for (const use of filters.keys())
      if (use.named === 1 && use.isNamedById && this.rooted.has(use.device))
        filters.set(use, this.underId(use));
    if (this.concessions.has('spans')) this.span(filters);
    this.widenHubs(filters);
    return linesFor(
      Array.from(filters, ([use, levels]) => ({ ...use, filter: levels.join('/') })),
      this,
    );
  }

  templateOf(use: Use): string | undefined {
    const { tree, roles } = this.site;
    if (use.named === 1 && !roles.hasTreeLikeOthers(use.party)) return undefined;
    const template = templateOf(use, this.goesById(use));
    if (template !== undefined || !this.concessions.has('common') || roles.isHub(use.party)) return template;
    if (use.literal === 0 || /%|\$\{/.test(use.filter) || filled(use.filter, use.device) === undefined)
      return undefined;
    for (const { owner } of tree.reachedBy(use.filter.split('/')))
      if (owner && (use.access === 'write' || !roles.isHub(owner))) return undefined;
    return use.filter;
  }

  deservesPattern({ filter, needs }: Line<Use>): boolean {
    const users = new Set(needs.map(({ device }) => device.username)).size;
    const members = new Set(needs.map(({ device }) => device));
    if (!filter.includes('%')) return users >= SEVERAL_USERS;
    // Only a pattern keeps apart the devices that share a user.
    const isWanted = filter.startsWith('%c')
      ? [...members].every((device) => this.rooted.has(device))
      : filter.includes('%c')
        ? members.size > 1 || needs.some(({ party }) => party.goesById)
        : users > 1;
    return (
      isWanted &&
      !this.ids.canAbuse(filter) &&
      this.devices.every((device) => members.has(device) || !this.isTaken(filter, device))
    );
  }

  /** A client chooses its id, so that counts only where nothing else tells devices apart. */
  private goesById({ isNamedById, device }: Use): boolean {
    return isNamedById && this.site.sharedUsers.has(device.username);
  }

  /** With `%c/#`, the id `cmnd` would be given that whole tree. Even `%c/sensor/#` may be too much, for `homeassistant`. */
  private underId(use: Use): Levels {
    const { levels, literal } = use;
    if (literal < 2) return levels;
    const opened = (end: number): Levels =>
      levels.map((level, at) => (at > 1 && at < Math.min(end, literal) ? '+' : level));
    const isSafe = (wide: Levels): boolean =>
      !this.ids.canAbuse(templateOf({ ...use, filter: wide.join('/') }) ?? '');
    return [subtree(levels, 2), opened(levels.length)].find(isSafe) ?? opened(levels.length - 1);
  }

  /** Whether a pattern would give a device, which happens to have a fitting name, what others use. */
  private isTaken(template: string, device: Device): boolean {
    const levels = filled(template, device)?.split('/');
    if (levels?.at(-1) !== '#') return false;
    if (levels[0] === '+')
      return [...this.site.tree.children.keys()].some((root) => this.isOthers(levels.with(0, root), device));
    return this.isOthers(levels, device);
  }

  private isOthers(levels: Levels, device: Device): boolean {
    const branch = this.site.tree.along(levels)[levels.length - 2];
    const owner = this.site.tree.homeOf(levels)?.owner;
    return branch !== undefined && (!owner || owner.user !== device.username);
  }

  private widenHubs(filters: Map<Use, Levels>): void {
    const ofHubs = [...filters].filter(
      ([use]) => this.site.roles.isHub(use.party) && !use.filter.startsWith('$'),
    );
    for (const [party, own] of groupBy(ofHubs, ([use]) => use.party)) {
      // Its devices would get the same.
      if (this.site.sharedUsers.has(party.user)) continue;
      const trees = groupBy(own, ([, levels]) => levels[0] ?? '');
      for (const [root, all] of this.concessions.has('trees') ? trees : [])
        if (root !== '+' && root !== '#' && countDistinct(all.map(([, levels]) => levels)) > 1)
          for (const [use] of all) filters.set(use, [root, '#']);
      const reads = own.filter(([use]) => use.access === 'read');
      if (this.concessions.has('overview') && new Set(reads.map(([use]) => use.levels[0])).size >= MANY_TREES)
        for (const [use] of reads) filters.set(use, ['#']);
    }
  }

  private span(filters: Map<Use, Levels>): void {
    const open = [...filters].filter(
      ([use, levels]) =>
        use.named === 2 &&
        levels[2] === '#' &&
        levels[1] === use.levels[1] &&
        !levels[0]?.startsWith('$') &&
        !this.site.sharedUsers.has(use.device.username),
    );
    const seconds = [...this.site.tree.children.values()].flatMap(({ children }) => [...children]);
    const branches = groupBy(seconds, ([name]) => name);
    for (const [name = '', own] of groupBy(open, ([use]) => use.levels[1])) {
      const [party, span] = [own[0]?.[0].party, ['+', name, '#']];
      const named = branches.get(name) ?? [];
      const isOwn = named.every(
        ([, { uses }]) => this.site.tree.homeOf(uses[0]?.levels ?? [])?.owner === party,
      );
      if (named.length > 1 && isOwn && own.every(([use]) => use.party === party))
        for (const [use] of own) filters.set(use, span);
    }
  }
}

export function wideLines(needs: readonly Need[]): Lines {
  const { parties, sharedUsers } = partiesOf(needs);
  const [tree, uses] = [treeOf(parties), parties.flatMap((party) => party.uses)];
  const site: Site = {
    tree,
    sharedUsers,
    roles: new Roles(parties, tree),
    byUser: groupBy(uses, ({ device }) => device.username),
  };
  const granted = new Map(uses.map((use) => [use, use.levels]));
  const denies = parties.flatMap((party) =>
    (['read', 'write'] as const).flatMap((access) => {
      const { filters, exceptions } = new Grants(site, party, access);
      for (const [use, levels] of filters) granted.set(use, levels);
      return Array.from(exceptions, ([filter, { device }]) => ({ user: party.user, filter, device }));
    }),
  );

  const hubs = parties.filter((party) => site.roles.isHub(party)).map(({ user }) => user);
  const ids = new ChosenIds(site);
  const draft = (made: Concessions): Lines => ({
    ...new Draft(site, ids, granted, made).lines(),
    denies,
    hubs,
  });

  const made = new Set(CONCESSIONS);
  let best = draft(made);
  const most = FEW_RULES + (1 + SLACK) * Math.max(ruleCount(best) - FEW_RULES, 0);
  for (const concession of CONCESSIONS) {
    made.delete(concession);
    const stricter = draft(made);
    if (ruleCount(stricter) <= most) best = stricter;
    else made.add(concession);
  }
  const unlike = parties.filter(
    ({ user = '', uses: own }) =>
      !sharedUsers.has(user) &&
      own.some(({ named }) => named > 0) &&
      !own.some(({ filter }) => filter.includes(user)),
  );
  return { ...best, isLongForItsUsers: most > FEW_RULES && unlike.length >= SEVERAL_USERS };
}
