// Decodes CBOR with cborg's tokenizer. This is the only file that uses cborg's internals, and is why package.json
// pins it.

import type { Tokenizer } from 'cborg';
import { cborg, lazily, requireInternals } from './libraries.js';
import { checkDepth, plainKey, plainMap, type PlainValue, plainValue } from './plain-value.js';
import type { CostMeter } from './cost-meter.js';

const LENIENT = {
  allowBigInt: true,
  allowIndefinite: true,
  allowUndefined: true,
  allowNaN: true,
  allowInfinity: true,
};
const TAGS = { positive: 2, negative: 3, decimal: 4, bigFloat: 5 };
/**
 * The initial bytes of the items that this file reads itself, and of `false`, which ends the range of simple
 * values.
 */
const HEADS = {
  chunkedBytes: 0x5f,
  chunkedText: 0x7f,
  simple: 0xe0,
  false: 0xf4,
  longSimple: 0xf8,
  break: 0xff,
};
const MAX_BIG_NUMBER_DIGITS = 256;
const STEPS = { token: 12, string: 30, container: 50, bigNumber: 200 };

/** Skips a byte that this file has read itself. The tokenizer has no public way to advance. */
function skipByte(tokens: Tokenizer): void {
  tokens._pos++;
}

const checkedTokenizer = lazily(() => {
  const { Tokenizer } = cborg();
  requireInternals('cborg', () => {
    const tokens = new Tokenizer(Buffer.of(HEADS.break, 0x81), LENIENT);
    skipByte(tokens);
    return tokens.pos() === 1 && tokens.next().type.name === 'array';
  });
  return Tokenizer;
});

/** Decodes a decimal fraction or a bigfloat: as a number if no precision is lost, and otherwise as text. */
function decodeFraction(tag: number, value: PlainValue, work: CostMeter): PlainValue {
  if (!Array.isArray(value) || value.length !== 2) return value;
  const [exponent, mantissa] = value;
  if (typeof exponent !== 'number' || (typeof mantissa !== 'number' && typeof mantissa !== 'string'))
    return value;
  work.spend(STEPS.bigNumber + String(mantissa).length);
  if (!Number.isSafeInteger(exponent) || !/^-?\d+$/.test(String(mantissa))) return value;
  const isExact = typeof mantissa === 'number' && Math.abs(mantissa) < 1e15 && Math.abs(exponent) < 290;
  if (tag === TAGS.bigFloat) return isExact ? mantissa * 2 ** exponent : `${mantissa}*2^${exponent}`;
  return isExact ? Number(`${mantissa}e${exponent}`) : `${mantissa}e${exponent}`;
}

/** Applies the tags for big numbers and fractions. All other tags are ignored. */
function applyTag(tag: unknown, value: PlainValue, work: CostMeter): PlainValue {
  if (tag === TAGS.decimal || tag === TAGS.bigFloat) return decodeFraction(tag, value, work);
  if ((tag !== TAGS.positive && tag !== TAGS.negative) || typeof value !== 'string') return value;
  // A number that is too long to convert to decimal cheaply stays in hex.
  if (value.length > MAX_BIG_NUMBER_DIGITS) return tag === TAGS.positive ? value : `-1-${value}`;
  work.spend(STEPS.bigNumber + 8 * value.length);
  if (!/^0x[\da-f]*$/.test(value)) return value;
  const size = BigInt(`0x0${value.slice(2)}`);
  return plainValue(tag === TAGS.positive ? size : -1n - size, work);
}

/**
 * Builds values from tokens, because cborg's own decoder allocates whatever length is declared and supports no
 * tags.
 */
class CborReader {
  private readonly tokens: Tokenizer;

  constructor(
    private readonly bytes: Buffer,
    private readonly work: CostMeter,
  ) {
    this.tokens = new (checkedTokenizer())(bytes, LENIENT);
  }

  readAll(): PlainValue {
    const value = this.item(0);
    if (!this.tokens.done()) throw new Error('bytes follow its value');
    return value;
  }

  private item(depth: number): PlainValue {
    checkDepth(depth);
    const { work } = this;
    const head = this.peek();
    if (head === HEADS.break) throw new Error('it has a break code outside an indefinite-length item');
    if (head === HEADS.chunkedBytes || head === HEADS.chunkedText) return this.chunked();
    if ((head >= HEADS.simple && head < HEADS.false) || head === HEADS.longSimple) return this.simple();
    const token = this.tokens.next();
    const value: unknown = token.value;
    work.spend(typeof value === 'string' ? STEPS.string : STEPS.token);
    switch (token.type.name) {
      case 'tag':
        work.spend(STEPS.container);
        return applyTag(value, this.item(depth + 1), work);
      case 'array':
        return this.items(Number(value), () => this.item(depth + 1));
      case 'map':
        return plainMap(
          this.items(
            Number(value),
            () => [plainKey(this.item(depth + 1), work), this.item(depth + 1)] as const,
          ),
          work,
        );
      default:
        return plainValue(value, work);
    }
  }

  /** Reads `count` items, or up to a break code if `count` is Infinity. */
  private items<Item>(count: number, read: () => Item): Item[] {
    this.work.spend(STEPS.container);
    const items: Item[] = [];
    while (count === Infinity ? this.peek() !== HEADS.break : items.length < count) items.push(read());
    if (count === Infinity) this.take();
    return items;
  }

  private chunked(): PlainValue {
    const head = this.take();
    const chunks = this.items(Infinity, (): unknown => {
      const next = this.peek();
      if (next === head || next >> 5 !== head >> 5)
        throw new Error('an indefinite-length string has a chunk of another type');
      this.work.spend(STEPS.string);
      return this.tokens.next().value;
    });
    return plainValue(
      head === HEADS.chunkedText ? chunks.join('') : Buffer.concat(chunks as Uint8Array[]),
      this.work,
    );
  }

  private simple(): PlainValue {
    this.work.spend(STEPS.string);
    const head = this.take();
    const number = head === HEADS.longSimple ? this.take() : head - HEADS.simple;
    if (head === HEADS.longSimple && number < 32) throw new Error('a simple value below 32 takes two bytes');
    return plainValue(`simple(${number})`, this.work);
  }

  private peek(): number {
    const byte = this.bytes[this.tokens.pos()];
    if (byte === undefined) throw new Error('it ends too early');
    return byte;
  }

  private take(): number {
    const byte = this.peek();
    skipByte(this.tokens);
    return byte;
  }
}

export function decodeCbor(bytes: Buffer, work: CostMeter): PlainValue {
  return new CborReader(bytes, work).readAll();
}
