// Charges schema validation to the message's step limit. Ajv compiles a schema to JavaScript, and this file inserts a
// call that counts steps before the code of each keyword.

import { _, type Code, type KeywordCxt } from 'ajv';
import { MANY_KEYS } from '../../payload/plain-value.js';
import { CostMeter } from '../../payload/cost-meter.js';
import { isJsonObject } from '../../support/json.js';
import { COMPARED_PER_STEP, lengthOf } from '../cel/values.js';
import { type AnyAjv, beforeEachKeyword, ERROR_COUNT, payloadKeysOf } from './ajv-internals.js';

/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = { keyword: 2, entry: 3, item: 2, call: 8, error: 8, key: 2, slowKey: 30, container: 12 };
const ERRORS_COPIED_PER_STEP = 2;
/** Escaping a key of up to this length is covered by the keyword's fixed cost. */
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

/**
 * Returns an object's keys. Those of a large object are cached, and the cost of parsing it covers listing them once.
 */
export function keysOf(map: Fields): readonly string[] {
  const cached = largeMapKeys.get(map);
  if (cached) return cached;
  const keys = Object.keys(map);
  if (keys.length > MANY_KEYS) largeMapKeys.set(map, keys);
  return keys;
}

/**
 * The cost for Ajv to list these keys. It is higher for a large object, whose keys V8 must sort, and for numeric keys,
 * which V8 must convert to strings.
 */
export function listingSteps(keys: readonly string[]): number {
  const isSlow = keys.length > MANY_KEYS || (keys[0] ?? ':') < ':';
  return keys.length * (isSlow ? STEPS.slowKey : STEPS.key);
}

/** Charges the worst-case cost of comparing two values for deep equality. */
function spendOnEquality(left: unknown, right: unknown, work: CostMeter): void {
  if (typeof left !== 'object') {
    work.spend(STEPS.item + Math.floor(Math.min(lengthOf(left), lengthOf(right)) / COMPARED_PER_STEP));
    return;
  }
  work.spend(STEPS.container);
  if (Array.isArray(left) && Array.isArray(right) && left.length === right.length) {
    for (let index = 0; index < left.length; index++) spendOnEquality(left[index], right[index], work);
  } else if (isJsonObject(left) && isJsonObject(right)) {
    const keys = keysOf(left);
    const otherKeys = keysOf(right);
    work.spend(STEPS.container + 2 * (listingSteps(keys) + listingSteps(otherKeys)));
    if (keys.length === otherKeys.length)
      for (const key of keys) spendOnEquality(left[key], right[key], work);
  }
}

/** Charges the part of a keyword's cost that depends on the value being validated. */
type Charge = (value: unknown, work: CostMeter) => void;

/** Counts the entries of a keyword's value, and the items of those entries that are arrays. */
function entriesIn(schema: unknown): number {
  if (typeof schema !== 'object' || schema === null) return 0;
  return Object.values(schema).reduce<number>(
    (sum, entry) => sum + 1 + (Array.isArray(entry) ? entry.length : 0),
    0,
  );
}

function chargeFor(keyword: string, schema: unknown): Charge | undefined {
  const perItem =
    (steps: number): Charge =>
    (items, work) => {
      work.spend((items as unknown[]).length * steps);
    };
  const perListing =
    (times: number): Charge =>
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

/**
 * How many times a keyword may build the path of the current value, for an error or a `$ref`, without ending the
 * validation.
 */
function pathsBuilt({ keyword, schema, data }: KeywordCxt): Code | number {
  if (keyword === 'contains') return _`${data}.length`;
  return BRANCHES.includes(keyword) ? entriesIn(schema) + 1 : Number(REFERENCES.includes(keyword));
}

/** Counts the steps of one validator. Set `work` to the message's step counter before each validation. */
export class SchemaMeter {
  work = new CostMeter();

  watch(ajv: AnyAjv): void {
    beforeEachKeyword(ajv, this.count.bind(this));
  }

  /** Ajv escapes every key in a value's path each time it builds that path, and a payload can have very long keys. */
  spendOnPath(key: unknown, times: number): void {
    if (lengthOf(key) > SHORT_KEY) this.work.spend(lengthOf(key) * times * 4);
  }

  private count(context: KeywordCxt): void {
    const { gen, keyword, data } = context;
    const schema: unknown = context.schema;
    const meter = gen.scopeValue('keyword', { ref: this });
    const isListed = Array.isArray(schema) || /^(?:properties|dependen)/.test(keyword);
    const entrySteps = keyword === 'enum' ? STEPS.item : STEPS.entry;
    const steps = STEPS.keyword + (isListed ? entriesIn(schema) * entrySteps : 0);
    // A `$ref` that fails copies all the errors collected so far.
    gen.code(
      REFERENCES.includes(keyword)
        ? _`${meter}.work.spend(${STEPS.call} + Math.floor(${ERROR_COUNT} / ${ERRORS_COPIED_PER_STEP}))`
        : _`${meter}.work.spend(${steps})`,
    );
    const charge = chargeFor(keyword, schema);
    if (charge) gen.code(_`${gen.scopeValue('keyword', { ref: charge })}(${data}, ${meter}.work)`);
    const times = pathsBuilt(context);
    for (const key of times === 0 ? [] : payloadKeysOf(context))
      gen.code(_`${meter}.spendOnPath(${key}, ${times})`);
  }
}
