/** A value, or a function that gives the current one, so that a renewed secret needs no restart. */
export type Renewable<Value> = Value | (() => Value);

export function currentValue<Value>(source: Renewable<Value>): Value {
  return typeof source === 'function' ? (source as () => Value)() : source;
}
