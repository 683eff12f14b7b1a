import { cborg } from './libraries.js';
import { checkDepth, plainKey, type PlainValue, plainValue } from './plain-value.js';

const LENIENT = {
  allowBigInt: true,
  allowIndefinite: true,
  allowUndefined: true,
  allowNaN: true,
  allowInfinity: true,
};
const BIG_NUMBER_TAGS = { positive: 2, negative: 3 };
const MAX_BIG_NUMBER_DIGITS = 256;
const BREAK = Symbol('break');

function tagged(tag: unknown, value: PlainValue): PlainValue {
  const isBig = tag === BIG_NUMBER_TAGS.positive || tag === BIG_NUMBER_TAGS.negative;
  if (
    !isBig ||
    typeof value !== 'string' ||
    !/^0x[\da-f]+$/.test(value) ||
    value.length > MAX_BIG_NUMBER_DIGITS
  )
    return value;
  return plainValue(tag === BIG_NUMBER_TAGS.positive ? BigInt(value) : -1n - BigInt(value));
}

/** From the library's tokens, since its own decoder allocates whatever length is declared, and knows no tags. */
export function decodeCbor(bytes: Buffer): PlainValue {
  const tokens = new (cborg().Tokenizer)(bytes, LENIENT);
  const readItem = (depth: number): PlainValue | typeof BREAK => {
    checkDepth(depth);
    if (tokens.done()) throw new Error('it ends too early');
    const token = tokens.next();
    const value: unknown = token.value;
    switch (token.type.name) {
      case 'break':
        return BREAK;
      case 'tag':
        return tagged(value, readItems(1, depth + 1)[0] ?? null);
      case 'array':
        return readItems(Number(value), depth + 1);
      case 'map': {
        const items = readItems(2 * Number(value), depth + 1);
        const pair = (_: unknown, index: number): [string, PlainValue] => [
          plainKey(items[2 * index] ?? null),
          items[2 * index + 1] ?? null,
        ];
        return Object.fromEntries(Array.from({ length: items.length / 2 }, pair));
      }
      default:
        return plainValue(value);
    }
  };
  const readItems = (count: number, depth: number): PlainValue[] => {
    const items: PlainValue[] = [];
    for (let item; items.length < count; items.push(item)) {
      if ((item = readItem(depth)) !== BREAK) continue;
      if (count === Infinity) break;
      throw new Error('it has a break that ends nothing');
    }
    return items;
  };
  const [value = null] = readItems(1, 0);
  if (!tokens.done()) throw new Error('bytes follow its value');
  return value;
}
