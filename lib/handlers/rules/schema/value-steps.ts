// The price of going through a payload's values, as Ajv does.

import { MANY_KEYS } from '../../../payload/plain-value.js';
import type { Work } from '../../../payload/work.js';
import { isJsonObject } from '../../../support/json.js';
import { COMPARED_PER_STEP, lengthOf } from '../cel/values.js';

const STEPS = { key: 2, slowKey: 30, item: 2, container: 12 };

type Fields = Record<string, unknown>;

const largeMapKeys = new WeakMap<object, string[]>();

/** A large map is listed only once, which the price of parsing it covers. */
export function keysOf(map: Fields): readonly string[] {
  const known = largeMapKeys.get(map);
  if (known) return known;
  const keys = Object.keys(map);
  if (keys.length > MANY_KEYS) largeMapKeys.set(map, keys);
  return keys;
}

/** For a library to list the keys. V8 must sort those of a large map, and spell those that are numbers. */
export function listingSteps(keys: readonly string[]): number {
  const isSlow = keys.length > MANY_KEYS || (keys[0] ?? ':') < ':';
  return keys.length * (isSlow ? STEPS.slowKey : STEPS.key);
}

/** The most that it can take to tell whether two values are equal. */
export function spendOnEquality(one: unknown, other: unknown, work: Work): void {
  if (typeof one !== 'object') {
    work.spend(STEPS.item + Math.floor(Math.min(lengthOf(one), lengthOf(other)) / COMPARED_PER_STEP));
    return;
  }
  work.spend(STEPS.container);
  if (Array.isArray(one) && Array.isArray(other) && one.length === other.length) {
    for (let at = 0; at < one.length; at++) spendOnEquality(one[at], other[at], work);
  } else if (isJsonObject(one) && isJsonObject(other)) {
    const [keys, otherKeys] = [keysOf(one), keysOf(other)];
    work.spend(STEPS.container + 2 * (listingSteps(keys) + listingSteps(otherKeys)));
    if (keys.length === otherKeys.length) for (const key of keys) spendOnEquality(one[key], other[key], work);
  }
}
