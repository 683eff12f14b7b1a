// CEL's functions on lists, maps and optional values, including its list and set extensions and Kubernetes' `sum`,
// `min` and `max`. overloads.ts explains the signatures.

import type { CostMeter } from '../../payload/cost-meter.js';
import { int } from './numbers.js';
import { asDouble, type Functions } from './overloads.js';
import {
  CelMap,
  compare,
  equals,
  fail,
  identityOf,
  isList,
  keyOf,
  kindOf,
  type List,
  numberOf,
  Optional,
  Type,
  type Value,
} from './values.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { copy: 10, member: 5, comparison: 6, inSet: 20, map: 30, numberAsKey: 25 };
export const NONE = new Optional();

/** Converts a value to a map key and charges for that. Returns undefined if the value cannot be a key. */
function chargedKeyOf(value: Value, work: CostMeter): string | undefined {
  if (typeof value !== 'string') work.spend(STEPS.numberAsKey);
  return keyOf(value);
}

export function newKey(value: Value, work: CostMeter): string {
  return chargedKeyOf(value, work) ?? fail(`a ${kindOf(value)} cannot be a key`);
}

/** The list's item or the map's value for `key`, or undefined if there is none. */
export function memberOf(container: Value, key: Value, work: CostMeter): Value | undefined {
  if (isList(container)) return container[Number(numberOf(key))];
  if (!(container instanceof CelMap)) return undefined;
  const name = chargedKeyOf(key, work);
  return name === undefined ? undefined : container.get(name, work);
}

function indexIn(list: List, value: Value, find: 'findIndex' | 'findLastIndex', work: CostMeter): number {
  return list[find]((item) => {
    work.spend(STEPS.member);
    return equals(value, item, work);
  });
}

/** A stable sort of `list`, where `keys[i]` is the sort key of `list[i]`. */
export function sortedBy(list: List, keys: List, work: CostMeter): List {
  work.spend(list.length * STEPS.copy);
  const byKey = (left: number, right: number): number => {
    work.spend(STEPS.comparison);
    return compare(keys[left] ?? null, keys[right] ?? null, work);
  };
  return list
    .map((_, index) => index)
    .sort(byKey)
    .map((index) => list[index] ?? null);
}

function flatten(list: List, depth: bigint, work: CostMeter): List {
  if (depth < 0n) fail('a depth cannot be negative');
  const flat: Value[] = [];
  const add = (items: List, depthLeft: number): void => {
    work.spend((1 + items.length) * STEPS.copy);
    for (const item of items)
      if (depthLeft > 0 && isList(item)) add(item, depthLeft - 1);
      else flat.push(item);
  };
  add(list, Number(depth));
  return flat;
}

function identities(list: List, work: CostMeter): string[] {
  work.spend(list.length * STEPS.inSet);
  return list.map((item) => identityOf(item, work));
}

function distinct(list: List, work: CostMeter): List {
  const seen = new Set<string | undefined>();
  const names = identities(list, work);
  return list.filter((_, index) => seen.size < seen.add(names[index]).size);
}

/** For each of `items`, whether `list` contains it. */
function containsEach(list: List, items: List, work: CostMeter): boolean[] {
  const known = new Set(identities(list, work));
  return identities(items, work).map((name) => known.has(name));
}

function sum(list: List): Value {
  const numbers = list.map((item) => numberOf(item) ?? fail(`sum takes numbers, not ${kindOf(item)}`));
  return numbers.every((number) => typeof number === 'bigint')
    ? int(numbers.reduce((total, number) => total + number, 0n))
    : numbers.reduce<number>((total, number) => total + asDouble(number), 0);
}

/** Declares the overloads of `min` or `max`. `sign` is -1 for the smallest item and 1 for the largest. */
function extreme(method: string, inMath: string, sign: number): Functions {
  const pick = (list: List, work: CostMeter): Value => {
    if (list.length === 0) fail(`an empty list has no ${method}`);
    return list.reduce((best, item) => (sign * compare(item, best, work) > 0 ? item : best), list[0] ?? null);
  };
  return {
    [`list.${method}(): dyn`]: pick,
    [`${method}(list): dyn`]: pick,
    [`math.${inMath}(list): dyn`]: (list: List, work: CostMeter) =>
      list.every((item) => numberOf(item) !== undefined)
        ? pick(list, work)
        : fail(`math.${inMath} takes numbers`),
    [`math.${inMath}(number): dyn`]: (number: Value) => number,
  };
}

/** Functions that take any number of arguments. The compiler passes several arguments to them as one list. */
export const VARIADIC = ['min', 'max', 'math.least', 'math.greatest'];

function merged(map: CelMap, keys: readonly string[], values: List, work: CostMeter): CelMap {
  work.spend(STEPS.map + (map.keys.length + keys.length) * STEPS.copy);
  return new CelMap([...map.keys, ...keys], [...map.values, ...values], work);
}

