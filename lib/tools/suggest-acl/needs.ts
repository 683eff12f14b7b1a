// Turns the counted usage into "needs": one for each device, kind of access and filter that the ACL must allow.

import { type Access, type Counts, type Device, KINDS, noCounts } from './usage.js';

/**
 * A level is treated as variable if it has at least this many values and all match the pattern: numbers, or
 * random-looking ids.
 */
const VARIABLE_LEVELS = [
  { pattern: /^\d+$/, atLeast: 8 },
  { pattern: /^(?=.*\d)[\da-f][\da-f-]{15,}$/i, atLeast: 2 },
  { pattern: /^(?=.*\d)[\w-]{6,}$/, atLeast: 20 },
];
const MAX_LEVELS = 32;

export interface Need {
  readonly device: Device;
  readonly access: Access;
  readonly filter: string;
  readonly counts: Counts;
  /** If a level was replaced by `+`, the number of values that it had. */
  readonly distinctValues?: number;
}

export function sum(all: readonly Counts[]): Counts {
  const total = noCounts();
  for (const counts of all) for (const kind of KINDS) total[kind] += counts[kind];
  return total;
}

export function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    const group = groups.get(key);
    if (group) group.push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/**
 * Merges needs that differ in one level into a need with `+` there. It does so only if a single device uses all the
 * values, and no value names a device or a user.
 */
function widened(similar: readonly Need[], level: number, names: ReadonlySet<string>): Need | undefined {
  const [first] = similar;
  const values = similar.map(({ filter }) => filter.split('/')[level] ?? '');
  const varies = VARIABLE_LEVELS.some(
    ({ pattern, atLeast }) => values.length >= atLeast && values.every((value) => pattern.test(value)),
  );
  if (!first || !varies || similar.some(({ device }) => device !== first.device)) return undefined;
  if (
    values.some(
      (value) => names.has(value) || value.split(/[-_]/).some((part) => part.length > 3 && names.has(part)),
    )
  )
    return undefined;
  const filter = first.filter.split('/').with(level, '+').join('/');
  return {
    ...first,
    filter,
    counts: sum(similar.map(({ counts }) => counts)),
    distinctValues: values.length,
  };
}

export function needsOf(devices: readonly Device[]): Need[] {
  return devices.flatMap((device) =>
    (['write', 'read'] as const).flatMap((access) =>
      [...device[access]]
        .filter(([, counts]) => KINDS.some((kind) => counts[kind] > 0))
        .map(([filter, counts]): Need => ({ device, access, filter, counts })),
    ),
  );
}

/** Replaces each clearly variable level, such as a request id, with `+`. */
export function withVaryingLevels(exact: readonly Need[]): readonly Need[] {
  const names = new Set(exact.flatMap(({ device: { id, username = id } }) => [id, username]));
  let needs = exact;
  const depth = needs.reduce((most, { filter }) => Math.max(most, filter.split('/').length), 0);
  // The first level is never replaced, because a `+` there would cover unrelated topic trees.
  for (let level = Math.min(depth, MAX_LEVELS) - 1; level > 0; level--) {
    const shapeOf = ({ access, filter }: Need): string =>
      `${access} ${filter.split('/').toSpliced(level, 1, '+').join('/')} ${filter.split('/').length}`;
    needs = [...groupBy(needs, shapeOf).values()].flatMap(
      (similar) => widened(similar, level, names) ?? similar,
    );
  }
  return needs;
}
