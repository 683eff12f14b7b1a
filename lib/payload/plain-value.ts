/** What every decoder gives: only what JSON can say, with nothing rounded. */
export type PlainValue = null | boolean | number | string | PlainValue[] | { [name: string]: PlainValue };

const MAX_DEPTH = 64;

export function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH) throw new Error(`it nests deeper than ${MAX_DEPTH} levels`);
}

export function plainKey(key: PlainValue): string {
  return typeof key === 'string' ? key : JSON.stringify(key);
}

/** Whole numbers beyond 2^53 become their digits as text, and bytes `0x` and hex. */
export function plainValue(value: unknown, depth = 0): PlainValue {
  checkDepth(depth);
  if (typeof value === 'bigint') return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value !== 'object' || value === null) return null;
  if (value instanceof Uint8Array) return `0x${Buffer.from(value).toString('hex')}`;
  if (value instanceof Date) return value.toJSON();
  if (Array.isArray(value)) return value.map((item) => plainValue(item, depth + 1));
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, plainValue(item, depth + 1)]));
}

/** The shortest decimal that is the same 32-bit float: 21.7, not 21.700000762939453. */
export function shortFloat(value: number): number {
  for (let digits = 1; digits < 9 && Number.isFinite(value); digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return short;
  }
  return value;
}
