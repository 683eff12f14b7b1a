import type { CostMeter } from './cost-meter.js';

/** The result of every decoder: a value that JSON can represent, with no number rounded. */
export type PlainValue = null | boolean | number | string | PlainValue[] | { [name: string]: PlainValue };

const MAX_DEPTH = 64;
/** These costs include displaying a value as well as building it, so they also bound the size of the output. */
const STEPS = { value: 6, list: 30, map: 30, key: 30, bigint: 40, bytes: 80, date: 900, float: 120 };
/** The cost per character of text that is written out again, where escaping can make it six times as long. */
export const REPEATED_CHARACTER_STEPS = 8;
/** V8 keeps a map with more keys than this in a slower form. */
export const MANY_KEYS = 128;
/** If two integer keys are further apart than this, V8 does not allocate the elements between them. */
const MAX_KEY_GAP = 1100;

export function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH) throw new Error(`it nests deeper than ${MAX_DEPTH} levels`);
}

/**
 * Converts a key to a string. This is charged per character, because nested maps as keys are escaped again at each
 * level.
 */
export function plainKey(key: PlainValue, work: CostMeter): string {
  if (typeof key === 'string') return key;
  const text = JSON.stringify(key);
  work.spend(STEPS.key + text.length * REPEATED_CHARACTER_STEPS);
  return text;
}

/**
 * The extra cost of an integer key. V8 stores those in an array, which it grows to cover the gap from the previous
 * key.
 */
export function numberKeySteps(key: string, previousKey = ''): number {
  // `:` is the character after `9`, so this quickly excludes most keys that are not numbers.
  if (key >= ':' || key.length > 10) return 0;
  const gap = Number(key) - (Number(previousKey) < Number(key) ? Number(previousKey) : 0);
  return 4 * STEPS.key + (gap > 0 && gap < MAX_KEY_GAP ? 10 * Math.ceil(gap) : 0);
}

export function plainMap(entries: readonly (readonly [string, PlainValue])[], work: CostMeter): PlainValue {
  work.spend(STEPS.map + entries.length * STEPS.key * (entries.length > MANY_KEYS ? 4 : 1));
  const map: Record<string, PlainValue> = {};
  let previousKey = '';
  for (const [name, value] of entries) {
    work.spend(name.length + numberKeySteps(name, previousKey));
    previousKey = name;
    // Assigning this key would set the prototype.
    if (name === '__proto__') return Object.fromEntries(entries);
    map[name] = value;
  }
  return map;
}

/**
 * Converts any decoded value. Integers beyond 2^53 become decimal strings, and bytes become hex strings with `0x`.
 */
export function plainValue(value: unknown, work: CostMeter, depth = 0): PlainValue {
  checkDepth(depth);
  work.spend(STEPS.value + (typeof value === 'string' ? value.length : 0));
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value === 'bigint') {
    work.spend(STEPS.bigint);
    return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  }
  if (typeof value !== 'object' || value === null) return null;
  if (value instanceof Uint8Array) {
    work.spend(STEPS.bytes + 2 * value.length);
    return `0x${Buffer.from(value).toString('hex')}`;
  }
  if (value instanceof Date) {
    work.spend(STEPS.date);
    return value.toJSON();
  }
  work.spend(STEPS.list);
  if (Array.isArray(value)) return value.map((item) => plainValue(item, work, depth + 1));
  const map = value as Record<string, unknown>;
  return plainMap(
    Object.keys(map).map((name) => [name, plainValue(map[name], work, depth + 1)]),
    work,
  );
}

/** The shortest decimal that is the same 32-bit float: 21.7, not 21.700000762939453. */
export function shortFloat(value: number, work: CostMeter): PlainValue {
  work.spend(STEPS.float);
  // A float preserves any decimal of up to six digits, so starting at six also finds the shorter ones.
  for (let digits = 6; digits < 9 && Number.isFinite(value); digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return short;
  }
  return plainValue(value, work);
}
