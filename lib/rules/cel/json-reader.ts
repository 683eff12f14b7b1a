// Parses JSON into CEL values, so that whatever an expression only passes on is written back unchanged. `JSON.parse`
// would round long numbers, turn 21.0 into 21, and move numeric keys to the front.

import { CostMeter } from '../../payload/cost-meter.js';
import { parseJson } from '../../support/json.js';
import { CelMap, fail, hashable, VerbatimNumber, type Value } from './values.js';

export const MAX_DEPTH = 64;
const MAX_DIGITS = 100;
/** A double represents any decimal number of up to this many digits without loss. */
const EXACT_DIGITS = 15;
/** What each operation costs toward the message's step limit (see payload/cost-meter.ts). */
const STEPS = {
  value: 4,
  escapes: 40,
  originalEscape: 30,
  container: 24,
  verbatimNumber: 12,
  longNumber: 60,
};
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const OPEN_LIST = 0x5b;
const CLOSE_LIST = 0x5d;
const OPEN_MAP = 0x7b;
const CLOSE_MAP = 0x7d;
const EXPONENT = /[eE][-+]?\d+/y;
const LITERALS = [true, false, null].map((value) => ({ value, word: String(value) }));
const EMPTY_LIST: readonly Value[] = [];
const EMPTY_MAP = new CelMap([], [], new CostMeter());
/** Escapes that `JSON.stringify` would not normally write: `\uXXXX` and `\/`. */
const OPTIONAL_ESCAPE = /\\[u/]/;

/** The original JSON text of each string in a payload that has such escapes, keyed by `hashable` of its value. */
export type OriginalEscapes = ReadonlyMap<string, string>;
const originalEscapesByPayload = new WeakMap<object, OriginalEscapes>();

/** A recursive-descent parser. Each parsing method returns undefined if the input is not valid JSON. */
class JsonParser {
  private position = 0;
  // Stacks of the members of all open containers. A container takes its own off when it closes, which gives it arrays
  // of exactly the right size.
  private readonly keys: string[] = [];
  private readonly values: Value[] = [];
  /**
   * The latest map at each depth. Records in a list mostly have the same keys, and can then share one array of them.
   */
  private readonly lastMaps: CelMap[] = [];
  private originalEscapes: Map<string, string> | undefined;

  constructor(
    private readonly json: string,
    private readonly work: CostMeter,
  ) {}

  parse(): Value | undefined {
    const value = this.value(1);
    if (this.originalEscapes && value instanceof Object)
      originalEscapesByPayload.set(value, this.originalEscapes);
    return this.peek() === -1 ? value : undefined;
  }

  private codeAt(offset: number): number {
    return offset < this.json.length ? this.json.charCodeAt(offset) : -1;
  }

  /** Skips white space and returns the next character's code, or -1 at the end. */
  private peek(): number {
    for (; ; this.position++) {
      const code = this.codeAt(this.position);
      if (code !== 0x20 && code !== 0x0a && code !== 0x0d && code !== 0x09) return code;
    }
  }

  private consume(code: number): boolean {
    if (this.peek() !== code) return false;
    this.position++;
    return true;
  }

  private value(depth: number): Value | undefined {
    this.work.spend(STEPS.value);
    const code = this.peek();
    if (code === QUOTE) return this.text();
    if (code < COLON) return this.number();
    if (code === OPEN_LIST || code === OPEN_MAP) return this.container(code === OPEN_MAP, depth);
    for (const { value, word } of LITERALS)
      if (word.charCodeAt(0) === code && this.json.startsWith(word, this.position)) {
        this.position += word.length;
        return value;
      }
    return undefined;
  }

  private container(isMap: boolean, depth: number): Value | undefined {
    if (depth > MAX_DEPTH) fail(`the payload is nested over ${MAX_DEPTH} deep`);
    const { keys, values, work } = this;
    const firstKey = keys.length;
    const firstValue = values.length;
    const close = isMap ? CLOSE_MAP : CLOSE_LIST;
    work.spend(STEPS.container);
    this.position++;
    if (this.peek() !== close)
      do {
        if (isMap) {
          const key = this.peek() === QUOTE ? this.text() : undefined;
          if (key === undefined || !this.consume(COLON)) return undefined;
          keys.push(key);
        }
        const value = this.value(depth + 1);
        if (value === undefined) return undefined;
        values.push(value);
      } while (this.consume(COMMA));
    if (!this.consume(close)) return undefined;
    if (values.length === firstValue) return isMap ? EMPTY_MAP : EMPTY_LIST;
    const members = values.splice(firstValue);
    if (!isMap) return members;
    const mapKeys = keys.splice(firstKey);
    const previousKeys = this.lastMaps[depth]?.keys;
    const hasSameKeys =
      previousKeys?.length === mapKeys.length && mapKeys.every((key, index) => key === previousKeys[index]);
    return (this.lastMaps[depth] = new CelMap(hasSameKeys ? previousKeys : mapKeys, members, work));
  }

