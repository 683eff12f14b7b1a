// What each device needs.

import { type Access, type Counts, type Device, KINDS, noCounts } from './usage.js';

/** So many numbers at one level, or so many random ids, and the next will be another. */
const VARYING = [
  { looks: /^\d+$/, atLeast: 8 },
  { looks: /^(?=.*\d)[\da-f][\da-f-]{15,}$/i, atLeast: 2 },
  { looks: /^(?=.*\d)[\w-]{6,}$/, atLeast: 20 },
];
const MAX_LEVELS = 32;

export interface Need {
  readonly device: Device;
  readonly access: Access;
  readonly filter: string;
  readonly counts: Counts;
  /** How many values the level had that became `+`. */
  readonly variety?: number;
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

/** Only where one device alone uses all the values, and none of them names a device or a user. */
function widened(alike: readonly Need[], level: number, names: ReadonlySet<string>): Need | undefined {
  const [first] = alike;
  const values = alike.map(({ filter }) => filter.split('/')[level] ?? '');
  const varies = VARYING.some(
    ({ looks, atLeast }) => values.length >= atLeast && values.every((value) => looks.test(value)),
  );
  if (!first || !varies || alike.some(({ device }) => device !== first.device)) return undefined;
  if (
    values.some(
      (value) => names.has(value) || value.split(/[-_]/).some((part) => part.length > 3 && names.has(part)),
    )
  )
    return undefined;
  const filter = first.filter.split('/').with(level, '+').join('/');
  return { ...first, filter, counts: sum(alike.map(({ counts }) => counts)), variety: values.length };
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

/** With `+` for each level that plainly varies. */
export function withVaryingLevels(exact: readonly Need[]): readonly Need[] {
  const names = new Set(exact.flatMap(({ device: { id, username = id } }) => [id, username]));
  let needs = exact;
  const depth = needs.reduce((most, { filter }) => Math.max(most, filter.split('/').length), 0);
  // Never the first level, under which anything may appear.
  for (let level = Math.min(depth, MAX_LEVELS) - 1; level > 0; level--) {
    const shapeOf = ({ access, filter }: Need): string =>
      `${access} ${filter.split('/').toSpliced(level, 1, '+').join('/')} ${filter.split('/').length}`;
    needs = [...groupBy(needs, shapeOf).values()].flatMap((alike) => widened(alike, level, names) ?? alike);
  }
  return needs;
}