function without(map: CelMap, keys: List, work: CostMeter): CelMap {
  work.spend(STEPS.map + map.keys.length * STEPS.copy);
  const removed = new CelMap(
    keys.map((key) => newKey(key, work)),
    [...keys],
    work,
  );
  const isKept = map.keys.map((key) => removed.get(key, work) === undefined);
  return new CelMap(
    map.keys.filter((_, index) => isKept[index]),
    map.values.filter((_, index) => isKept[index]),
    work,
  );
}

function isZero(value: Value): boolean {
  if (value instanceof CelMap) return value.keys.length === 0;
  return isList(value) || value instanceof Uint8Array ? value.length === 0 : !(numberOf(value) ?? value);
}

export const COLLECTIONS: Functions = {
  'dyn(dyn): dyn!': (value: Value) => value,
  'type(dyn): type!': (value: Value) => new Type(kindOf(value)),
  'in(dyn, list): bool!': (value: Value, list: List, work: CostMeter) =>
    indexIn(list, value, 'findIndex', work) >= 0,
  'in(dyn, map): bool!': (key: Value, map: CelMap, work: CostMeter) => memberOf(map, key, work) !== undefined,

  '+(list, list): list': (left: List, right: List) => left.concat(right),
  'size(list): int!': ({ length }: List) => BigInt(length),
  'list.size(): int!': ({ length }: List) => BigInt(length),
  'list.indexOf(dyn): int!': (list: List, value: Value, work: CostMeter) =>
    BigInt(indexIn(list, value, 'findIndex', work)),
  'list.lastIndexOf(dyn): int!': (list: List, value: Value, work: CostMeter) =>
    BigInt(indexIn(list, value, 'findLastIndex', work)),
  'list.first(): optional!': (list: List) => new Optional(list[0]),
  'list.last(): optional!': (list: List) => new Optional(list.at(-1)),
  'list.slice(int, int): list!': (list: List, start: bigint, end: bigint, work: CostMeter) => {
    if (start < 0n || end < start || end > list.length)
      fail(`a list of ${list.length} has no slice from ${start} to ${end}`);
    work.spend(Number(end - start) * STEPS.member);
    return list.slice(Number(start), Number(end));
  },
  'list.reverse(): list': (list: List) => list.toReversed(),
  'list.flatten(): list!': (list: List, work: CostMeter) => flatten(list, 1n, work),
  'list.flatten(int): list!': flatten,
  'list.distinct(): list': distinct,
  'list.sort(): list': (list: List, work: CostMeter) => sortedBy(list, list, work),
  'list.isSorted(): bool': (list: List, work: CostMeter) =>
    list.every((item, index) => index === 0 || compare(list[index - 1] ?? null, item, work) <= 0),
  'list.sum(): dyn': sum,
  'sum(list): dyn': sum,
  ...extreme('min', 'least', -1),
  ...extreme('max', 'greatest', 1),
  'lists.range(int): list': (size: bigint, work: CostMeter) => {
    const length = Math.max(0, Number(size));
    work.spend(length * 2 * STEPS.copy);
    return Array.from({ length }, (_, index) => BigInt(index));
  },
  'sets.contains(list, list): bool': (list: List, items: List, work: CostMeter) =>
    containsEach(list, items, work).every(Boolean),
  'sets.intersects(list, list): bool': (list: List, items: List, work: CostMeter) =>
    containsEach(list, items, work).includes(true),
  'sets.equivalent(list, list): bool': (left: List, right: List, work: CostMeter) =>
    containsEach(left, right, work).every(Boolean) && containsEach(right, left, work).every(Boolean),

  'size(map): int': ({ keys }: CelMap) => BigInt(keys.length),
  'map.size(): int': ({ keys }: CelMap) => BigInt(keys.length),
  'map.with(dyn, dyn): map!': (map: CelMap, key: Value, value: Value, work: CostMeter) =>
    merged(map, [newKey(key, work)], [value], work),
  'map.with(map): map': (map: CelMap, { keys, values }: CelMap, work: CostMeter) =>
    merged(map, keys, values, work),
  'map.without(dyn): map': (map: CelMap, keys: Value, work: CostMeter) =>
    without(map, isList(keys) ? keys : [keys], work),

  'optional.of(dyn): optional!': (value: Value) => new Optional(value),
  'optional.ofNonZeroValue(dyn): optional!': (value: Value) => (isZero(value) ? NONE : new Optional(value)),
  'optional.none(): optional': () => NONE,
  'optional.hasValue(): bool': ({ value }: Optional) => value !== undefined,
  'optional.value(): dyn': ({ value }: Optional) =>
    value === undefined ? fail('the optional has no value') : value,
};
