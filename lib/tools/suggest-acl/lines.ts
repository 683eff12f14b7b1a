// Turns needs into the lines of an ACL file: `pattern` lines for what several devices do alike, and per-user `topic`
// lines for the rest.

import { topicMatches } from '../../api.js';
import { STANDARD } from '../../names/dialects.js';
import { opensBrokerTree, isSafeLevel } from '../../names/safe-levels.js';
import { groupBy, type Need } from './needs.js';
import type { Access, Device } from './usage.js';

export interface Line<NeedType extends Need = Need> {
  readonly access: Access;
  readonly filter: string;
  readonly needs: NeedType[];
}

export interface Lines {
  readonly patterns: Line[];
  /** The `topic` lines by user name. Those for clients without a user name have the key undefined. */
  readonly topics: Map<string | undefined, Line[]>;
  /** Needs that cannot be expressed in the file's syntax. */
  readonly unwritable: Need[];
  /** `deny` lines that exclude another device's topics from a user's wildcard line. */
  readonly denies?: readonly { user: string | undefined; filter: string; device: Device }[];
  /** The users whose lines cover every device of a kind. */
  readonly hubs?: readonly (string | undefined)[];
  /** True if the file would be shorter if each device's user name were the name that appears in its topics. */
  readonly suggestsRenamingUsers?: boolean;
}

/** Decides which needs become `pattern` lines. */
export interface PatternPolicy<NeedType extends Need> {
  templateOf(need: NeedType): string | undefined;
  deservesPattern(line: Line<NeedType>): boolean;
}

/** Whether the text would be parsed back unchanged if it were written at the end of an ACL line. */
export function isWritable(text: string): boolean {
  return text !== '' && text === text.trim() && !/[\p{Cc}\u2028\u2029\uFFFD]/u.test(text);
}

function isWritableUser(name: string | undefined): boolean {
  return name === undefined || (isWritable(name) && !/\s#(?!\d)/.test(name) && !name.includes('********'));
}

/** Mosquitto applies no patterns to a client whose id or user name contains a wildcard. */
function canUsePatterns({ id, username = '' }: Device): boolean {
  return !/[+#]/.test(id + username);
}

function isSafeValue(value: string | undefined): value is string {
  return isSafeLevel(value, STANDARD) && !opensBrokerTree('', value, STANDARD);
}

/**
 * Returns the filter with `%u` for the user name, or else `%c` for the client id, wherever that is a whole level or a
 * whole word in one. Returns undefined if there is nothing to replace, or if the result would be unsafe.
 */
export function templateOf({ device, filter }: Need, allowsClientId = true): string | undefined {
  if (!canUsePatterns(device) || filter.includes('${')) return undefined;
  const values = (
    [
      ['%u', device.username],
      ['%c', allowsClientId ? device.id : undefined],
    ] as const
  ).filter((pair): pair is readonly ['%u' | '%c', string] => isSafeValue(pair[1]));
  const inLevel = (level: string): string => {
    const whole = values.find(([, value]) => value === level);
    if (whole) return whole[0];
    for (const [placeholder, value] of level.startsWith('$') ? [] : values) {
      const at = level.indexOf(value);
      const before = level.slice(0, at);
      const after = level.slice(at + value.length);
      if (at !== -1 && /(?:^|[-_.:])$/.test(before) && /^(?:$|[-_.:])/.test(after))
        return before + placeholder + after;
    }
    return level;
  };
  const template = filter.split('/').map(inLevel).join('/');
  // A `%` in the topic itself would be mistaken for a placeholder.
  return template !== filter && !/%(?![uc])/.test(template) && !/%[uc]/.test(filter) ? template : undefined;
}

export function hasInnerPlaceholder(template: string): boolean {
  return template.split('/').some((level) => level.includes('%') && level.length > 2);
}

/**
 * A pattern applies to every client, so it needs at least two. One match may be chance, as when `door` publishes to
 * `home/door`.
 */
function deservesPattern({ filter: template, needs }: Line): boolean {
  return new Set(needs.map(({ device }) => (template.includes('%c') ? device.id : device.username))).size > 1;
}

/** The filter that a pattern grants to this device. Undefined if patterns do not apply to the device. */
export function expandPattern(template: string, device: Device): string | undefined {
  const valueOf = (placeholder: string): string | undefined =>
    placeholder === '%u' ? device.username : device.id;
  const fits =
    canUsePatterns(device) &&
    (template.match(/%[uc]/g) ?? []).every((placeholder) => isSafeValue(valueOf(placeholder)));
  return fits ? template.replace(/%[uc]/g, (placeholder) => valueOf(placeholder) ?? '') : undefined;
}

/** Removes each line that a wider line covers, and moves its needs to that wider line. */
function withoutCovered<NeedType extends Need>(lines: readonly Line<NeedType>[]): Line<NeedType>[] {
  const wide = lines.filter(({ filter }) => /[+#]/.test(filter));
  const coverOf = (line: Line<NeedType>): Line<NeedType> | undefined =>
    wide.find(
      (candidate) =>
        candidate !== line &&
        candidate.access === line.access &&
        topicMatches(candidate.filter, line.filter) &&
        !topicMatches(line.filter, candidate.filter),
    );
  return lines.filter((line) => {
    let widest = line;
    for (let cover; (cover = coverOf(widest));) widest = cover;
    if (widest !== line) for (const need of line.needs) widest.needs.push(need);
    return widest === line;
  });
}

function linesOf<NeedType extends Need>(
  needs: readonly NeedType[],
  filterOf: (need: NeedType) => string,
): Line<NeedType>[] {
  return [...groupBy(needs, (need) => `${need.access} ${filterOf(need)}`).values()].flatMap((similar) =>
    similar.slice(0, 1).map((first) => ({ access: first.access, filter: filterOf(first), needs: similar })),
  );
}

export const EXACT: PatternPolicy<Need> = { templateOf, deservesPattern };

export function ruleCount({ patterns, topics, denies = [] }: Lines): number {
  const blocks = [patterns, ...topics.values()];
  return blocks.reduce((sum, lines) => sum + new Set(lines.map(({ filter }) => filter)).size, denies.length);
}

/**
 * Makes the patterns first. Each need that no pattern covers becomes a `topic` line of its user, if it can be
 * written.
 */
export function linesFor<NeedType extends Need>(
  needs: readonly NeedType[],
  policy: PatternPolicy<NeedType>,
): Lines {
  const candidates = linesOf(needs, (need) => policy.templateOf(need) ?? '');
  const patterns = withoutCovered(
    candidates.filter((line) => isWritable(line.filter) && policy.deservesPattern(line)),
  );
  const served = new Set(patterns.flatMap((line) => line.needs));
  const wide = patterns.filter(({ filter }) => /[+#]/.test(filter));

  const unwritable: Need[] = [];
  const remaining = needs.filter((need) => {
    if (served.has(need)) return false;
    const cover = wide.find(
      ({ access, filter }) =>
        access === need.access && topicMatches(expandPattern(filter, need.device) ?? '', need.filter),
    );
    const destination =
      cover?.needs ??
      (isWritable(need.filter) && isWritableUser(need.device.username) ? undefined : unwritable);
    destination?.push(need);
    return destination === undefined;
  });
  const byUser = [...groupBy(remaining, ({ device }) => device.username).values()];
  const topics = new Map(
    byUser.map((userNeeds) => [
      userNeeds[0]?.device.username,
      withoutCovered(linesOf(userNeeds, ({ filter }) => filter)),
    ]),
  );
  return { patterns, topics, unwritable };
}
