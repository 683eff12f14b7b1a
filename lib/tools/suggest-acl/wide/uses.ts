// Who is behind each need, and which level of its topic is that device's name.

import { topicMatches } from '../../../api.js';
import { templateOf } from '../lines.js';
import { groupBy, type Need } from '../needs.js';
import type { Device } from '../usage.js';

const MAX_DEPTH = 16;
/** A word that a device has in fewer of its topics is no name. */
const NAME_SHARE = 1 / 3;

/** Those whom a file can tell apart: a user or, where devices share one, a device in the topics that have its id. */
export class Party {
  readonly uses: Use[] = [];
  private readonly topics = new Set<string>();
  private readonly filters: string[] = [];

  constructor(
    readonly user: string | undefined,
    readonly goesById: boolean,
  ) {}

  add(use: Use): void {
    this.uses.push(use);
    if (use.access !== 'read') return;
    if (use.literal < use.levels.length) this.filters.push(use.filter);
    else this.topics.add(use.filter);
  }

  hears(topic: string): boolean {
    return this.topics.has(topic) || this.filters.some((filter) => topicMatches(filter, topic));
  }
}

export interface Use extends Need {
  readonly party: Party;
  readonly levels: readonly string[];
  /** How many levels come before any wildcard. */
  readonly literal: number;
  /** How many levels reach up to its device's name; 0 if it has none. */
  readonly named: number;
  readonly isNamedById: boolean;
}

/** The words that are in many of a device's topics, and in its will if it has one, with their counts. */
function frequentWords(own: readonly Need[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { filter } of own)
    for (const word of new Set(filter.split('/', MAX_DEPTH))) counts.set(word, (counts.get(word) ?? 0) + 1);
  const will = own.find((need) => need.counts.wills > 0)?.filter.split('/');
  const least = Math.max(2, own.length * NAME_SHARE);
  return new Map([...counts].filter(([word, count]) => count >= least && (will?.includes(word) ?? true)));
}

interface Candidate {
  readonly device: Device;
  readonly word: string;
  readonly count: number;
}

/** Names that are neither user nor id, such as Tasmota's topic: a frequent word, at a place that no other device has. */
function learntNames(needs: readonly Need[]): Map<string, Device> {
  /** By the start of a topic; null where there are several. */
  const places = new Map<string, Candidate | null>();
  for (const [device, own] of groupBy(needs, (need) => need.device)) {
    const words = frequentWords(own);
    for (const { filter } of own.filter(({ access }) => access === 'write')) {
      let start = '';
      for (const word of filter.split('/', MAX_DEPTH).slice(0, -1)) {
        const [known, count] = [places.get((start += `${word}/`)), words.get(word)];
        if (count === undefined || known?.device === device) continue;
        places.set(start, known === undefined ? { device, word, count } : null);
      }
    }
  }
  const [names, named] = [new Map<string, Device>(), new Set<Device>()];
  const candidates = [...places.values()].filter((candidate) => candidate !== null);
  for (const { device, word } of candidates.sort((one, other) => other.count - one.count)) {
    if (named.has(device) || names.has(word)) continue;
    named.add(device);
    names.set(word, device);
  }
  return names;
}

/** Words that stand behind several names, as `down` in `dev/1/down/reboot`, are none themselves. */
function withoutStructure(
  learnt: Map<string, Device>,
  given: ReadonlySet<string>,
  needs: readonly Need[],
): Map<string, Device> {
  const [names, behind] = [new Map(learnt), new Map<string, string>()];
  for (const word of given) names.delete(word);
  for (const { filter } of needs) {
    let name: string | undefined;
    for (const level of filter.split('/', MAX_DEPTH)) {
      if (name !== undefined && (behind.get(level) ?? name) !== name) names.delete(level);
      else if (name !== undefined && learnt.has(level)) behind.set(level, name);
      if (given.has(level) || learnt.has(level)) name = level;
    }
  }
  return names;
}

export function partiesOf(needs: readonly Need[]): {
  parties: Party[];
  sharedUsers: Set<string | undefined>;
} {
  const templates = new Map(needs.map((need) => [need, templateOf(need)?.split('/') ?? []]));
  const withId = needs.filter((need) => templates.get(need)?.some((level) => level.includes('%c')));
  const sharedUsers = new Set(
    [...groupBy(withId, ({ device }) => device.username)]
      .filter(([, all]) => all.some(({ device }) => device !== all[0]?.device))
      .map(([user]) => user),
  );
  const given = new Set(
    needs.flatMap((need) =>
      need.filter.split('/').filter((_, at) => templates.get(need)?.[at]?.includes('%')),
    ),
  );
  const learnt = withoutStructure(learntNames(needs), given, needs);

  const parties = new Map<Device | string | undefined, Party>();
  for (const [need, template] of templates) {
    const { device, access } = need;
    const levels = need.filter.split('/');
    const wildcard = levels.findIndex((level) => level === '+' || level === '#');
    const literal = Math.min(wildcard === -1 ? levels.length : wildcard, MAX_DEPTH);
    const nameAt = template.findLastIndex((level) => level.includes('%'));
    const named = 1 + (nameAt === -1 ? levels.findIndex((level) => learnt.get(level) === device) : nameAt);
    const isNamedById = template[nameAt]?.includes('%c') ?? false;
    // Listening on a spare name, as Tasmota does on `ID_fb`, sets no device apart from its user.
    const goesById =
      isNamedById && sharedUsers.has(device.username) && (access === 'write' || template[nameAt] === '%c');
    const key = goesById ? device : device.username;
    const party = parties.get(key) ?? new Party(device.username, goesById);
    parties.set(key, party);
    party.add({ ...need, party, levels, literal, named: named <= literal ? named : 0, isNamedById });
  }
  return { parties: [...parties.values()], sharedUsers };
}