  private text(): string | undefined {
    const start = this.position;
    let end = start + 1;
    let hasEscapes = false;
    for (let code; (code = this.codeAt(end)) !== QUOTE; end += code === BACKSLASH ? 2 : 1) {
      if (code < 0x20) return undefined;
      hasEscapes ||= code === BACKSLASH;
    }
    this.position = end + 1;
    if (!hasEscapes) return this.json.slice(start + 1, end);
    this.work.spend(STEPS.escapes);
    const written = this.json.slice(start, this.position);
    const text = parseJson(written) as string | undefined;
    if (text === undefined || !OPTIONAL_ESCAPE.test(written)) return text;
    const originalEscapes = (this.originalEscapes ??= new Map());
    if (originalEscapes.size < originalEscapes.set(hashable(text), written).size)
      this.work.spend(STEPS.originalEscape);
    return text;
  }

  /** Reads digits and appends them to the number `before`. */
  private digits(before: number): number {
    let number = before;
    for (let digit; (digit = this.codeAt(this.position) - ZERO) >= 0 && digit <= 9; this.position++)
      number = number * 10 + digit;
    return number;
  }

  private number(): Value | undefined {
    const start = this.position;
    const sign = this.consume(MINUS) ? -1 : 1;
    const first = this.position;
    let number = this.digits(0);
    const point = this.position;
    if (point === first || (point > first + 1 && this.codeAt(first) === ZERO)) return undefined;
    if (this.codeAt(point) === POINT) {
      this.position++;
      number = this.digits(number);
      if (this.position === point + 1) return undefined;
    }
    // 0x65 is `e`, and setting the bit 0x20 makes `E` match too.
    if (this.position - first > EXACT_DIGITS || (this.codeAt(this.position) | 0x20) === 0x65)
      return this.longNumber(start, this.position === point);
    if (this.position === point && (number > 0 || sign > 0)) return sign * number;
    let scale = 1;
    for (let offset = point + 1; offset < this.position; offset++) scale *= 10;
    const value = (sign * number) / scale;
    // The text must be kept if JavaScript would write the number differently: it drops a trailing zero, and uses an
    // exponent below 1e-6.
    if (number % 10 !== 0 && Math.abs(value) >= 1e-6) return value;
    this.work.spend(STEPS.verbatimNumber);
    return new VerbatimNumber(value, this.json.slice(start, this.position));
  }

  /** Finishes a number that has an exponent, or too many digits for the fast path. */
  private longNumber(start: number, hasNoFraction: boolean): Value {
    const end = (EXPONENT.lastIndex = this.position);
    if (EXPONENT.test(this.json)) this.position = EXPONENT.lastIndex;
    this.work.spend(STEPS.longNumber);
    const text = this.json.slice(start, this.position);
    const value = Number(text);
    if (!hasNoFraction || this.position > end || Number.isSafeInteger(value))
      return new VerbatimNumber(value, text);
    return text.length > MAX_DIGITS ? fail('a number in the payload is too long') : BigInt(text);
  }
}

/** A quick test of the first character. It rules out most plain text, for which a failing parse would be slow. */
export function mayBeJson(text: string): boolean {
  return /^\s*[[{"\dtfn-]/.test(text);
}

/**
 * Returns undefined if the text is not JSON. Numbers become doubles, except that an integer too large for a double to
 * hold exactly becomes an int.
 */
export function readJson(json: string, work: CostMeter): Value | undefined {
  if (!mayBeJson(json)) return undefined;
  work.spend(json.length);
  return new JsonParser(json, work).parse();
}

/** `payload` must be a result of `readJson`. */
export function originalEscapesIn(payload: unknown): OriginalEscapes | undefined {
  return payload instanceof Object ? originalEscapesByPayload.get(payload) : undefined;
}
