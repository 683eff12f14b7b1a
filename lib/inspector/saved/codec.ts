// Describes a value once, both for writing it as JSON and for reading it back. A file may come from anyone, so
// reading checks every field, and copies no field that is not described.

/** Translates a position in the traffic of the saved inspector to a position in the opened one. */
type OrderMap = (order: number) => number;

export interface Codec<Value> {
  save(value: Value): unknown;
  /** Throws a DamagedValueError if the JSON does not fit. */
  load(json: unknown, orderOf: OrderMap): Value;
}

export class DamagedValueError extends Error {}

type Shape<Value> = { readonly [Name in keyof Value]-?: Codec<Value[Name]> };

function checked<Value>(isValid: (json: unknown) => boolean): Codec<Value> {
  return {
    save: (value) => value,
    load(json): Value {
      if (!isValid(json)) throw new DamagedValueError();
      return json as Value;
    },
  };
}

export const text = checked<string>((json) => typeof json === 'string');
export const flag = checked<boolean>((json) => typeof json === 'boolean');
export const count = checked<number>((json) => Number.isFinite(json) && (json as number) >= 0);
/** In Unix milliseconds, and within the range of a Date. */
export const time = checked<number>((json) => typeof json === 'number' && Math.abs(json) <= 8.64e15);

export const dateText = checked<string>(
  (json) => typeof json === 'string' && !Number.isNaN(Date.parse(json)),
);

/** A number that may be infinite, which JSON cannot hold. */
export const number: Codec<number> = {
  save: (value) => (Number.isFinite(value) ? value : String(value)),
  load: (json, orderOf) =>
    json === 'Infinity' || json === '-Infinity' ? Number(json) : time.load(json, orderOf),
};

/** A history id, or the `order` of a Moment. */
export const order: Codec<number> = {
  save: (value) => value,
  load: (json, orderOf) => orderOf(count.load(json, orderOf)),
};

/** A code that the reader only compares and shows, so that one from a later release does no harm. */
export function code<Code extends string>(): Codec<Code> {
  return text as Codec<Code>;
}

export function oneOf<const Value>(...allowed: Value[]): Codec<Value> {
  return checked((json) => allowed.includes(json as Value));
}

export function optional<Value>(codec: Codec<Value>): Codec<Value | undefined> {
  return {
    save: (value) => (value === undefined ? undefined : codec.save(value)),
    load: (json, orderOf) => (json === undefined ? undefined : codec.load(json, orderOf)),
  };
}

export function list<Item>(codec: Codec<Item>): Codec<Item[]> {
  return {
    save: (items) => items.map((item) => codec.save(item)),
    load(json, orderOf): Item[] {
      if (!Array.isArray(json)) throw new DamagedValueError();
      return json.map((item) => codec.load(item, orderOf));
    },
  };
}

export function setOf<Item>(codec: Codec<Item>): Codec<Set<Item>> {
  const items = list(codec);
  return { save: (set) => items.save([...set]), load: (json, orderOf) => new Set(items.load(json, orderOf)) };
}

export function fields<Value>(shape: Shape<Value>): Codec<Value> {
  const codecs = Object.entries<Codec<unknown>>(shape);
  return {
    save(value): unknown {
      const json: Record<string, unknown> = {};
      for (const [name, codec] of codecs) json[name] = codec.save(value[name as keyof Value]);
      return json;
    },
    load(json, orderOf): Value {
      if (typeof json !== 'object' || json === null) throw new DamagedValueError();
      const value: Record<string, unknown> = {};
      for (const [name, codec] of codecs) value[name] = codec.load((json as typeof value)[name], orderOf);
      return value as Value;
    },
  };
}

/** An instance of a class. The fields that are not described keep the values that `create` gives them. */
export function instance<Value extends object>(
  create: () => Value,
  shape: Partial<Shape<Value>>,
): Codec<Value> {
  const codec = fields(shape as Shape<Value>);
  return {
    save: (value) => codec.save(value),
    load: (json, orderOf) => Object.assign(create(), codec.load(json, orderOf)),
  };
}
