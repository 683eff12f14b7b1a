// Needs as the lines of an ACL file: patterns where devices are alike, and topics for the rest.

import { topicMatches } from '../../api.js';
import { STANDARD } from '../../names/dialects.js';
import { opensBrokerTree, isSafeLevel } from '../../names/safe-levels.js';
import { groupBy, type Need } from './needs.js';
import type { Access, Device } from './usage.js';

export interface Line<Kind extends Need = Need> {
  readonly access: Access;
  readonly filter: string;
  readonly needs: Kind[];
}

export interface Lines {
  readonly patterns: Line[];
  /** By user name; those for clients without one are under undefined. */
  readonly topics: Map<string | undefined, Line[]>;
  /** Those that no line can state. */
  readonly unwritable: Need[];
  /** What a user's wide line would cover of another device's. */
  readonly denies?: readonly { user: string | undefined; filter: string; device: Device }[];
  /** The users whose lines cover every device of a kind. */
  readonly hubs?: readonly (string | undefined)[];
  /** Whether it would be shorter if its devices' users were their names in their topics. */
  readonly isLongForItsUsers?: boolean;
}

/** Which needs become patterns. */
export interface Policy<Kind extends Need> {
  templateOf(need: Kind): string | undefined;
  deservesPattern(line: Line<Kind>): boolean;
}

/** Whether it reads back as itself from the end of a line. */
export function isWritable(text: string): boolean {
  return text !== '' && text === text.trim() && !/[\p{Cc}\u2028\u2029\uFFFD]/u.test(text);
}

function isWritableUser(name: string | undefined): boolean {
  return name === undefined || (isWritable(name) && !/\s#(?!\d)/.test(name) && !name.includes('********'));
}

/** Mosquitto gives a client nothing by any pattern if its id or name holds a wildcard. */
function takesPatterns({ id, username = '' }: Device): boolean {
  return !/[+#]/.test(id + username);
}

function isFit(value: string | undefined): value is string {
  return isSafeLevel(value, STANDARD) && !opensBrokerTree('', value, STANDARD);
}

/** With the name, or else the id, replaced wherever it is a whole level or a whole word of one. */
export function templateOf({ device, filter }: Need, takesId = true): string | undefined {
  if (!takesPatterns(device) || filter.includes('${')) return undefined;
  const values = (
    [
      ['%u', device.username],
      ['%c', takesId ? device.id : undefined],
    ] as const
  ).filter((pair): pair is readonly ['%u' | '%c', string] => isFit(pair[1]));
  const inLevel = (level: string): string => {
    const whole = values.find(([, value]) => value === level);
    if (whole) return whole[0];
    for (const [placeholder, value] of level.startsWith('$') ? [] : values) {
      const at = level.indexOf(value);
      const [before, after] = [level.slice(0, at), level.slice(at + value.length)];
      if (at !== -1 && /(?:^|[-_.:])$/.test(before) && /^(?:$|[-_.:])/.test(after))
        return before + placeholder + after;
    }
    return level;
  };
  const template = filter.split('/').map(inLevel).join('/');
  // The topic's own % would be taken for a placeholder.
  return template !== filter && !/%(?![uc])/.test(template) && !/%[uc]/.test(filter) ? template : undefined;
}

export function hasInnerPlaceholder(template: string): boolean {
  return template.split('/').some((level) => level.includes('%') && level.length > 2);
}

/** A pattern serves every client, and one match may be chance, as when `door` publishes to `home/door`. */
function deservesPattern({ filter: template, needs }: Line): boolean {
  return new Set(needs.map(({ device }) => (template.includes('%c') ? device.id : device.username))).size > 1;
}

export function filled(template: string, device: Device): string | undefined {
  const valueOf = (placeholder: string): string | undefined =>
    placeholder === '%u' ? device.username : device.id;
  const fits =
    takesPatterns(device) &&
    (template.match(/%[uc]/g) ?? []).every((placeholder) => isFit(valueOf(placeholder)));
  return fits ? template.replace(/%[uc]/g, (placeholder) => valueOf(placeholder) ?? '') : undefined;
}

/** Gives the needs of a line that a wider one covers to that one. */
function withoutCovered<Kind extends Need>(lines: readonly Line<Kind>[]): Line<Kind>[] {
  const wide = lines.filter(({ filter }) => /[+#]/.test(filter));
  const coverOf = (line: Line<Kind>): Line<Kind> | undefined =>
    wide.find(
      (other) =>
        other !== line &&
        other.access === line.access &&
        topicMatches(other.filter, line.filter) &&
        !topicMatches(line.filter, other.filter),
    );
  return lines.filter((line) => {
    let widest = line;
    for (let cover; (cover = coverOf(widest));) widest = cover;
    if (widest !== line) for (const need of line.needs) widest.needs.push(need);
    return widest === line;
  });
}

function linesOf<Kind extends Need>(needs: readonly Kind[], filterOf: (need: Kind) => string): Line<Kind>[] {
  return [...groupBy(needs, (need) => `${need.access} ${filterOf(need)}`).values()].flatMap((alike) =>
    alike.slice(0, 1).map((first) => ({ access: first.access, filter: filterOf(first), needs: alike })),
  );
}

export const EXACT: Policy<Need> = { templateOf, deservesPattern };

export function ruleCount({ patterns, topics, denies = [] }: Lines): number {
  const blocks = [patterns, ...topics.values()];
  return blocks.reduce((sum, lines) => sum + new Set(lines.map(({ filter }) => filter)).size, denies.length);
}

export function linesFor<Kind extends Need>(needs: readonly Kind[], policy: Policy<Kind>): Lines {
  const candidates = linesOf(needs, (need) => policy.templateOf(need) ?? '');
  const patterns = withoutCovered(
    candidates.filter((line) => isWritable(line.filter) && policy.deservesPattern(line)),
  );
  const served = new Set(patterns.flatMap((line) => line.needs));
  const wide = patterns.filter(({ filter }) => /[+#]/.test(filter));

  const unwritable: Need[] = [];
  const rest = needs.filter((need) => {
    if (served.has(need)) return false;
    const cover = wide.find(
      ({ access, filter }) =>
        access === need.access && topicMatches(filled(filter, need.device) ?? '', need.filter),
    );
    const home =
      cover?.needs ??
      (isWritable(need.filter) && isWritableUser(need.device.username) ? undefined : unwritable);
    home?.push(need);
    return home === undefined;
  });
  const byUser = [...groupBy(rest, ({ device }) => device.username).values()];
  const topics = new Map(
    byUser.map((own) => [own[0]?.device.username, withoutCovered(linesOf(own, ({ filter }) => filter))]),
  );
  return { patterns, topics, unwritable };
}
