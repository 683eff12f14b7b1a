// Counts what a JSON Schema computes, by a call before each keyword in the code that Ajv writes.

import { _, type Code, type KeywordCxt } from 'ajv';
import { MANY_KEYS } from '../../payload/plain-value.js';
import { Work } from '../../payload/work.js';
import { isJsonObject } from '../../support/json.js';
import { COMPARED_PER_STEP, lengthOf } from '../cel/values.js';
import { type AnyAjv, beforeEachKeyword, ERROR_COUNT, payloadKeysOf } from './ajv-internals.js';

const STEPS = { keyword: 2, entry: 3, item: 2, call: 8, error: 8, key: 2, slowKey: 30, container: 12 };
const ERRORS_COPIED_PER_STEP = 2;
const SHORT_KEY = 32;

const OVER_ITEMS = ['items', 'additionalItems', 'unevaluatedItems'];
const OVER_KEYS = [
  'additionalProperties',
  'unevaluatedProperties',
  'propertyNames',
  'minProperties',
  'maxProperties',
];
const BRANCHES = ['anyOf', 'oneOf'];
const REFERENCES = ['$ref', '$dynamicRef', '$recursiveRef'];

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
function spendOnEquality(one: unknown, other: unknown, work: Work): void {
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

/** The part of a keyword's price that depends on the value. */
type Price = (value: unknown, work: Work) => void;

function entriesIn(schema: unknown): number {
  if (typeof schema !== 'object' || schema === null) return 0;
  return Object.values(schema).reduce<number>(
    (sum, one) => sum + 1 + (Array.isArray(one) ? one.length : 0),
    0,
  );
}

function priceOf(keyword: string, schema: unknown): Price | undefined {
  const perItem =
    (steps: number): Price =>
    (items, work) => {
      work.spend((items as unknown[]).length * steps);
    };
  const perListing =
    (times: number): Price =>
    (map, work) => {
      const keys = isJsonObject(map) ? keysOf(map) : [];
      work.spend(times * (listingSteps(keys) + keys.length * STEPS.item));
    };
  if (keyword === 'contains') return perItem(STEPS.error);
  if (OVER_ITEMS.includes(keyword)) return perItem(STEPS.item);
  if (OVER_KEYS.includes(keyword)) return schema === true ? undefined : perListing(1);
  if (keyword === 'patternProperties') return perListing(entriesIn(schema));
  if (keyword === 'minLength' || keyword === 'maxLength')
    return (text, work) => {
      work.spend(lengthOf(text));
    };
  const choices = keyword === 'enum' ? (schema as unknown[]) : keyword === 'const' ? [schema] : [];
  const compound = choices.filter((choice) => typeof choice === 'object' && choice !== null);
  if (compound.length === 0) return undefined;
  return (value, work) => {
    for (const choice of compound) spendOnEquality(choice, value, work);
  };
}

/** How many times a keyword may spell out its place in the payload and then go on: for an error, or for a reference. */
function placesSpelt({ keyword, schema, data }: KeywordCxt): Code | number {
  if (keyword === 'contains') return _`${data}.length`;
  return BRANCHES.includes(keyword) ? entriesIn(schema) + 1 : Number(REFERENCES.includes(keyword));
}

/** Counts one validator's steps, toward whichever `work` is set. */
export class SchemaMeter {
  work = new Work();

  watch(ajv: AnyAjv): void {
    beforeEachKeyword(ajv, this.count.bind(this));
  }

  /** Ajv escapes the keys on the way to a value each time that it names the place. */
  spendOnPlace(key: unknown, times: number): void {
    if (lengthOf(key) > SHORT_KEY) this.work.spend(lengthOf(key) * times * 4);
  }

  private count(context: KeywordCxt): void {
    const { gen, keyword, data } = context;
    const schema: unknown = context.schema;
    const meter = gen.scopeValue('keyword', { ref: this });
    const isListed = Array.isArray(schema) || /^(?:properties|dependen)/.test(keyword);
    const entrySteps = keyword === 'enum' ? STEPS.item : STEPS.entry;
    const steps = STEPS.keyword + (isListed ? entriesIn(schema) * entrySteps : 0);
    // A reference that fails copies all errors so far.
    gen.code(
      REFERENCES.includes(keyword)
        ? _`${meter}.work.spend(${STEPS.call} + Math.floor(${ERROR_COUNT} / ${ERRORS_COPIED_PER_STEP}))`
        : _`${meter}.work.spend(${steps})`,
    );
    const price = priceOf(keyword, schema);
    if (price) gen.code(_`${gen.scopeValue('keyword', { ref: price })}(${data}, ${meter}.work)`);
    const times = placesSpelt(context);
    for (const key of times === 0 ? [] : payloadKeysOf(context))
      gen.code(_`${meter}.spendOnPlace(${key}, ${times})`);
  }
}
