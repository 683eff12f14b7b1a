import { cborg } from './libraries.js';
import { checkDepth, plainKey, plainMap, type PlainValue, plainValue } from './plain-value.js';
import type { Work } from './work.js';

const LENIENT = {
  allowBigInt: true,
  allowIndefinite: true,
  allowUndefined: true,
  allowNaN: true,
  allowInfinity: true,
};
const BIG_NUMBER_TAGS = { positive: 2, negative: 3 };
const MAX_BIG_NUMBER_DIGITS = 256;
const STEPS = { token: 12, string: 30, container: 50, bigNumber: 200 };
const BREAK = Symbol('break');

function tagged(tag: unknown, value: PlainValue, work: Work): PlainValue {
  const isBig = tag === BIG_NUMBER_TAGS.positive || tag === BIG_NUMBER_TAGS.negative;
  if (!isBig || typeof value !== 'string' || value.length > MAX_BIG_NUMBER_DIGITS) return value;
  work.spend(STEPS.bigNumber + 8 * value.length);
  if (!/^0x[\da-f]+$/.test(value)) return value;
  return plainValue(tag === BIG_NUMBER_TAGS.positive ? BigInt(value) : -1n - BigInt(value), work);
}

/** From the library's tokens, since its own decoder allocates whatever length is declared, and knows no tags. */
export function decodeCbor(bytes: Buffer, work: Work): PlainValue {
  const tokens = new (cborg().Tokenizer)(bytes, LENIENT);
  const readItem = (depth: number): PlainValue | typeof BREAK => {
    checkDepth(depth);
    if (tokens.done()) throw new Error('it ends too early');
    const token = tokens.next();
    const value: unknown = token.value;
    work.spend(typeof value === 'string' ? STEPS.string : STEPS.token);
    switch (token.type.name) {
      case 'break':
        return BREAK;
      case 'tag':
        return tagged(value, readItems(1, depth + 1)[0] ?? null, work);
      case 'array':
        return readItems(Number(value), depth + 1);
      case 'map': {
        const items = readItems(2 * Number(value), depth + 1);
        const entries: [string, PlainValue][] = [];
        for (let at = 0; at + 1 < items.length; at += 2)
          entries.push([plainKey(items[at] ?? null, work), items[at + 1] ?? null]);
        return plainMap(entries, work);
      }
      default:
        return plainValue(value, work);
    }
  };
  const readItems = (count: number, depth: number): PlainValue[] => {
    work.spend(STEPS.container);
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
