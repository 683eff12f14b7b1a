// Finds the principal behind each need, and which level of the need's topic is the device's name.

import { topicMatches } from '../../../api.js';
import { templateOf } from '../lines.js';
import { groupBy, type Need } from '../needs.js';
import type { Device } from '../usage.js';

const MAX_DEPTH = 16;
/** A word counts as a device's name only if it appears in at least this share of the device's topics. */
const MIN_NAME_SHARE = 1 / 3;

/**
 * Someone to whom an ACL can grant access separately. This is a user or, if devices share a user, one device in the
 * topics that contain its client id.
 */
export class Principal {
  readonly uses: Use[] = [];
  private readonly topics = new Set<string>();
  private readonly filters: string[] = [];

  constructor(
    readonly user: string | undefined,
    readonly isKeyedById: boolean,
  ) {}

  add(use: Use): void {
    this.uses.push(use);
    if (use.access !== 'read') return;
    if (use.literalDepth < use.levels.length) this.filters.push(use.filter);
    else this.topics.add(use.filter);
  }

  subscribesTo(topic: string): boolean {
    return this.topics.has(topic) || this.filters.some((filter) => topicMatches(filter, topic));
  }
}

/** A need, with its principal and the structure of its filter. */
export interface Use extends Need {
  readonly principal: Principal;
  readonly levels: readonly string[];
  /** How many levels come before any wildcard. */
  readonly literalDepth: number;
  /** The number of levels up to and including the device's name, or 0 if the filter does not contain the name. */
  readonly nameDepth: number;
  readonly isNamedById: boolean;
}

/** Counts the levels that appear in many of a device's topics, and also in its will topic if it has one. */
function frequentWords(deviceNeeds: readonly Need[]): Map<string, number> {
  const counts = new Map<string, number>();
  for (const { filter } of deviceNeeds)
    for (const word of new Set(filter.split('/', MAX_DEPTH))) counts.set(word, (counts.get(word) ?? 0) + 1);
  const will = deviceNeeds.find((need) => need.counts.wills > 0)?.filter.split('/');
  const minCount = Math.max(2, deviceNeeds.length * MIN_NAME_SHARE);
  return new Map([...counts].filter(([word, count]) => count >= minCount && (will?.includes(word) ?? true)));
}

interface Candidate {
  readonly device: Device;
  readonly word: string;
  readonly count: number;
}

/**
 * Infers device names that are neither the user name nor the client id, such as Tasmota's topic setting. Such a name
 * is a frequent word under a topic prefix that no other device uses.
 */
function inferNames(needs: readonly Need[]): Map<string, Device> {
  /** Keyed by the topic up to and including the word. The value is null if several devices use that prefix. */
  const candidatesByPrefix = new Map<string, Candidate | null>();
  for (const [device, deviceNeeds] of groupBy(needs, (need) => need.device)) {
    const words = frequentWords(deviceNeeds);
    for (const { filter } of deviceNeeds.filter(({ access }) => access === 'write')) {
      let start = '';
      for (const word of filter.split('/', MAX_DEPTH).slice(0, -1)) {
        const known = candidatesByPrefix.get((start += `${word}/`));
        const count = words.get(word);
        if (count === undefined || known?.device === device) continue;
        candidatesByPrefix.set(start, known === undefined ? { device, word, count } : null);
      }
    }
  }
  const names = new Map<string, Device>();
  const namedDevices = new Set<Device>();
  const candidates = [...candidatesByPrefix.values()].filter((candidate) => candidate !== null);
  for (const { device, word } of candidates.sort((a, b) => b.count - a.count)) {
    if (namedDevices.has(device) || names.has(word)) continue;
    namedDevices.add(device);
    names.set(word, device);
  }
  return names;
}

/**
 * Removes the words that follow several different names, such as `down` in `dev/1/down/reboot`. They are structure,
 * not names.
 */
function withoutStructuralWords(
  inferred: Map<string, Device>,
  explicitNames: ReadonlySet<string>,
  needs: readonly Need[],
): Map<string, Device> {
  const names = new Map(inferred);
  const precedingName = new Map<string, string>();
  for (const word of explicitNames) names.delete(word);
  for (const { filter } of needs) {
    let name: string | undefined;
    for (const level of filter.split('/', MAX_DEPTH)) {
      if (name !== undefined && (precedingName.get(level) ?? name) !== name) names.delete(level);
      else if (name !== undefined && inferred.has(level)) precedingName.set(level, name);
      if (explicitNames.has(level) || inferred.has(level)) name = level;
    }
  }
  return names;
}

export function principalsOf(needs: readonly Need[]): {
  principals: Principal[];
  sharedUsers: Set<string | undefined>;
} {
  const templates = new Map(needs.map((need) => [need, templateOf(need)?.split('/') ?? []]));
  const withId = needs.filter((need) => templates.get(need)?.some((level) => level.includes('%c')));
  // A user is shared if several of its devices have their client ids in their topics.
  const sharedUsers = new Set(
    [...groupBy(withId, ({ device }) => device.username)]
      .filter(([, all]) => all.some(({ device }) => device !== all[0]?.device))
      .map(([user]) => user),
  );
  const explicitNames = new Set(
    needs.flatMap((need) =>
      need.filter.split('/').filter((_, at) => templates.get(need)?.[at]?.includes('%')),
    ),
  );
  const inferred = withoutStructuralWords(inferNames(needs), explicitNames, needs);

  const principals = new Map<Device | string | undefined, Principal>();
  for (const [need, template] of templates) {
    const { device, access } = need;
    const levels = need.filter.split('/');
    const wildcard = levels.findIndex((level) => level === '+' || level === '#');
    const literalDepth = Math.min(wildcard === -1 ? levels.length : wildcard, MAX_DEPTH);
    const nameAt = template.findLastIndex((level) => level.includes('%'));
    const nameDepth =
      1 + (nameAt === -1 ? levels.findIndex((level) => inferred.get(level) === device) : nameAt);
    const isNamedById = template[nameAt]?.includes('%c') ?? false;
    // Subscribing to a fallback topic, as Tasmota does with `ID_fb`, does not make a device a separate principal.
    const isKeyedById =
      isNamedById && sharedUsers.has(device.username) && (access === 'write' || template[nameAt] === '%c');
    const key = isKeyedById ? device : device.username;
    const principal = principals.get(key) ?? new Principal(device.username, isKeyedById);
    principals.set(key, principal);
    principal.add({
      ...need,
      principal,
      levels,
      literalDepth,
      nameDepth: nameDepth <= literalDepth ? nameDepth : 0,
      isNamedById,
    });
  }
  return { principals: [...principals.values()], sharedUsers };
}
